"""Described cells in series, with noisy sensors and an estimator on them."""

import numpy as np

from firmware_bridge.cell.model import CellModel, SlowResponse
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.estimator.string import StringEstimator

NOISE_V = 0.001


class Bench:
    def __init__(self, cell, soc, soh, settings=None, *, resistance=1.0, offset_a=0.0, period_s=5.0):
        cells = len(soh)
        self.cell, self.soc, self.soh = cell, np.full(cells, soc), np.array(soh)
        self.estimator = StringEstimator(cell, cells, settings or Estimator(initial_soc=soc))
        self.worst_sigmas = 0.0
        """The largest error so far, less one point."""
        self._resistance, self._offset_a, self._period_s = resistance, offset_a, period_s
        self._model, self._ocv = CellModel(cell, cells), np.array(cell.ocv_table).T.copy()
        self._slow, self._rc_a = SlowResponse(self._model), np.zeros(cells)
        self._rng = np.random.default_rng(0)

    def hold(self, c_rate, seconds, engaged=True, error_v=0.0):
        for _ in range(round(seconds / self._period_s)):
            self._step(c_rate, np.full(len(self.soc), engaged), error_v)

    def sweep(self, c_rate, to_soc):
        """Take every cell there, bypassing the one that is furthest on, and then rest."""
        while (left := np.sign(c_rate) * (self.soc - to_soc)).max() > 0:
            self._step(c_rate, (left > 0) & (left > left.max() - 0.02), 0.0)
        self.hold(0.0, 1200)

    def _step(self, c_rate, engaged, error_v):
        current_a, dt_s, celsius = (
            c_rate * self.cell.capacity_ah,
            self._period_s,
            np.full(len(self.soc), 25.0),
        )
        cell_a = engaged * current_a
        self.soc = self.soc - cell_a * dt_s / (3600 * self.cell.capacity_ah * self.soh)
        self._slow.advance(cell_a, dt_s, self.soc, celsius)
        r0_ohm, r1_ohm, c1_farad = self._model.circuit(self.soc, celsius)
        self._rc_a -= (cell_a - self._rc_a) * np.expm1(-dt_s / (r1_ohm * c1_farad))
        drop_v = self._resistance * (r0_ohm * cell_a + r1_ohm * self._rc_a)
        voltage_v = np.interp(self.soc, *self._ocv) + self._slow.offset_v - drop_v
        voltage_v += error_v + self._rng.normal(0, NOISE_V, len(cell_a))
        self.estimator.step(dt_s, voltage_v, celsius, current_a + self._offset_a, engaged)
        sigmas = (np.abs(self.estimator.soc - self.soc.clip(0, 1)) - 0.01) / self.estimator.soc_sigma
        self.worst_sigmas = max(self.worst_sigmas, sigmas.max())
