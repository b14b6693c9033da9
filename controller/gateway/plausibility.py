# cython: language_level=3
"""Telling readings that cannot be true from readings that are merely bad news.

The bounds are far wider than the pack's limits. A cell beyond a limit is for the planner to leave out and
for the node to trip on; only a reading that no real pack could give is refused here. Such a reading costs
its own cell, and the whole set only if most cells have one.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from controller.mpc.model import PackModel
from firmware_bridge.compiled.native import ConstDoubles, ConstFlags, Int, fabs, isfinite
from firmware_bridge.config.pack import Limits
from firmware_bridge.protocol.messages import NodeMode, PackState

SOC = (-0.1, 1.1)
SOH = (0.1, 1.5)
TEMPERATURE_C = (-39.5, 124.5)
"""Just inside −40 and 125 °C, which a BMS reports for an open or shorted thermistor."""
TEMPERATURE_ROOM_K = 5.0
VOLTAGE_FACTORS = (0.25, 1.35)
CURRENT_FACTOR = 5.0
SUM_TOLERANCE = 0.05
SOC_JUMP, SOC_JUMP_SIGMAS = 0.2, 3.0


class Load(NamedTuple):
    """What the string was doing when a state set was sent."""

    received_s: float
    engaged: bytes
    """A byte for each cell."""
    current_a: float


class Verdict(NamedTuple):
    believed: PackState | None
    """Cells with an absurd reading are lost in it, and have ordinary values that cannot poison sums."""
    problem: str | None


class Plausibility:
    def __init__(self, limits: Limits, model: PackModel) -> None:
        lowest_v, self._cell_v = limits.cell_voltage_v
        coldest_c, hottest_c = limits.temperature_c
        low_c = min(TEMPERATURE_C[0], coldest_c - TEMPERATURE_ROOM_K)
        high_c = max(TEMPERATURE_C[1], hottest_c + TEMPERATURE_ROOM_K)
        half_full_v = float(model.ocv(np.array(0.5)))
        self._ranges = {  # the lowest, the highest and an ordinary value
            "voltage_v": (VOLTAGE_FACTORS[0] * lowest_v, VOLTAGE_FACTORS[1] * self._cell_v, half_full_v),
            "soc": (*SOC, 0.5),
            "soh": (*SOH, 1.0),
            "temperature_c": (low_c, high_c, model.ambient_c),
        }
        self._most_a = CURRENT_FACTOR * max(map(abs, limits.current_a))
        self._switches_ohm = model.string_ohm
        self._cells_ohm = float(np.sum(model.r0_ohm + model.r1_ohm))

    def judge(self, state: PackState, before: PackState | None, recent: Iterable[Load]) -> Verdict:
        """`before` is the last set that was believed, and `recent` the loads that a BMS may still show."""
        believed, problem = self.patched(state)
        if problem and 2 * np.count_nonzero(believed.lost) > len(state.lost):
            return Verdict(None, problem)
        if not abs(state.current_a) <= self._most_a:
            return Verdict(None, f"the pack reads current_a = {state.current_a:g}")
        if not isfinite(state.pack_voltage_v):
            return Verdict(None, f"the pack reads pack_voltage_v = {state.pack_voltage_v:g}")
        if objection := self._sum_objection(believed, recent) or _jump_objection(believed, before):
            return Verdict(None, objection)
        return Verdict(believed, problem)

    def patched(self, state: PackState) -> tuple[PackState, str | None]:
        """`state` as it can be believed, and the first absurd reading that the node has passed over."""
        problem, lost_by_node = None, state.lost
        for name, (low, high, ordinary) in self._ranges.items():
            values = getattr(state, name)
            if _all_within(values, low, high):
                continue
            absurd = ~((values >= low) & (values <= high))
            if not problem and len(cells := np.flatnonzero(absurd & ~lost_by_node)):
                problem = f"cell {cells[0] + 1} reads {name} = {values[cells[0]]:g}"
            mended: dict[str, Any] = {name: np.where(absurd, ordinary, values)}
            state = replace(state, lost=state.lost | absurd, **mended)
        return state, problem

    def _sum_objection(self, state: PackState, recent: Iterable[Load]) -> str | None:
        if state.mode is not NodeMode.CONNECTED:
            return None  # with the contactor open, the sensor may be reading the DC link
        sum_v = _engaged_sum(state.voltage_v, state.engaged) - self._switches_ohm * state.current_a
        excess_v = abs(state.pack_voltage_v - sum_v) - SUM_TOLERANCE * abs(sum_v)
        if excess_v <= 0 or excess_v <= self._doubt_v(state, recent, state.pack_voltage_v > sum_v):
            return None
        return f"the engaged cells add up to {sum_v:.1f} V, but the pack reads {state.pack_voltage_v:.1f} V"

    def _doubt_v(self, state: PackState, recent: Iterable[Load], above: bool) -> float:
        """How far `above` or below the sum the pack's voltage may honestly be.

        A BMS samples cells and pack at different moments, so either may show any recent load, or a moment
        during a change of pattern, when the string may be a cell out. And a lost cell may have any voltage.
        """
        engaged, cells, step_a = state.engaged.tobytes(), 0, 0.0
        for load in recent:
            if load.engaged != engaged:
                more = load.engaged.count(1) - engaged.count(1)
                cells = max(cells, 1 + (more if above else -more), 1)
            step_a = max(step_a, abs(load.current_a - state.current_a))
        unknown = int(np.count_nonzero(state.engaged & state.lost))
        return self._cell_v * (cells + unknown) + self._cells_ohm * step_a


def _all_within(values: ConstDoubles, low: float, high: float) -> bool:
    cell: Int
    for cell in range(len(values)):  # noqa: SIM110 (a generator would not be compiled to a plain loop)
        if not low <= values[cell] <= high:
            return False
    return True


def _engaged_sum(values: ConstDoubles, engaged: ConstFlags) -> float:
    total: float = 0.0
    cell: Int
    for cell in range(len(values)):
        if engaged[cell]:
            total += values[cell]
    return total


def _jump_objection(state: PackState, before: PackState | None) -> str | None:
    """A BMS that has just restarted may report 0 % or 100 % for every cell, which is in range.

    An estimator that said it was unsure may move that much further.
    """
    if before is None:
        return None
    now: ConstDoubles = state.soc
    then: ConstDoubles = before.soc
    jumped: Int = 0
    most: float = SOC_JUMP
    cell: Int
    for cell in range(len(now)):
        if fabs(now[cell] - then[cell]) > most:
            doubt = 0.0 if before.soc_sigma is None else SOC_JUMP_SIGMAS * before.soc_sigma[cell]
            if fabs(now[cell] - then[cell]) > most + doubt and not (state.lost[cell] or before.lost[cell]):
                jumped += 1
    return f"the SOC of {jumped} cells jumped" if 2 * jumped > len(now) else None
