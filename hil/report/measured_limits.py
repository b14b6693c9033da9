"""Which limits a recorded step's readings are outside. Nobody knows a real pack's true values."""

from typing import Any

import numpy as np

from controller.config import Config
from firmware_bridge.arrays import Floats
from hil.plant.watch import PACK_DRIFT, Violation

TEMPERATURE_K, CELL_V = 0.05, 0.0005
"""A reading that a page would write the same as its limit is not outside it."""


def outside(
    config: Config, pack: dict[str, Any], temperature_c: Floats, voltage_v: Floats
) -> tuple[str, ...]:
    """The readings are NaN for lost cells. Any other cell counts, whether it carries current or not."""
    limits, current_a, tolerance_a = config.limits, pack["current_a"], config.load_tolerance_a
    broken = []
    if _past(voltage_v, limits.cell_voltage_v, CELL_V):
        broken.append(Violation.CELL_VOLTAGE)
    if not limits.current_a[0] - tolerance_a <= current_a <= limits.current_a[1] + tolerance_a:
        broken.append(Violation.CURRENT)
    # A string may relax out of the range, and a flat pack is under it while it charges.
    low_v, high_v = limits.pack_voltage_v
    sagged = current_a > tolerance_a and pack["pack_voltage_v"] < low_v * (1 - PACK_DRIFT)
    if sagged or (current_a < -tolerance_a and pack["pack_voltage_v"] > high_v * (1 + PACK_DRIFT)):
        broken.append(Violation.PACK_VOLTAGE)
    too_hot_or_cold = _past(temperature_c, limits.temperature_c, TEMPERATURE_K)
    if current_a < -tolerance_a and not too_hot_or_cold:
        engaged = [cell for cell, on in enumerate(pack["engaged"][: len(temperature_c)]) if on == 1]
        too_hot_or_cold = _past(temperature_c[engaged], limits.charge_window_c, TEMPERATURE_K)
    if too_hot_or_cold:
        broken.append(Violation.TEMPERATURE)
    return tuple(kind.value for kind in broken)


def _past(values: Floats, limits: tuple[float, float], tolerance: float) -> bool:
    return bool(np.count_nonzero((values < limits[0] - tolerance) | (values > limits[1] + tolerance)))
