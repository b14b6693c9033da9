"""What `packrank life --json` prints. The figures are those of the draw with the median gain."""

from pathlib import Path

from pydantic import Field

from hil.life.packs import Kind
from hil.study.result import Stored, read_stored

FORMAT, VERSION = "packrank-life", 1
NAMES: dict[Kind, str] = {"bypass": "Bypassed", "fixed": "Fixed", "balanced": "Fixed with a balancer"}


class Checkup(Stored):
    years: float
    usable_kwh: float
    out_kwh: float
    soh: list[float] = Field(min_length=1)


class PackLife(Stored):
    """To the end of life, or of the years that were run."""

    life_years: float | None
    out_kwh: float
    in_kwh: float
    switch_loss_kwh: float
    round_trip_efficiency: float | None
    served: float | None
    """The share of the energy asked for that was delivered. None for a demand in amperes."""
    cost_per_kwh: float | None
    soh: list[float] = Field(min_length=1)
    resistance: list[float] = Field(min_length=1)
    """As a factor on each cell's at the start."""
    sampled_days: int
    trouble: dict[str, int]
    """For each limit broken and each fault, the sampled steps that had it."""
    history: list[Checkup] = Field(min_length=1)


class Gain(Stored):
    """Of the bypassed pack over the better of the fixed strings, as shares."""

    against: Kind
    life: float | None
    energy: float | None
    ideal_life: float | None
    """The mean of the cells' lives over the weakest's, less 1, were they all cycled alike."""


class Draw(Stored):
    seed: int
    life_years: dict[Kind, float | None] = Field(min_length=3)
    out_kwh: dict[Kind, float] = Field(min_length=3)
    gain: Gain


class Switches(Stored):
    ohm: float
    break_even_ohm: float | None
    """None if even lossless switches would gain nothing."""
    operations: list[float] = Field(min_length=1)
    """For each cell, the times that each of its two switches has closed or opened."""
    rating: float = Field(gt=0)


class Life(Stored):
    format: str = FORMAT
    version: int = VERSION
    packrank: str
    years: float
    end_kwh: float
    """The usable energy at which life ends."""
    seed: int
    bypass: PackLife
    fixed: PackLife
    balanced: PackLife
    gain: Gain
    switches: Switches
    draws: list[Draw] = Field(min_length=1)
    facts: dict[str, str]
    caveats: list[str]
    pays: bool | None = None
    """None where it takes prices, or more years, to tell."""
    answer: str = ""

    @property
    def packs(self) -> dict[Kind, PackLife]:
        return {"bypass": self.bypass, "fixed": self.fixed, "balanced": self.balanced}


def read_life(path: Path) -> Life:
    return read_stored(path, FORMAT, Life)
