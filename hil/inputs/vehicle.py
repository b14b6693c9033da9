"""From a speed trace to the power that a car asks of its battery, and the pack's share of it."""

import math

import numpy as np

from firmware_bridge.arrays import Floats
from hil.config import SimConfig, Vehicle

GRAVITY_M_PER_S2 = 9.81


def battery_power(vehicle: Vehicle, time_s: Floats, speed_m_per_s: Floats) -> Floats:
    """The full-size car's demand in W, for each sample but the last, which only ends the trace."""
    speed = speed_m_per_s[:-1]
    acceleration = np.concatenate(([0.0], np.diff(speed) / np.diff(time_s[:-1])))
    inertia_n = vehicle.mass_kg * vehicle.inertia_factor * acceleration
    rolling_n = vehicle.mass_kg * GRAVITY_M_PER_S2 * vehicle.rolling_coefficient
    drag_n = (
        0.5 * vehicle.air_density_kg_per_m3 * vehicle.drag_coefficient * vehicle.frontal_area_m2 * speed**2
    )
    wheel_w = (inertia_n + rolling_n + drag_n) * speed
    drive_w = np.where(
        wheel_w > 0, wheel_w / vehicle.drive_efficiency, wheel_w * vehicle.regeneration_efficiency
    )
    return drive_w + vehicle.auxiliary_w


def fitting_scale(config: SimConfig, power_w: Floats) -> float:
    """The largest factor at which neither peak of `power_w` passes its current limit at nominal voltage."""
    charge_a, discharge_a = config.limits.current_a
    nominal_v = config.pack.cells * nominal_cell_v(config)
    peak_share = max(power_w.min() / (charge_a * nominal_v), power_w.max() / (discharge_a * nominal_v))
    return float(1 / peak_share) if peak_share > 0 else math.inf


def nominal_cell_v(config: SimConfig) -> float:
    """As configured, or the mean open-circuit voltage rounded down to 0.1 V: 3.2 V for LFP."""
    soc, volts = np.array(config.cell.ocv_table).T
    mean_v = np.trapezoid(volts, soc) / (soc[-1] - soc[0])
    return config.vehicle.nominal_cell_v or math.floor(round(10 * mean_v, 6)) / 10
