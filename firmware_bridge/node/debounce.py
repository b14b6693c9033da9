"""A condition becomes a fault once it has lasted its delay without a break."""

import math

from firmware_bridge.node.settings import Settings
from firmware_bridge.node.tracking import MISMATCH_DELAY_US
from firmware_bridge.protocol import NodeFault

PAST_DERATING = 1 << len(NodeFault)
"""A condition with no bit of its own on the bus: it ends as an overcurrent, but has a longer delay."""
CREPT = PAST_DERATING << 1
"""Likewise a current mismatch that has no delay, as it has been summed for long enough."""

_REPORTED_AS = {PAST_DERATING: int(NodeFault.OVERCURRENT), CREPT: int(NodeFault.CURRENT_MISMATCH)}


class Debounce:
    def __init__(self, settings: Settings) -> None:
        # The slow delay leaves the controller time to see a cell's trouble and bypass it.
        self._delay_us: dict[int, int] = {
            NodeFault.CELL_OVERVOLTAGE: settings.trip_delay_us,
            NodeFault.CELL_UNDERVOLTAGE: settings.trip_delay_us,
            NodeFault.OVERTEMPERATURE: settings.trip_delay_us,
            NodeFault.UNDERTEMPERATURE: settings.trip_delay_us,
            NodeFault.PACK_VOLTAGE: settings.trip_delay_us,
            NodeFault.OVERCURRENT: settings.fast_trip_delay_us,
            NodeFault.MEASUREMENT_INVALID: settings.fast_trip_delay_us,
            NodeFault.CONTACTOR_OPEN: settings.contactor_timeout_us,
            NodeFault.CONTACTOR_WELDED: settings.contactor_timeout_us,
            NodeFault.CURRENT_MISMATCH: MISMATCH_DELAY_US,
            PAST_DERATING: settings.derating_delay_us,
        }
        self._due_us: dict[int, int] = {}

    def update(self, conditions: int, now_us: int) -> int:
        before, self._due_us = self._due_us, {}
        faults = 0
        while conditions:
            condition = conditions & -conditions
            conditions ^= condition
            self._due_us[condition] = before.get(condition, now_us + self._delay_us.get(condition, 0))
            if now_us >= self._due_us[condition]:
                faults |= _REPORTED_AS.get(condition, condition)
        return faults

    def timer_us(self, now_us: int) -> float:
        if not self._due_us:
            return math.inf
        return min((due_us for due_us in self._due_us.values() if due_us > now_us), default=math.inf)
