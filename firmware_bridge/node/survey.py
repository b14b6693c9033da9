# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""One pass over the cells' readings, which finds all that the trips need to know of them."""

import math
from typing import NamedTuple

import numpy as np

from firmware_bridge.compiled.native import Bool, ConstDoubles, Int
from firmware_bridge.node.drivers import Measurements
from firmware_bridge.node.settings import Settings


class Survey(NamedTuple):
    """Sets of cells are integers, one bit a cell. A reading that is missing or absurd is passed over."""

    no_voltage: int
    no_temperature: int
    runaway: int
    lowest_v: float
    """This and the rest are of the engaged cells."""
    highest_v: float
    mean_v: float
    coldest_c: float
    hottest_c: float


def survey(settings: Settings, measured: Measurements, engaged: int) -> Survey:
    voltage_v: ConstDoubles = np.ascontiguousarray(measured.voltage_v, float)
    temperature_c: ConstDoubles = np.ascontiguousarray(measured.temperature_c, float)
    cells: Int = settings.cells
    if len(voltage_v) != cells or len(temperature_c) != cells:
        raise ValueError(f"the drivers must give a voltage and a temperature for each of {cells} cells")
    least_v: float = settings.plausible_cell_voltage_v[0]
    most_v: float = settings.plausible_cell_voltage_v[1]
    least_c: float = settings.plausible_temperature_c[0]
    most_c: float = settings.plausible_temperature_c[1]
    runaway_c: float = settings.runaway_c
    lowest_v: float = math.inf
    highest_v: float = -math.inf
    coldest_c: float = math.inf
    hottest_c: float = -math.inf
    total_v: float = 0.0
    counted: Int = 0
    no_voltage = no_temperature = runaway = 0
    bit: int = 1
    cell: Int
    for cell in range(cells):
        volts: float = voltage_v[cell]
        celsius: float = temperature_c[cell]
        in_string: Bool = engaged & bit != 0
        if not least_v <= volts <= most_v:
            no_voltage |= bit
        elif in_string:
            lowest_v, highest_v = min(lowest_v, volts), max(highest_v, volts)
            total_v, counted = total_v + volts, counted + 1
        if not least_c <= celsius <= most_c:
            no_temperature |= bit
        else:
            if celsius > runaway_c:
                runaway |= bit
            if in_string:
                coldest_c, hottest_c = min(coldest_c, celsius), max(hottest_c, celsius)
        bit <<= 1
    mean_v = total_v / max(counted, 1)
    return Survey(no_voltage, no_temperature, runaway, lowest_v, highest_v, mean_v, coldest_c, hottest_c)
