"""Charge counting, corrected by voltage only as far as the voltage can tell.

A voltage with its error band allows a range of SOC. On LFP's plateau that range is tens of points wide, and
an estimate inside it is left alone, so hysteresis or a wrong resistance cannot drag it away over the hours.
Near empty and full the range is narrow, and the estimate is drawn to its middle.

Under load most of the band is doubt about resistance. The plateau, which says nothing of SOC, is just the
place to measure that, so a hard discharge reaches the steep end with the band already narrowed.
"""

import math
from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.config import PackConfig
from firmware_bridge.config.bms import Estimator

NARROW = 0.05
"""The width of SOC range below which the voltage starts to count for more than the charge."""
SOC_DOUBT = 0.1
"""How wrong an estimate is taken to be at worst. It also caps the correction from one wild reading."""
RESISTANCE_DRIFT = 0.1
"""How much doubt about resistance returns over a whole discharge, as it changes with SOC and heat."""


class Evidence(NamedTuple):
    """One voltage reading, and the load under which it was taken."""

    voltage_v: float
    ohmic_v: float
    polarisation_v: float
    """The two drops below the open-circuit voltage, by the configured resistances."""
    doubt_v: float = 0.0
    """For not knowing exactly which load that was."""


class SocFilter:
    """`soc` is NaN for a cell until it is set, or the cell's first voltage comes."""

    def __init__(self, config: PackConfig, settings: Estimator, soc: Floats) -> None:
        cells = config.pack.cells
        self.soc = soc.copy()
        self._settings = settings
        self._capacity_as = 3600.0 * np.full(cells, config.cell.capacity_ah)
        self._table_soc, self._table_v = np.array(config.cell.ocv_table).T.copy()
        self._corrected_s = np.full(cells, np.nan)
        self._resistance_factor = np.ones(cells)
        self._resistance_doubt = np.full(cells, settings.resistance_error)

    def count(self, charge_as: Floats, soh: Floats) -> None:
        """Take out the charge that each cell gave."""
        fall = charge_as / (self._capacity_as * soh)
        self.soc = np.clip(self.soc - fall, 0.0, 1.0)
        self._resistance_doubt += RESISTANCE_DRIFT * np.abs(fall)

    def correct(self, cell: int, evidence: Evidence, now_s: float) -> None:
        elapsed_s = now_s - self._corrected_s[cell]
        self._corrected_s[cell] = now_s
        # However long the gap before it, one sample is only one sample.
        gain = min(elapsed_s / self._settings.time_constant_s, 0.25) if elapsed_s > 0 else 0.0
        lowest, middle, highest = self._allowed_soc(cell, evidence)
        soc = float(self.soc[cell])
        if math.isnan(soc):
            self.soc[cell] = middle
            return
        allowed = min(max(soc, lowest), highest)
        trust = max(0.0, 1.0 - (highest - lowest) / NARROW)
        error = allowed - soc + trust * (middle - allowed)
        self.soc[cell] = soc + gain * min(max(error, -SOC_DOUBT), SOC_DOUBT)
        self._measure_resistance(cell, evidence, gain)

    def _allowed_soc(self, cell: int, evidence: Evidence) -> list[float]:
        voltage_v, ohmic_v, polarisation_v, doubt_v = evidence
        open_circuit_v = voltage_v + self._resistance_factor[cell] * (ohmic_v + polarisation_v)
        self._resistance_doubt[cell] = min(self._resistance_doubt[cell], self._settings.resistance_error)
        error_v = self._settings.voltage_error_v + doubt_v
        error_v += self._resistance_doubt[cell] * (abs(ohmic_v) + abs(polarisation_v))
        band_v = (open_circuit_v - error_v, open_circuit_v, open_circuit_v + error_v)
        socs: list[float] = np.interp(band_v, self._table_v, self._table_soc).tolist()
        return socs

    def _measure_resistance(self, cell: int, evidence: Evidence, gain: float) -> None:
        """Move towards this reading's resistance if it is surer than the one held."""
        soc, drop_v = self.soc[cell], evidence.ohmic_v + evidence.polarisation_v
        low_v, high_v = np.interp((soc - SOC_DOUBT, soc + SOC_DOUBT), self._table_soc, self._table_v).tolist()
        error_v = self._settings.voltage_error_v + evidence.doubt_v + (high_v - low_v) / 2
        if error_v >= self._resistance_doubt[cell] * abs(drop_v):
            return
        factor, doubt = ((low_v + high_v) / 2 - evidence.voltage_v) / drop_v, error_v / abs(drop_v)
        if abs(factor - 1) <= self._settings.resistance_error + doubt:
            self._resistance_factor[cell] += gain * (factor - self._resistance_factor[cell])
            self._resistance_doubt[cell] += gain * (doubt - self._resistance_doubt[cell])
