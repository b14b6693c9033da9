# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The update of `controller.control.correction`'s filters, one cell after another."""

from typing import Any

import cython
import numpy as np

from controller.mpc.views import doubles, flags
from firmware_bridge.compiled.native import Doubles2, isfinite, sqrt

NOISE_V = cython.declare(cython.double, 0.003)
OFFSET_DRIFT_V = cython.declare(cython.double, 0.002)
"""Standard deviation after one second, like the next."""
RESISTANCE_DRIFT = cython.declare(cython.double, 0.002)
KNEE_SOC = cython.declare(cython.double, 0.01)
"""On the knee of the curve, an offset may double within this much charge. That is no glitch."""
FIRST_RESISTANCE = 0.3
LEAST_RESISTANCE = cython.declare(cython.double, -0.6)
"""The resistance error is a share of the configured value, and stays between this and the next."""
MOST_RESISTANCE = cython.declare(cython.double, 2.0)
OUTLIER_SIGMAS = cython.declare(cython.double, 4.0)


def kalman_update(
    before: Any, model: Any, state: Any, rc_current_a: Any, limit_v: Any, elapsed_s: float
) -> Any:
    """A row for each field of the `Correction` that follows `before`, once `state` has been read.

    A reading past `limit_v` is believed at once, so that the cell is bypassed before the node must trip.
    """
    size = len(before.offset_v)
    offset_v, resistance = doubles(before.offset_v, size), doubles(before.resistance_error, size)
    offset_vars, covariance = doubles(before.offset_variance, size), doubles(before.covariance, size)
    resistance_vars = doubles(before.resistance_variance, size)
    voltage_v, engaged = doubles(state.voltage_v, size), flags(state.engaged, size)
    rest_v, r0_ohm = doubles(model.rest_voltage(state.soc, rc_current_a), size), doubles(model.r0_ohm, size)
    capacity_ah = doubles(model.capacity_ah, size)
    current_a: float = state.current_a if isfinite(state.current_a) else 0.0
    lowest_v: float = limit_v[0]
    highest_v: float = limit_v[1]
    most_var: float = FIRST_RESISTANCE**2
    result = np.empty((5, size))
    after: Doubles2 = result
    for i in range(size):
        drop_v: float = r0_ohm[i] * (engaged[i] * current_a)
        error_v: float = voltage_v[i] - (rest_v[i] - drop_v)
        measured = isfinite(error_v)
        surprise: float = error_v - offset_v[i] + drop_v * resistance[i] if measured else 0.0
        offset_var: float = offset_vars[i] + OFFSET_DRIFT_V * OFFSET_DRIFT_V * elapsed_s
        moved_soc: float = engaged[i] * current_a * elapsed_s / (3600 * capacity_ah[i])
        offset_var += (offset_v[i] * moved_soc / KNEE_SOC) * (offset_v[i] * moved_soc / KNEE_SOC)
        offset_var += surprise * surprise if voltage_v[i] < lowest_v or voltage_v[i] > highest_v else 0.0
        resistance_var: float = min(
            resistance_vars[i] + RESISTANCE_DRIFT * RESISTANCE_DRIFT * elapsed_s, most_var
        )
        with_offset = offset_var - drop_v * covariance[i]
        with_resistance = covariance[i] - drop_v * resistance_var
        variance = with_offset - drop_v * with_resistance + NOISE_V * NOISE_V

        # A reading far off may be a glitch or a real change: move towards it, but only so far at a time.
        reach = OUTLIER_SIGMAS * sqrt(max(variance, 0.0))
        believed = min(max(surprise, -reach), reach)
        offset_gain = with_offset / variance if measured else 0.0
        resistance_gain = with_resistance / variance if measured else 0.0
        after[0, i] = offset_v[i] + offset_gain * believed
        after[1, i] = min(max(resistance[i] + resistance_gain * believed, LEAST_RESISTANCE), MOST_RESISTANCE)
        after[2, i] = (
            offset_var - offset_gain * with_offset + (surprise - believed) * (surprise - believed) / 16
        )
        after[3, i] = resistance_var - resistance_gain * with_resistance
        after[4, i] = covariance[i] - offset_gain * with_resistance
    return result
