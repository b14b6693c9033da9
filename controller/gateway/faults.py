"""The gateway's faults: their names, how they are debounced, and what each does."""

from dataclasses import dataclass
from enum import IntFlag, StrEnum
from functools import lru_cache
from typing import Any


class Fault(IntFlag):
    """The values are the bits of the Status frame, and never change."""

    NONE = 0
    LINK_DOWN = 1 << 0
    DATA_STALE = 1 << 1
    DATA_IMPLAUSIBLE = 1 << 2
    CELL_COUNT = 1 << 3
    SECOND_CONTROLLER = 1 << 4
    PACK_STOPPED = 1 << 5
    CONNECT_TIMEOUT = 1 << 6
    NO_PLAN = 1 << 7
    PACK_LATCHED = 1 << 8
    REPEATED_TRIPS = 1 << 9
    FALLBACK = 1 << 10
    RELAXED_PLAN = 1 << 11
    CELLS_OUT = 1 << 12
    LOAD_OVERRUN = 1 << 13


class Reaction(StrEnum):
    DEGRADE = "degrade"
    """Carry on."""
    STOP = "stop"
    """Go safe, and reconnect once the fault has cleared."""
    LATCH = "latch"
    """Go safe until the operator resets."""


@dataclass(frozen=True)
class Rule:
    reaction: Reaction
    set_after: int
    """Steps in a row on which the condition must be seen."""
    clear_after: int
    """Steps in a row on which it must be absent."""
    meaning: str


RULES = {
    Fault.LINK_DOWN: Rule(Reaction.STOP, 2, 2, "The CAN interface is closed or bus-off"),
    # The intake itself rides through one missing set, so this fault needs no further patience.
    Fault.DATA_STALE: Rule(
        Reaction.STOP, 1, 2, "No whole, new and plausible report from the pack for two steps"
    ),
    Fault.DATA_IMPLAUSIBLE: Rule(Reaction.STOP, 2, 2, "The pack reports values that cannot be true"),
    Fault.CELL_COUNT: Rule(Reaction.STOP, 2, 2, "The pack has another number of cells than configured"),
    Fault.SECOND_CONTROLLER: Rule(Reaction.STOP, 1, 3, "Another controller is sending commands"),
    Fault.PACK_STOPPED: Rule(
        Reaction.STOP, 1, 1, "The pack node disconnected by itself, or will not connect"
    ),
    Fault.CONNECT_TIMEOUT: Rule(Reaction.STOP, 1, 3, "The pack did not connect within `connect_timeout_s`"),
    Fault.NO_PLAN: Rule(Reaction.STOP, 1, 1, "No string of the cells in use fits the pack's voltage limits"),
    Fault.PACK_LATCHED: Rule(Reaction.LATCH, 1, 1, "The pack node has latched a fault"),
    Fault.REPEATED_TRIPS: Rule(Reaction.LATCH, 1, 1, "More than `max_trips` stops within `trip_window_s`"),
    Fault.FALLBACK: Rule(Reaction.DEGRADE, 1, 1, "The search decided in place of Gurobi"),
    Fault.RELAXED_PLAN: Rule(Reaction.DEGRADE, 1, 1, "The cells are further apart than the spread bound"),
    Fault.CELLS_OUT: Rule(Reaction.DEGRADE, 1, 1, "A cell is lost or excluded"),
    Fault.LOAD_OVERRUN: Rule(Reaction.LATCH, 2, 1, "A load that leads draws more than its published limit"),
}


def faults_that(reaction: Reaction) -> Fault:
    return Fault(sum(fault for fault, rule in RULES.items() if rule.reaction is reaction))


DEGRADING, STOPPING, LATCHING = (
    faults_that(Reaction.DEGRADE),
    faults_that(Reaction.STOP),
    faults_that(Reaction.LATCH),
)


@lru_cache(maxsize=256, typed=True)
def flag_names(flags: IntFlag) -> tuple[str, ...]:
    """The names of the gateway's or the node's faults, as operators see them."""
    return tuple(str(flag.name).lower() for flag in flags)


class Debouncer:
    """Turns conditions seen step by step into active faults."""

    def __init__(self, active: Fault = Fault.NONE) -> None:
        self.bits = int(active)
        """The active faults. Arithmetic on flags is thirty times slower than on integers."""
        self._streaks: dict[int, int] = {}
        """For each fault that is about to change, the steps on which its condition has disagreed with it."""

    @property
    def active(self) -> Fault:
        return Fault(self.bits) if self.bits else Fault.NONE

    def update(self, seen: int, among: int, resetting: bool = False) -> None:
        """Take one step's conditions for the faults in `among`. Latched faults clear only when resetting."""
        disagreeing = (seen ^ self.bits) & among
        if not disagreeing and not self._streaks:
            return
        for fault in Fault(among):
            rule, active = RULES[fault], fault in self.active
            streak = self._streaks.pop(fault.value, 0) + 1
            if not fault & disagreeing or (active and rule.reaction is Reaction.LATCH and not resetting):
                continue
            if streak >= (rule.clear_after if active else rule.set_after):
                self.bits ^= fault.value
            else:
                self._streaks[fault.value] = streak

    def snapshot(self) -> dict[str, Any]:
        return {"active": self.bits, "streaks": sorted(map(list, self._streaks.items()))}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.bits = snapshot["active"]
        self._streaks = dict(snapshot["streaks"])
