"""A run's steps in one form, whether they come from a trace or a recording."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from controller.gateway.faults import DEGRADING, flag_names
from firmware_bridge.arrays import Floats
from firmware_bridge.estimator.flaws import Flaw

BLOCK_STEPS = 512


class Severity(IntEnum):
    BROKEN_LIMIT = 0
    FAULT = 1
    WARNING = 2
    LIMITED = 3
    NOTE = 4


class Event(NamedTuple):
    """Something that holds during a step, and gets a lane on the timeline."""

    severity: Severity
    name: str


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive steps, one to a row."""

    values: dict[str, Floats]
    """By a trace's column names. Those like `soc_{}` are (step, cell). A value that is not known is NaN."""
    engine: list[str]
    status: list[str]
    events: list[tuple[Event, ...]]
    flaws: list[tuple[Flaw, ...]]
    """What the estimator has found."""

    def __getitem__(self, name: str) -> Floats:
        if name in self.values:
            return self.values[name]
        return np.full(self.values["on_{}" if "{}" in name else "time_s"].shape, np.nan)

    def between(self, from_s: float, to_s: float) -> "Block":
        rows = slice(self["time_s"].searchsorted(from_s), self["time_s"].searchsorted(to_s, "right"))
        values = {name: column[rows] for name, column in self.values.items()}
        return Block(values, self.engine[rows], self.status[rows], self.events[rows], self.flaws[rows])


@dataclass(frozen=True)
class Run:
    """The lists, sets and dictionaries fill up as `blocks` is read."""

    kind: str
    blocks: Iterator[Block]
    power_notes: list[str]
    period_s: float | None = None
    """The longest, where it may change along the way."""
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    absent: set[str] = field(default_factory=set)
    """Columns that the source lacks. No news from them is not good news."""
    measured: bool = False
    """Whether its values are a pack node's readings and estimates, and not a simulation's truth."""


@lru_cache(maxsize=1024)
def events(state: str, faults: tuple[str, ...], violations: tuple[str, ...], limit: str) -> tuple[Event, ...]:
    """`limit` is the one that cut the step's power short."""

    def unless(usual: Iterable[str], severity: Severity, prefix: str, name: str) -> list[Event]:
        return [] if name in ("", *usual) else [Event(severity, f"{prefix}: {name}")]

    mild = flag_names(DEGRADING)
    return (
        *(Event(Severity.BROKEN_LIMIT, f"broken: {name}") for name in violations),
        *(Event(Severity.WARNING if name in mild else Severity.FAULT, name) for name in faults),
        *unless(["none"], Severity.LIMITED, "limited by", limit),
        *unless(["running", "degraded"], Severity.NOTE, "state", state),
    )
