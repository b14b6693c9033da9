"""The estimator of a whole string."""

import numpy as np

from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.cell.model import CellModel, SlowResponse
from firmware_bridge.config.cell import Cell
from firmware_bridge.config.estimator import Estimator


class StringEstimator:
    """Each cell's SOC, capacity and resistance. `soc` is NaN until it is given or a first voltage comes."""

    def __init__(self, cell: Cell, cells: int, settings: Estimator | None = None) -> None:
        settings = settings or Estimator()
        self._model = CellModel(cell, cells)
        self._slow = SlowResponse(self._model)
        self._ocv_soc, self._ocv_v = np.array(cell.ocv_table).T.copy()
        self._rc_a, self._temperature_c = np.zeros(cells), np.full(cells, 25.0)
        self._elapsed_s = np.zeros(cells)
        self.soc = np.full(
            cells, np.nan if settings.initial_soc is None else settings.initial_soc, dtype=float
        )
        self.soc_sigma = np.full(cells, settings.initial_soc_sigma)
        self.soh = np.full(cells, settings.soh, dtype=float)
        self.soh_sigma = np.full(cells, settings.soh_sigma)
        self.resistance = np.ones(cells)
        self.current_offset_a = 0.0

    def advance(self, dt_s: float, current_a: float, engaged: Bools, temperature_c: Floats) -> None:
        """The measured `current_a` has flowed through the `engaged` cells for `dt_s`."""
        values, cell_a = self._model.values, engaged * current_a
        self._temperature_c = np.where(np.isnan(temperature_c), self._temperature_c, temperature_c)
        self.soc = np.clip(self.soc - cell_a * dt_s / (3600 * values["capacity_ah"] * self.soh), 0, 1)
        self._rc_a += np.expm1(-dt_s / (values["r1_ohm"] * values["c1_farad"])) * (self._rc_a - cell_a)
        self._slow.advance(cell_a, dt_s, np.nan_to_num(self.soc, nan=0.5), self._temperature_c)
        self._elapsed_s += dt_s

    def drop_v(self, current_a: float, engaged: Bools) -> Floats:
        """How far each cell would now read below its open-circuit voltage under this load."""
        circuit = self._model.circuit(np.nan_to_num(self.soc, nan=0.5), self._temperature_c)
        return circuit.r0_ohm * engaged * current_a + circuit.r1_ohm * self._rc_a - self._slow.offset_v

    def correct(
        self, voltage_v: Floats, current_a: float, engaged: Bools, doubt_v: Floats | None = None
    ) -> None:
        """Learn from voltages (NaN for none) that hold now, under this load, to within `doubt_v`."""
        open_v, drop_v = voltage_v + self.drop_v(current_a, engaged), self.drop_v(current_a, engaged)
        band_v = 0.015 + 0.3 * np.abs(drop_v) + (0.0 if doubt_v is None else doubt_v)
        low, middle, high = (np.interp(open_v + k * band_v, self._ocv_v, self._ocv_soc) for k in (-1, 0, 1))
        read = ~np.isnan(voltage_v)
        moved = self.soc + np.minimum(self._elapsed_s / 10, 0.25) * (np.clip(self.soc, low, high) - self.soc)
        self.soc = np.where(read, np.where(np.isnan(self.soc), middle, moved), self.soc)
        self._elapsed_s[read] = 0.0

    def set_soh(self, soh: Floats) -> None:
        """Take capacities that are known from elsewhere; NaN leaves a cell's to be learned."""
        self.soh = np.where(np.isnan(soh), self.soh, soh)

    def step(
        self, dt_s: float, voltage_v: Floats, temperature_c: Floats, current_a: float, engaged: Bools
    ) -> None:
        """For readings taken together, at the end of `dt_s` under one load."""
        self.advance(dt_s, current_a, engaged, temperature_c)
        self.correct(voltage_v, current_a, engaged)
