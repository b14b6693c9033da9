"""Correcting the model from measured cell voltages.

For each cell, a two-state Kalman filter explains the gap between model and measurement as an offset, which
drifts (wrong SOC, wrong RC values, hysteresis), and an error in the ohmic resistance, which barely does.
"""

from dataclasses import dataclass, replace

import numpy as np

from controller.mpc.kalman import FIRST_RESISTANCE, kalman_update
from controller.mpc.model import PackModel
from firmware_bridge.arrays import Bools, Floats

FIRST_OFFSET_V = 0.05


@dataclass(frozen=True, eq=False)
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

    def applied_to(self, model: PackModel) -> PackModel:
        return replace(model, offset_v=self.offset_v, r0_ohm=model.r0_ohm * (1 + self.resistance_error))

    def updated(
        self, error_v: Floats, ohmic_drop_v: Floats, alarming: Bools, elapsed_s: float
    ) -> "Correction":
        """Learn from one reading: measured less modelled voltage (NaN for none), and the modelled drop.

        An `alarming` reading is believed at once, so that the cell is bypassed before the node must trip.
        """
        return Correction(*kalman_update(self, error_v, ohmic_drop_v, alarming, elapsed_s))
