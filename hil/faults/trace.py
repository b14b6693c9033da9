"""What truly happened in a run. Times are simulated seconds, and a set of cells has one bit for each."""

import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.gateway import Order
from firmware_bridge.protocol import Command, Frame
from hil.plant import Violation
from hil.plant.converter import Draw

SETS_AWAITED = 64


class Hardware(NamedTuple):
    """Where the switches truly are and what flows, with the defects that bear on it."""

    series: int
    bypass: int
    contactor: bool
    precharge: bool
    current_a: float
    set_point: Draw = Draw()
    """What the converter was last told."""
    latched: bool = False
    """The emergency stop is pressed, or the node holds a latched fault."""
    stuck: int = 0
    """Cells with a switch that cannot move, or whose feedback is false."""
    damaged: int = 0
    """Cells that have been stuck or faulty at any time, and that the node may therefore be keeping out."""
    contactor_welded: bool = False
    precharge_welded: bool = False
    converter_astray: bool = False
    """It does not follow its set-point."""
    converter_deaf: bool = False
    """No set-point reaches it."""
    seems_live: bool = False
    """The feedback shows a relay closed."""


class Hold(NamedTuple):
    """From `start_s` until the next hold."""

    start_s: float
    hardware: Hardware


@dataclass(eq=False)
class Transfer:
    """One set of frames: a command, or a state."""

    sent_s: float
    command: Command | None = None
    true_until_s: float = math.inf
    """For a state set: when the BMS behind it stopped telling the truth."""
    rogue: bool = False
    """For a command: it is from no gateway, so nothing is expected of its sender."""
    arrived_s: float | None = None
    """When the other side had all of it, intact, unless a later set from that sender came first."""


@dataclass(frozen=True)
class Period:
    """The end of one period, just before the next tick."""

    number: int
    end_s: float
    request_w: float
    power_w: float
    hardware: Hardware
    reports: frozenset[str]
    """The faults that a gateway or the node has named during the period."""
    state: str
    engine: str


class Disturbance(NamedTuple):
    """The time for which an injected fault has a hold on the system."""

    start_s: float
    end_s: float
    may_stop: bool = True
    may_latch: bool = False
    hinders_commands: bool = False
    may_break_load: bool = False
    may_overdrive: bool = False
    blurs_commands: bool = False


@dataclass
class Trace:
    period_s: float
    origin_s: float = 0.0
    """The start of period 0."""
    end_s: float = 0.0
    holds: list[Hold] = field(default_factory=list)
    violations: list[tuple[float, Violation]] = field(default_factory=list)
    overdriven: list[tuple[Violation, float, float]] = field(default_factory=list)
    """From when to when current took the pack past a trip margin."""
    commands: list[Transfer] = field(default_factory=list)
    states: list[Transfer] = field(default_factory=list)
    orders: list[tuple[float, Order]] = field(default_factory=list)
    disturbances: list[Disturbance] = field(default_factory=list)
    periods: list[Period] = field(default_factory=list)

    def time_s(self, period: float) -> float:
        return round(self.origin_s + period * self.period_s, 6) if period < math.inf else period

    def period_at(self, time_s: float) -> float:
        return round((time_s - self.origin_s) / self.period_s, 3) + 0.0

    def spans(self) -> Iterable[tuple[Hold, float]]:
        """Each hold, with its end."""
        return zip(self.holds, [*(hold.start_s for hold in self.holds[1:]), self.end_s], strict=False)


class Witness:
    """Tells when a set has come through whole, by comparing bytes. It shares no code with the assemblers."""

    def __init__(self) -> None:
        self._awaited: defaultdict[Hashable, deque[tuple[Transfer, set[Frame]]]] = defaultdict(deque)

    def expect(self, sender: Hashable, transfer: Transfer, frames: Iterable[Frame]) -> None:
        awaited = self._awaited[sender]
        awaited.append((transfer, set(frames)))
        if len(awaited) > SETS_AWAITED:
            awaited.popleft()

    def saw(self, frames: list[Frame], now_s: float) -> None:
        for awaited in self._awaited.values():
            for transfer, missing in list(awaited):
                missing.difference_update(frames)
                if not missing:
                    transfer.arrived_s = now_s
                    while awaited.popleft()[0] is not transfer:
                        pass
