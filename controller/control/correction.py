"""Correcting the model from measured cell voltages.

For each cell, a two-state Kalman filter explains the gap between model and measurement as an offset, which
drifts (wrong SOC, wrong RC values, hysteresis), and an error in the ohmic resistance, which barely does.
"""

from dataclasses import dataclass

import numpy as np

from controller.mpc.kalman import FIRST_RESISTANCE, kalman_update
from controller.mpc.model import PackModel
from firmware_bridge.arrays import Floats
from firmware_bridge.protocol import PackState

FIRST_OFFSET_V = 0.05


@dataclass(slots=True, eq=False)
class Correction:
    offset_v: Floats
    resistance_error: Floats
    offset_variance: Floats
    resistance_variance: Floats
    covariance: Floats

    @classmethod
    def unknown(cls, cells: int) -> "Correction":
        zero = np.zeros(cells)
        return cls(zero, zero, zero + FIRST_OFFSET_V**2, zero + FIRST_RESISTANCE**2, zero)

    def applied_to(self, model: PackModel, state: PackState) -> PackModel:
        r0_ohm = model.r0_ohm * (1 + self.resistance_error)
        if (joint_ohm := _joints(state)) is not None:
            r0_ohm += joint_ohm
        return model.with_circuit(r0_ohm, model.r1_ohm, model.c1_farad, self.offset_v)

    def updated(
        self,
        model: PackModel,
        state: PackState,
        rc_current_a: Floats,
        limit_v: tuple[float, float],
        elapsed_s: float,
    ) -> "Correction":
        """Learn from one state's cell voltages. A NaN among them teaches nothing."""
        if (joint_ohm := _joints(state)) is not None:
            known_v = -joint_ohm * state.engaged * state.current_a
            model = model.with_circuit(model.r0_ohm, model.r1_ohm, model.c1_farad, known_v)
        return Correction(*kalman_update(self, model, state, rc_current_a, limit_v, elapsed_s))


def _joints(state: PackState) -> Floats | None:
    """The resistance of the bad joints that the estimator has found, which needs no learning here."""
    return state.learned.joint_ohm if state.learned and state.learned.flaws else None
