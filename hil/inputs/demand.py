"""The power asked of the pack, one value in W for each control period."""

from pathlib import Path

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.inputs.columns import Column, Unit
from firmware_bridge.inputs.series import (
    CURRENT,
    POWER,
    TIME,
    Demand,
    power_per_period,
    requests_in,
    resample,
    timeline,
)
from firmware_bridge.inputs.table import Table, read_table
from hil.config import DATA, SimConfig
from hil.inputs.vehicle import battery_power, fitting_scale

WLTC_SPEED = DATA / "wltc-3b-speed.csv"

SPEED = Column(
    "speed",
    "Speed (km/h)",
    ("(vehicle|target)?(speed|velocity)", "v"),
    dict.fromkeys(("ms", "mps", "mpers", "ms1"), Unit(1.0))
    | dict.fromkeys(("kmh", "kph", "kmph", "kmperh", "kmhr", "kmh1"), Unit(1 / 3.6))
    | dict.fromkeys(("mph", "mih"), Unit(0.44704)),
    (0.0, 150.0),
)


def load_demand(path: Path, config: SimConfig) -> Demand:
    """Read a file of power, speed or current over time."""
    table = read_table(path, [[TIME], [POWER, SPEED, CURRENT]])
    if SPEED in table.values:
        return Demand(read_demand(path, config), "w")
    return requests_in(table, config.control.period_s)


def read_demand(path: Path, config: SimConfig) -> Floats:
    """Read a file of power, or of speed, over time."""
    table = read_table(path, [[TIME], [POWER, SPEED]])
    if POWER in table.values:
        return power_per_period(table, config.control.period_s)
    time_s, car_w = _drive(table, config)
    # WLTC sizes the car to the pack, so that a gentler trace asks for less. Only a harsher one is cut down.
    wltc_w = car_w if path == WLTC_SPEED else _drive(read_table(WLTC_SPEED, [[TIME], [SPEED]]), config)[1]
    peaks_w = np.concatenate((wltc_w, resample(time_s, car_w, 1.0, path)))
    scale = config.vehicle.scale or fitting_scale(config, peaks_w)
    return resample(time_s, scale * car_w, config.control.period_s, path)


def wltc(config: SimConfig) -> Floats:
    """WLTC class 3b, scaled to the pack."""
    return read_demand(WLTC_SPEED, config)


def _drive(table: Table, config: SimConfig) -> tuple[Floats, Floats]:
    if len(table.lines) < 2:
        raise table.error(0, "a speed trace needs at least two rows")
    time_s, speed = timeline(table, SPEED, config.control.period_s)
    return time_s, battery_power(config.vehicle, time_s, speed)
