"""What is asked of the pack, one value for each control period."""

from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.inputs.columns import SOC, evidence
from firmware_bridge.inputs.quantities import CURRENT, ENERGY, POWER, SPEED
from firmware_bridge.inputs.series import (
    Profile,
    read_profile,
    requests_in,
    resample,
    timeline,
    warn_if_smoothed,
)
from firmware_bridge.inputs.sign import Positive
from hil.config import DATA, SimConfig
from hil.inputs.vehicle import battery_power, fitting_scale

log = structlog.get_logger()

WLTC_SPEED = DATA / "wltc-3b-speed.csv"

_GRADE = evidence(replace(SOC, name="grade", names=("(cyc|road)?grade|slope",)))


class SimDemand(NamedTuple):
    values: Floats
    """Positive for discharge."""
    unit: Literal["w", "a"]
    description: str
    """Where it is from, and how it was scaled."""
    scale: float | None = None
    """For a speed trace, the pack's share of the car's power."""


def load_demand(
    path: Path | None,
    config: SimConfig,
    positive: Positive | None = None,
    hold: bool = False,
    column: str | None = None,
) -> SimDemand:
    """Read a file of power, current, energy or speed over time. By default, WLTC class 3b."""
    quantities = (POWER, CURRENT, ENERGY, SPEED)
    profile = read_profile(path or WLTC_SPEED, quantities, column, hold, [_GRADE], options=True)
    name = ", ".join(filter(None, (str(path or "WLTC class 3b"), profile.taken)))
    return _demand(profile, config, name, positive)


def read_demand(path: Path, config: SimConfig) -> Floats:
    """Read a file of power, energy or speed over time, as watts."""
    return _demand(read_profile(path, (POWER, ENERGY, SPEED), optional=[_GRADE]), config, str(path)).values


def wltc(config: SimConfig) -> Floats:
    """WLTC class 3b, scaled to the pack."""
    return read_demand(WLTC_SPEED, config)


def _demand(profile: Profile, config: SimConfig, name: str, positive: Positive | None = None) -> SimDemand:
    period_s, table = config.control.period_s, profile.table
    if profile.quantity is not SPEED:
        values, unit = requests_in(profile, period_s, positive)
        return SimDemand(values, unit, f"{name}: {_span(values, unit.upper())}")
    time_s, car_w = _drive(profile, config)
    # WLTC sizes the car to the pack, so that a gentler trace asks for less. Only a harsher one is cut down.
    is_wltc = table.path == WLTC_SPEED
    wltc_w = car_w if is_wltc else _drive(read_profile(WLTC_SPEED, [SPEED]), config)[1]
    peaks_w = np.concatenate((wltc_w, resample(time_s, car_w, 1.0, table.path)))
    scale = config.vehicle.scale or fitting_scale(config, peaks_w)
    power_w = resample(time_s, scale * car_w, period_s, table.path)
    warn_if_smoothed(time_s, scale * car_w, power_w, period_s, table.path)
    why = "as vehicle.scale says" if config.vehicle.scale else "to fit the pack's current limits"
    car = f"{scale:.3g} times the power of a {config.vehicle.mass_kg:,.0f} kg car"
    return SimDemand(power_w, "w", f"{name}: {_span(power_w, 'W')}, which is {car}, {why}", scale)


def _span(values: Floats, unit: str) -> str:
    low, high = (
        f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}" for value in (values.min(), values.max())
    )
    return f"{low} {unit}" if low == high else f"{low} to {high} {unit}"


def _drive(profile: Profile, config: SimConfig) -> tuple[Floats, Floats]:
    table, time_s = timeline(profile.table, config.control.period_s, profile.hold)
    latest = np.diff(time_s, append=np.inf) > 0
    if latest.sum() < 2:
        raise table.error(0, "a speed trace needs at least two rows")
    if np.nan_to_num(table.values.get(_GRADE, 0.0)).any():
        log.warning("the road's grade is left out: the car drives on the flat", file=str(table.path))
    (speed,) = profile.signals
    return time_s[latest], battery_power(config.vehicle, time_s[latest], table.values[speed][latest])
