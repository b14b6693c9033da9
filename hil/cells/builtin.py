"""Cells that follow the configuration's own description, with the departures that [plant] asks for."""

import math

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.cell.model import CellModel, SlowResponse
from hil.cells.base import KELVIN, Cells
from hil.config import SimConfig

REFERENCE_K = KELVIN + 25.0


class BuiltInCells(Cells):
    def __init__(
        self, config: SimConfig, soc: Floats, soh: Floats, rc_current_a: Floats, resistance: Floats
    ) -> None:
        """`resistance` is a factor on each cell's r0 and r1."""
        super().__init__(config, soc, soh)
        cell, plant = config.cell, config.plant
        self.rc_current_a = rc_current_a
        self._model = CellModel(cell, len(soc))
        self._slow = SlowResponse(self._model) if cell.has_slow_response else None
        self._ocv_soc, self._ocv_v = np.array(cell.ocv_table).T.copy()
        self._constant = cell.circuit_is_constant and not plant.resistance_activation_k
        self._second_rc_a = np.zeros(len(soc))
        self.age(soc, soh, resistance)

    def age(self, soc: Floats, soh: Floats, resistance: Floats) -> None:
        """Take these in place of the present ones, and keep what past current has left."""
        self.soc, self.soh, self._resistance = soc, soh, resistance
        self._capacity_as = 3600.0 * self.config.cell.per_cell(len(soc))["capacity_ah"] * soh
        self._temperature_c: Floats | None = None
        self._rest()

    def voltage_v(self, current_a: Floats, temperature_c: Floats) -> Floats:
        self._at(temperature_c)
        return self._source_v - self._r1_ohm * self.rc_current_a - self._r0_ohm * current_a

    def heat_w(self, current_a: Floats, temperature_c: Floats) -> Floats:
        self._at(temperature_c)
        heat_w = self._r0_ohm * current_a**2 + self._r1_ohm * self.rc_current_a**2
        if r2_ohm := self.config.plant.r2_ohm:
            heat_w += r2_ohm * self._second_rc_a**2
        return heat_w + np.asarray(self._slow.heat_w) if self._slow else heat_w

    def advance(self, current_a: Floats, temperature_c: Floats, dt_s: float) -> None:
        self._at(temperature_c)
        plant = self.config.plant
        self.soc = self.soc - dt_s / self._capacity_as * current_a
        self.rc_current_a = current_a + np.exp(-dt_s / self._time_constant_s) * (
            self.rc_current_a - current_a
        )
        if plant.r2_ohm:
            decay = math.exp(-dt_s / (plant.r2_ohm * plant.c2_farad))
            self._second_rc_a = current_a + decay * (self._second_rc_a - current_a)
        if self._slow:
            self._slow.advance(current_a, dt_s, self.soc, temperature_c)
        if not self._constant:
            self._temperature_c = None
        self._rest()

    def _rest(self) -> None:
        """Work out the part of the voltage that is neither r0's nor r1's."""
        self._source_v: Floats = np.interp(self.soc, self._ocv_soc, self._ocv_v)
        if r2_ohm := self.config.plant.r2_ohm:
            self._source_v -= r2_ohm * self._second_rc_a
        if self._slow:
            self._source_v += np.asarray(self._slow.offset_v)

    def _at(self, temperature_c: Floats) -> None:
        """Bring the circuit's values up to date."""
        if self._temperature_c is temperature_c or (self._constant and self._temperature_c is not None):
            return
        self._temperature_c = temperature_c
        circuit, activation_k = (
            self._model.circuit(self.soc, temperature_c),
            self.config.plant.resistance_activation_k,
        )
        factor = self._resistance * np.exp(activation_k * (1 / (temperature_c + KELVIN) - 1 / REFERENCE_K))
        self._r0_ohm, self._r1_ohm = circuit.r0_ohm * factor, circuit.r1_ohm * factor
        self._time_constant_s = self._r1_ohm * circuit.c1_farad
