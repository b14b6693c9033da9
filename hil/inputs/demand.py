"""What is asked of the pack, one value for each control period."""

from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.inputs.columns import SOC, Column, Unit, evidence
from firmware_bridge.inputs.series import (
    CURRENT,
    POWER,
    SIGN_COLUMNS,
    TIME,
    requests_in,
    resample,
    timeline,
)
from firmware_bridge.inputs.sign import Positive
from firmware_bridge.inputs.table import Table, read_table
from hil.config import DATA, SimConfig
from hil.inputs.vehicle import battery_power, fitting_scale

log = structlog.get_logger()

WLTC_SPEED = DATA / "wltc-3b-speed.csv"

SPEED = Column(
    "speed",
    "Speed (km/h)",
    ("(vehicle|target)?(speed|velocity)", "v|(cyc)?(?=(mps|mph|kph|kmh)$)"),
    dict.fromkeys(("ms", "mps", "mpers", "ms1", "meterspersecond"), Unit(1.0))
    | dict.fromkeys(("kmh", "kph", "kmph", "kmperh", "kmhr", "kmh1"), Unit(1 / 3.6))
    | dict.fromkeys(("mph", "mih"), Unit(0.44704)),
    (0.0, 150.0),
)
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
    path: Path | None, config: SimConfig, positive: Positive | None = None, hold: bool = False
) -> SimDemand:
    """Read a file of power, speed or current over time. By default, WLTC class 3b."""
    table = read_table(path or WLTC_SPEED, [[TIME], [POWER, SPEED, CURRENT]], [*SIGN_COLUMNS, _GRADE])
    return _demand(table, config, str(path or "WLTC class 3b"), positive, hold)


def read_demand(path: Path, config: SimConfig) -> Floats:
    """Read a file of power, or of speed, over time, as watts."""
    table = read_table(path, [[TIME], [POWER, SPEED]], [*SIGN_COLUMNS, _GRADE])
    return _demand(table, config, str(path)).values


def wltc(config: SimConfig) -> Floats:
    """WLTC class 3b, scaled to the pack."""
    return read_demand(WLTC_SPEED, config)


def _demand(
    table: Table, config: SimConfig, name: str, positive: Positive | None = None, hold: bool = False
) -> SimDemand:
    period_s = config.control.period_s
    if SPEED not in table.values:
        values, unit = requests_in(table, period_s, positive, hold)
        return SimDemand(values, unit, f"{name}: {_span(values, unit.upper())}")
    time_s, car_w = _drive(table, config, hold)
    # WLTC sizes the car to the pack, so that a gentler trace asks for less. Only a harsher one is cut down.
    is_wltc = table.path == WLTC_SPEED
    wltc_w = car_w if is_wltc else _drive(read_table(WLTC_SPEED, [[TIME], [SPEED]]), config)[1]
    peaks_w = np.concatenate((wltc_w, resample(time_s, car_w, 1.0, table.path)))
    scale = config.vehicle.scale or fitting_scale(config, peaks_w)
    power_w = resample(time_s, scale * car_w, period_s, table.path)
    why = "as vehicle.scale says" if config.vehicle.scale else "to fit the pack's current limits"
    car = f"{scale:.3g} times the power of a {config.vehicle.mass_kg:,.0f} kg car"
    return SimDemand(power_w, "w", f"{name}: {_span(power_w, 'W')}, which is {car}, {why}", scale)


def _span(values: Floats, unit: str) -> str:
    low, high = (
        f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}" for value in (values.min(), values.max())
    )
    return f"{low} {unit}" if low == high else f"{low} to {high} {unit}"


def _drive(table: Table, config: SimConfig, hold: bool = False) -> tuple[Floats, Floats]:
    table, time_s = timeline(table, config.control.period_s, hold or table.on_change)
    latest = np.diff(time_s, append=np.inf) > 0
    if latest.sum() < 2:
        raise table.error(0, "a speed trace needs at least two rows")
    if np.nan_to_num(table.values.get(_GRADE, 0.0)).any():
        log.warning("the road's grade is left out: the car drives on the flat", file=str(table.path))
    return time_s[latest], battery_power(config.vehicle, time_s[latest], table.values[SPEED][latest])
