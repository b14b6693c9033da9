"""Telling readings that cannot be true from readings that are merely bad news.

The bounds are far wider than the pack's limits. A cell beyond a limit is for the planner to leave out and
for the node to trip on; only a reading that no real pack could give is refused here.
"""

import math
from dataclasses import replace

import numpy as np

from controller.mpc.model import PackModel
from firmware_bridge.config.pack import Limits
from firmware_bridge.protocol.messages import NodeMode, PackState

SOC = (-0.1, 1.1)
SOH = (0.1, 1.5)
TEMPERATURE_C = (-39.5, 124.5)
"""Just inside −40 and 125 °C, which a BMS reports for an open or shorted thermistor."""
VOLTAGE_FACTORS = (0.25, 1.35)
CURRENT_FACTOR = 5.0
SUM_TOLERANCE = 0.05
SOC_JUMP = 0.2


class Plausibility:
    def __init__(self, limits: Limits, model: PackModel) -> None:
        lowest_v, highest_v = limits.cell_voltage_v
        coldest_c, hottest_c = limits.temperature_c
        self._ranges = {
            "voltage_v": (VOLTAGE_FACTORS[0] * lowest_v, VOLTAGE_FACTORS[1] * highest_v),
            "soc": SOC,
            "soh": SOH,
            "temperature_c": (min(TEMPERATURE_C[0], coldest_c - 5), max(TEMPERATURE_C[1], hottest_c + 5)),
        }
        self._low, self._high = np.array(list(self._ranges.values())).T[:, :, None]
        self._ordinary = np.array([[model.ocv(np.array(0.5))], [0.5], [1.0], [model.ambient_c]])
        self._most_a = CURRENT_FACTOR * max(map(abs, limits.current_a))
        self._cell_v = highest_v
        self._model = model
        self._string_ohm = float(np.sum(model.r0_ohm + model.r1_ohm))

    def objection(self, state: PackState, before: PackState | None) -> str | None:
        """Why `state` cannot be true, or None. `before` is the last set that was believed, if recent."""
        values = np.array([getattr(state, name) for name in self._ranges])
        sound = ((values >= self._low) & (values <= self._high)) | state.lost
        if not sound.all():
            row, cell = np.argwhere(~sound)[0]
            return f"cell {cell + 1} reads {list(self._ranges)[row]} = {values[row, cell]:g}"
        if not abs(state.current_a) <= self._most_a:
            return f"the pack reads current_a = {state.current_a:g}"
        if not math.isfinite(state.pack_voltage_v):
            return f"the pack reads pack_voltage_v = {state.pack_voltage_v:g}"
        return self._sum_objection(state, before) or _jump_objection(state, before)

    def patched(self, state: PackState) -> PackState:
        """Put ordinary values in place of a lost cell's absurd ones, which would poison sums."""
        if not state.lost.any():
            return state
        values = np.array([getattr(state, name) for name in self._ranges])
        values = np.where((values >= self._low) & (values <= self._high), values, self._ordinary)
        return replace(state, **dict(zip(self._ranges, values, strict=True)))

    def _sum_objection(self, state: PackState, before: PackState | None) -> str | None:
        if state.mode is not NodeMode.CONNECTED:
            return None  # with the contactor open, the sensor may be reading the DC link
        sum_v = self._model.pack_voltage(
            np.where(state.engaged, state.voltage_v, 0.0), state.engaged, state.current_a
        )
        error_v = abs(state.pack_voltage_v - sum_v)
        tolerance_v = SUM_TOLERANCE * abs(sum_v)
        if error_v > tolerance_v and before is not None:
            # A BMS samples cells and pack at different moments, so the two may straddle the last command.
            tolerance_v += self._string_ohm * abs(state.current_a - before.current_a)
            tolerance_v += self._cell_v * abs(int(state.engaged.sum()) - int(before.engaged.sum()))
        if error_v > tolerance_v:
            return (
                f"the engaged cells add up to {sum_v:.1f} V, but the pack reads {state.pack_voltage_v:.1f} V"
            )
        return None


def _jump_objection(state: PackState, before: PackState | None) -> str | None:
    """A BMS that has just restarted may report 0 % or 100 % for every cell, which is in range."""
    if before is None:
        return None
    jumped = np.count_nonzero(np.abs(state.soc - before.soc) > SOC_JUMP)
    return f"the SOC of {jumped} cells jumped" if 2 * jumped > len(state.soc) else None
