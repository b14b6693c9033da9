"""What every kind of fault has."""

import math
import random
from abc import abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import Field

from firmware_bridge.config.section import Number, Section
from hil.faults.bench import Bench

MAX_PERIODS = 100_000

Moment = Annotated[Number, Field(ge=0, le=MAX_PERIODS)]
Duration = Annotated[Number, Field(ge=0.001, le=MAX_PERIODS)]
CellNumbers = tuple[Annotated[int, Field(strict=True, ge=1)], ...]
Keys = dict[str, Any]


@dataclass
class Effect:
    """Counts what a fault really did, so that one which did nothing cannot pass for one that was survived."""

    count: int = 0

    def add(self, count: int = 1) -> None:
        self.count += count


class Window(Section):
    at_period: Moment = 0.0
    for_periods: Duration | None = None
    """None lasts to the end of the run."""

    @property
    def end_period(self) -> float:
        return self.at_period + (self.for_periods or math.inf)

    def touches(self, period: int) -> bool:
        return self.at_period < period + 1 and period < self.end_period


class Fault(Window):
    """A `[[fault]]` table. The class variables tell the judge what the fault excuses."""

    kind: str

    counts: ClassVar[str]
    """What its effect counts."""
    may_stop: ClassVar[bool] = True
    """False: power must flow as if nothing had happened."""
    may_latch: ClassVar[bool] = False
    needs_recorder: ClassVar[bool] = False
    needs_gurobi: ClassVar[bool] = False

    @property
    def hinders_commands(self) -> bool:
        """Whether it can keep a gateway's command from the pack."""
        return False

    @property
    def lingers_periods(self) -> float:
        """How long after its end it can still be felt on the bus."""
        return 0.0

    def may_latch_among(self, faults: Iterable["Fault"]) -> bool:
        """`faults` are all those of the scenario."""
        return self.may_latch

    @abstractmethod
    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[object]:
        """The fault is in force within this context."""

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        """Random values for this kind's own keys, but for `cells`."""
        return {}
