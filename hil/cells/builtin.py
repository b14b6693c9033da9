"""Cells that follow the configuration's own description, with the departures that [plant] asks for."""

import numpy as np

from firmware_bridge.arrays import Floats
from hil.cells.base import Cells
from hil.cells.circuits import Circuits
from hil.config import SimConfig


class BuiltInCells(Cells):
    """A user's class may wrap this one. The plant itself goes straight to its `circuits`."""

    def __init__(
        self, config: SimConfig, soc: Floats, soh: Floats, rc_current_a: Floats, resistance: Floats
    ) -> None:
        """`resistance` is a factor on each cell's r0 and r1."""
        plant, rc_current_a = config.plant, np.full(len(soc), rc_current_a, float)
        self.circuits = Circuits(
            config.cell, rc_current_a, plant.resistance_activation_k, plant.r2_ohm, plant.c2_farad
        )
        super().__init__(config, soc, soh)
        self.circuits.set_health(soh, resistance)

    @property
    def soc(self) -> Floats:
        return self.circuits.get_soc()

    @soc.setter
    def soc(self, soc: Floats) -> None:
        self.circuits.set_soc(soc)

    def age(self, soc: Floats, soh: Floats, resistance: Floats) -> None:
        """Take these in place of the present ones, and keep what past current has left."""
        self.soc, self.soh = soc, soh
        self.circuits.set_health(soh, resistance)

    def voltage_v(self, current_a: Floats, temperature_c: Floats) -> Floats:
        volts: Floats = self.circuits.voltages_and_heat(self._each(current_a), self._each(temperature_c))[0]
        return volts

    def heat_w(self, current_a: Floats, temperature_c: Floats) -> Floats:
        watts: Floats = self.circuits.voltages_and_heat(self._each(current_a), self._each(temperature_c))[1]
        return watts

    def advance(self, current_a: Floats, temperature_c: Floats, dt_s: float) -> None:
        self.circuits.advance(self._each(current_a), self._each(temperature_c), dt_s)

    def _each(self, values: Floats) -> Floats:
        return np.full(len(self.soh), values, float)
