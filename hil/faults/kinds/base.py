"""What every kind of fault has."""

import math
import random
from abc import abstractmethod
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from firmware_bridge.arrays import Bools
from firmware_bridge.config.section import Number, Section
from hil.config import Hardware
from hil.faults.bench import Bench

MAX_PERIODS = 100_000

Moment = Annotated[Number, Field(ge=0, le=MAX_PERIODS)]
Duration = Annotated[Number, Field(ge=0.001, le=MAX_PERIODS)]
CellNumbers = tuple[Annotated[int, Field(strict=True, ge=1)], ...]
PhaseName = Literal[
    "safe", "engaging", "precharging", "closing", "connected", "unloading", "opening", "bypassing"
]
Keys = dict[str, Any]


@dataclass
class Effect:
    """Counts what a fault really did, so that one which did nothing cannot pass for one that was survived."""

    count: int = 0
    began: bool = False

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
    in_phase: PhaseName | None = None
    """It waits, from `at_period` on, for the node to be in this phase."""

    counts: ClassVar[str]
    """What its effect counts."""
    may_stop: ClassVar[bool] = True
    """False: power must flow as if nothing had happened."""
    may_latch: ClassVar[bool] = False
    may_overdrive: ClassVar[bool] = False
    """It takes the pack past a trip margin by itself, so all that can be asked is a stop in time."""
    blurs_commands: ClassVar[bool] = False
    """The node may hold a pattern back for it, or cut the set-point down."""
    since_version: ClassVar[int] = 1
    needs_recorder: ClassVar[bool] = False
    needs_gurobi: ClassVar[bool] = False

    @property
    def hinders_commands(self) -> bool:
        """Whether it can keep a gateway's command from the pack."""
        return False

    @property
    def may_break_load(self) -> bool:
        """Whether it can keep the node from bringing the current to zero, or from knowing that it has."""
        return False

    @property
    def defeats(self) -> frozenset[str]:
        """The lines and readings that it makes useless."""
        return frozenset()

    @property
    def relies_on(self) -> frozenset[str]:
        """The lines and readings without which nothing can keep it from doing harm."""
        return frozenset()

    @property
    def hardware(self) -> Hardware | None:
        """The `plant.hardware` that it can be injected into, if not any."""
        return None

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


class CellFault(Fault):
    cells: CellNumbers = ()
    """Counted from 1. None listed means all."""

    def chosen(self, bench: Bench) -> Bools:
        numbers = np.arange(bench.config.pack.cells) + 1
        return np.isin(numbers, self.cells or numbers)
