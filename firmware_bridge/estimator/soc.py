"""Charge counting, corrected by voltage only as far as the voltage can tell.

A voltage with its error band allows a range of SOC. On LFP's plateau that range is tens of points wide, and
an estimate inside it is left alone, so hysteresis or a wrong resistance cannot drag it away over the hours.
Near empty and full the range is narrow, and the estimate is drawn to its middle.
"""

import math

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.config import PackConfig

NARROW = 0.05
"""The width of SOC range below which the voltage starts to count for more than the charge."""
LARGEST_ERROR = 0.1
"""Caps the rate of correction, so that one wild reading does little harm."""


class SocFilter:
    """`soc` is NaN for a cell until it is set, or the cell's first voltage comes."""

    def __init__(self, config: PackConfig, time_constant_s: float, soc: Floats) -> None:
        self.soc = soc.copy()
        self._time_constant_s = time_constant_s
        self._capacity_as = 3600.0 * np.full(config.pack.cells, config.cell.capacity_ah)
        self._table_soc, table_v = np.array(config.cell.ocv_table).T
        self._table_v = np.maximum.accumulate(table_v)
        self._corrected_s = np.full(config.pack.cells, np.nan)

    def count(self, charge_as: Floats, soh: Floats) -> None:
        """Take out the charge that each cell gave."""
        self.soc = np.clip(self.soc - charge_as / (self._capacity_as * soh), 0.0, 1.0)

    def correct(self, cell: int, open_circuit_v: float, error_v: float, now_s: float) -> None:
        """Learn that the cell's open-circuit voltage is within `error_v` of `open_circuit_v`."""
        band_v = (open_circuit_v - error_v, open_circuit_v, open_circuit_v + error_v)
        lowest, middle, highest = np.interp(band_v, self._table_v, self._table_soc).tolist()
        elapsed_s = now_s - self._corrected_s[cell]
        self._corrected_s[cell] = now_s
        soc = self.soc[cell]
        if math.isnan(soc):
            self.soc[cell] = middle
        elif elapsed_s > 0:
            allowed = min(max(soc, lowest), highest)
            trust = max(0.0, 1.0 - (highest - lowest) / NARROW)
            error = allowed - soc + trust * (middle - allowed)
            # However long the gap before it, one sample is only one sample.
            gain = min(elapsed_s / self._time_constant_s, 0.25)
            self.soc[cell] = soc + gain * min(max(error, -LARGEST_ERROR), LARGEST_ERROR)
