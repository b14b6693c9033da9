"""The [pack] and [limits] sections: what the pack is, whoever reads the file."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from firmware_bridge.config.section import (
    KeyProblem,
    NonNegative,
    Number,
    Range,
    Section,
)

MAX_CELLS = 512
MAX_CURVE_POINTS = 16
CELSIUS_RANGE = (-100.0, 200.0)


def _celsius(value: float) -> float:
    if not CELSIUS_RANGE[0] <= value <= CELSIUS_RANGE[1]:
        raise ValueError(f"{value:g} is no temperature for a cell in °C; is it in kelvin?")
    return value


def _rising(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    for number, (before, after) in enumerate(pairwise(points), 2):
        if after[0] <= before[0]:
            raise ValueError(f"the first value of each point must rise, but does not at point {number}")
    return points


Curve = Annotated[
    tuple[tuple[Number, NonNegative], ...], Field(max_length=MAX_CURVE_POINTS), AfterValidator(_rising)
]
"""[x, amperes] points joined by straight lines. The ends hold beyond them. No points is no limit."""


class Pack(Section):
    cells: int = Field(ge=2, le=MAX_CELLS)
    """Cells in series, 2 to 512."""
    switch_ohm: NonNegative
    """One conducting switch. The current crosses one for every cell, engaged or bypassed."""
    ambient_c: Annotated[Number, AfterValidator(_celsius)]
    """The temperature of the surroundings."""


class Limits(Section):
    """Each limit is (lowest, highest)."""

    cell_voltage_v: Range
    """Each cell's terminal voltage."""
    pack_voltage_v: Range
    """The string's voltage while it is connected."""
    current_a: Range
    """[charge, discharge]: the first is negative."""
    soc: Range
    """Each cell's state of charge, as a fraction."""
    temperature_c: Range
    """Where a cell may carry current."""
    charge_temperature_c: Range | None = None
    """Where a cell may be charged. Default: `temperature_c`."""
    charge_a_by_temperature_c: Curve = ()
    """[°C, amperes] points: the most that a cell may take. Straight lines join them, and the ends hold."""
    discharge_a_by_temperature_c: Curve = ()
    """Likewise, the most that a cell may give."""
    charge_a_by_soc: Curve = ()
    """[SOC, amperes] points. The lowest of all the limits on a current applies."""
    discharge_a_by_soc: Curve = ()
    """Likewise, for discharge."""

    @property
    def charge_window_c(self) -> tuple[float, float]:
        """Where a cell may be charged: inside both temperature ranges."""
        lowest, highest = self.charge_temperature_c or self.temperature_c
        return max(lowest, self.temperature_c[0]), min(highest, self.temperature_c[1])

    @field_validator("temperature_c", "charge_temperature_c")
    @classmethod
    def _in_celsius(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        return limits and (_celsius(limits[0]), _celsius(limits[1]))

    @model_validator(mode="after")
    def _physical(self) -> Self:
        if not self.current_a[0] < 0 < self.current_a[1]:
            raise KeyProblem("current_a", "needs a negative (charge) and a positive (discharge) limit")
        if self.soc[0] < 0 or self.soc[1] > 1:
            raise KeyProblem("soc", "is a fraction from 0 to 1, not a percentage")
        if self.charge_window_c[0] >= self.charge_window_c[1]:
            raise KeyProblem("charge_temperature_c", "lies wholly outside temperature_c")
        for key in ("charge_a_by_soc", "discharge_a_by_soc"):
            if not all(0 <= soc <= 1 for soc, _ in getattr(self, key)):
                raise KeyProblem(key, "takes [SOC from 0 to 1, amperes] points")
        for key in ("charge_a_by_temperature_c", "discharge_a_by_temperature_c"):
            if not all(CELSIUS_RANGE[0] <= at <= CELSIUS_RANGE[1] for at, _ in getattr(self, key)):
                raise KeyProblem(key, "takes [°C, amperes] points; is a temperature in kelvin?")
        for key in ("cell_voltage_v", "pack_voltage_v"):
            if getattr(self, key)[0] <= 0:
                raise KeyProblem(key, "must be above zero")
        return self
