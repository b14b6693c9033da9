"""When the plant next looks at its cells, while the switches and the set-point stand.

At each look the limits are judged, the node reads its sensors, and a load that holds power finds its current
again. A real node polls all the time. The simulated one is spared the polls that could show nothing.
"""

import math

from firmware_bridge.node.settings import microseconds
from hil.config import SimConfig
from hil.plant.operation import Operation
from hil.plant.watch import TOLERANCES, Violation

LOOK_SOC = 0.002
"""Voltage and heat follow the charge that flows, so there is a look each time that this share has."""
USUAL_S = 1.0
"""Inside the limits, looks are no closer than this. Both ends of a shorter stretch are still judged."""
TRANSIENT_S = 0.02
"""A pattern and a current that stand together for less than this are not judged against the limits."""
_STEP_V, _STEP_A = TOLERANCES[Violation.CELL_VOLTAGE], TOLERANCES[Violation.CURRENT]


class Looks:
    def __init__(self, config: SimConfig) -> None:
        limits, period_s = config.limits, config.control.period_s
        self.transient_us = microseconds(min(TRANSIENT_S, period_s / 10))
        self._outside_us = microseconds(min(USUAL_S, period_s / 10))
        self._look_as = LOOK_SOC * 3600 * float(config.cell.per_cell(config.pack.cells)["capacity_ah"].min())
        self._cell_v, self._pack_v, self._current_a = (
            limits.cell_voltage_v,
            limits.pack_voltage_v,
            limits.current_a,
        )

    def first_us(self, start: Operation) -> float:
        """How long after the `start` of a stretch."""
        if not start.current_a:
            return math.inf
        return (
            self.transient_us
            if self._outside(start, self._room_v(start))
            else self._usual_us(start, math.inf)
        )

    def next_us(self, before: Operation, now: Operation, since_s: float) -> float:
        """How long after this look. A voltage that nears its limit may go half of the way there."""
        if not now.current_a:
            return math.inf
        room_v = self._room_v(now)
        if self._outside(now, room_v):
            return self._outside_us
        used_v = self._room_v(before) - room_v
        return self._usual_us(now, since_s * room_v / used_v / 2 if used_v > 0 else math.inf)

    def _usual_us(self, now: Operation, most_s: float) -> int:
        return microseconds(max(min(self._look_as / abs(now.current_a), most_s, 1e6), USUAL_S))

    def _outside(self, now: Operation, room_v: float) -> bool:
        return (
            room_v < -_STEP_V
            or not self._current_a[0] - _STEP_A <= now.current_a <= self._current_a[1] + _STEP_A
        )

    def _room_v(self, now: Operation) -> float:
        """What is left to the nearest limit that the current drives a cell, or the string, towards."""
        if now.current_a > 0:
            return min(now.lowest_v - self._cell_v[0], now.pack_voltage_v - self._pack_v[0])
        return min(self._cell_v[1] - now.highest_v, self._pack_v[1] - now.pack_voltage_v)
