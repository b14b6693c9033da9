"""Correcting the model from measured cell voltages.

For each cell, a two-state Kalman filter explains the gap between model and measurement as an offset, which
drifts (wrong SOC, wrong RC values, hysteresis), and an error in the ohmic resistance, which barely does.
"""

from dataclasses import dataclass, replace

import numpy as np

from controller.mpc.model import PackModel
from firmware_bridge.arrays import Bools, Floats

NOISE_V = 0.003
FIRST_OFFSET_V = 0.05
OFFSET_DRIFT_V = 0.002
"""Standard deviation after one second, like the next."""
RESISTANCE_DRIFT = 0.002
FIRST_RESISTANCE = 0.3
RESISTANCE_RANGE = (-0.6, 2.0)
"""The resistance error is a share of the configured value, and stays within this range."""
OUTLIER_SIGMAS = 4.0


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
        measured = np.isfinite(error_v)
        surprise = np.where(measured, error_v - self.offset_v + ohmic_drop_v * self.resistance_error, 0.0)
        offset_var = self.offset_variance + OFFSET_DRIFT_V**2 * elapsed_s + alarming * surprise**2
        resistance_var = np.minimum(
            self.resistance_variance + RESISTANCE_DRIFT**2 * elapsed_s, FIRST_RESISTANCE**2
        )
        with_offset = offset_var - ohmic_drop_v * self.covariance
        with_resistance = self.covariance - ohmic_drop_v * resistance_var
        variance = with_offset - ohmic_drop_v * with_resistance + NOISE_V**2

        # A reading far off may be a glitch or a real change: move towards it, but only so far at a time.
        reach = OUTLIER_SIGMAS * np.sqrt(variance)
        believed = np.minimum(np.maximum(surprise, -reach), reach)
        offset_gain, resistance_gain = (
            measured * with_offset / variance,
            measured * with_resistance / variance,
        )
        return Correction(
            offset_v=self.offset_v + offset_gain * believed,
            resistance_error=(self.resistance_error + resistance_gain * believed).clip(*RESISTANCE_RANGE),
            offset_variance=offset_var - offset_gain * with_offset + (surprise - believed) ** 2 / 16,
            resistance_variance=resistance_var - resistance_gain * with_resistance,
            covariance=self.covariance - offset_gain * with_resistance,
        )
