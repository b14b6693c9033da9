"""Cells that follow the configuration's own description, with the departures that [plant] asks for."""

import math

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.cell.model import CellModel, SlowResponse
from hil.cells.base import KELVIN, Cells
from hil.cells.loops import Circuits
from hil.config import SimConfig

REFERENCE_K = KELVIN + 25.0


class BuiltInCells(Cells):
    def __init__(
        self, config: SimConfig, soc: Floats, soh: Floats, rc_current_a: Floats, resistance: Floats
    ) -> None:
        """`resistance` is a factor on each cell's r0 and r1."""
        super().__init__(config, soc, soh)
        cell, count = config.cell, len(soc)
        self._layout = (count,), (8,), np.dtype(float)
        self._rc_current_a = np.full(count, rc_current_a, float)
        self._model, self._described = CellModel(cell, count), cell.per_cell(count)
        self._slow = SlowResponse(self._model) if cell.has_slow_response else None
        ocv_soc, ocv_v = np.array(cell.ocv_table).T.copy()
        self._constant = cell.circuit_is_constant
        self._activation_k, self._r2_ohm = config.plant.resistance_activation_k, config.plant.r2_ohm
        self._second_rc_a = np.zeros(count)
        self._circuits = Circuits(ocv_soc, ocv_v, self._rc_current_a)
        self.age(soc, soh, resistance)

    @property
    def rc_current_a(self) -> Floats:
        return self._rc_current_a.copy()

    def age(self, soc: Floats, soh: Floats, resistance: Floats) -> None:
        """Take these in place of the present ones, and keep what past current has left."""
        self.soc, self.soh = self._each(soc), soh
        self._factor = self._resistance = self._each(resistance)
        self._capacity_as = 3600.0 * self._described["capacity_ah"] * soh
        self._circuits.resize(self._capacity_as, self._factor)
        self._temperature_c: Floats | None = None
        """That for which `_circuits` is settled, if any."""
        self._decay_s = math.nan

    def voltage_v(self, current_a: Floats, temperature_c: Floats) -> Floats:
        if temperature_c is not self._temperature_c:
            self._settle(temperature_c)
        return self._circuits.voltage_v(self._each(current_a))

    def heat_w(self, current_a: Floats, temperature_c: Floats) -> Floats:
        if temperature_c is not self._temperature_c:
            self._settle(temperature_c)
        return self._circuits.heat_w(self._each(current_a))

    def advance(self, current_a: Floats, temperature_c: Floats, dt_s: float) -> None:
        current_a = self._each(current_a)
        if self._activation_k and temperature_c is not self._temperature_c:
            self._settle(temperature_c)
        if dt_s != self._decay_s or self._activation_k:
            time_constant_s = self._described["r1_ohm"] * self._factor * self._described["c1_farad"]
            self._decay_s = dt_s
            self._circuits.set_decay(np.exp(-dt_s / time_constant_s))
        self.soc = self._circuits.advance(self._each(self.soc), current_a, dt_s)
        if self._r2_ohm:
            decay = math.exp(-dt_s / (self._r2_ohm * self.config.plant.c2_farad))
            self._second_rc_a = current_a + decay * (self._second_rc_a - current_a)
        if self._slow:
            self._slow.advance(current_a, dt_s, self.soc, temperature_c)
        self._temperature_c = None

    def _settle(self, temperature_c: Floats) -> None:
        """Bring the circuit's values up to date."""
        self._temperature_c, circuits, soc = temperature_c, self._circuits, self._each(self.soc)
        if self._constant:
            r0_ohm, r1_ohm = self._described["r0_ohm"], self._described["r1_ohm"]
        else:
            r0_ohm, r1_ohm, _ = self._model.circuit(soc, temperature_c)
        if self._activation_k:
            coldness = 1 / (temperature_c + KELVIN) - 1 / REFERENCE_K
            self._factor = self._resistance * np.exp(self._activation_k * coldness)
            circuits.resize(self._capacity_as, self._factor)
        circuits.settle(soc, r0_ohm, r1_ohm)
        if self._r2_ohm:
            circuits.add(-self._r2_ohm * self._second_rc_a, self._r2_ohm * self._second_rc_a**2)
        if self._slow:
            circuits.add(self._slow.offset_v, self._slow.heat_w)

    def _each(self, values: Floats) -> Floats:
        """Users' classes wrap this one, and the compiled loops check no length."""
        if type(values) is np.ndarray and (values.shape, values.strides, values.dtype) == self._layout:
            return values
        return np.full(self.soh.shape, values, float)
