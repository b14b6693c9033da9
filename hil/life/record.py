"""What is kept of one pack's life so far. It is saved each year, and is all that the next year needs."""

from typing import Any, Self

from pydantic import BaseModel

from hil.life.packs import CapacityTest


class Totals(BaseModel):
    """Since the start."""

    out_wh: float = 0.0
    loss_wh: float = 0.0
    """Taken and never given back, whether to the cells, the switches, self-discharge or a balancer."""
    switch_loss_wh: float = 0.0
    asked_wh: float = 0.0
    transitions: list[float]


class Checkup(BaseModel):
    """The pack at one of its capacity tests."""

    day: float
    test: CapacityTest
    totals: Totals
    soh: list[float]
    resistance: list[float]
    damage: list[list[float]]

    def toward(self, later: Self, share: float) -> Self:
        """Every figure this share of the way to a later checkup."""

        def between(first: Any, second: Any) -> Any:
            if isinstance(first, dict):
                return {key: between(value, second[key]) for key, value in first.items()}
            if isinstance(first, list | tuple):
                return list(map(between, first, second))
            return first + share * (second - first)

        return self.model_validate(between(self.model_dump(), later.model_dump()))


class Biography(BaseModel):
    end_wh: float
    """The usable energy at which life ends."""
    checkups: list[Checkup]
    """The last is the present, or the end of life."""
    ended: bool = False
    soc: list[float]
    learned: dict[str, Any] | None = None
    """The estimator's saved state."""
    daily_damage: list[list[float]] | None = None
    """In the latest stretch."""
    level: float | None = None
    """The reservoir's."""
    efficiency: float = 0.95
    """In the latest sample, for the reservoir."""
    sampled_days: int = 0
    trouble: dict[str, int] = {}
    """For each limit broken and each fault, the sampled steps that had it."""

    @property
    def day(self) -> int:
        return round(self.checkups[-1].day)
