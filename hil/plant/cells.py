"""The true cells: the controller's model, with the departures that [plant] asks for."""

import math
from dataclasses import replace

import numpy as np

from controller.mpc.model import CellStates, PackModel
from firmware_bridge.arrays import Bools, Floats
from hil.config import SimConfig

KELVIN = 273.15
REFERENCE_K = KELVIN + 25.0
"""Where the configured resistances hold."""


class TrueCells:
    def __init__(self, config: SimConfig, state: CellStates, rng: np.random.Generator) -> None:
        self._plant = config.plant
        nominal = PackModel.from_config(config)
        resistance, capacity = rng.uniform(-1, 1, (2, nominal.cells))
        resistance_factor = 1 + self._plant.resistance_error * resistance
        self._at_reference = replace(
            nominal,
            r0_ohm=nominal.r0_ohm * resistance_factor,
            r1_ohm=nominal.r1_ohm * resistance_factor,
            capacity_ah=nominal.capacity_ah * (1 + self._plant.capacity_error * capacity),
        )
        self._second_rc_a = np.zeros(nominal.cells)
        self.state = state
        self.model = self._at_temperature()

    def set_state(self, state: CellStates) -> None:
        self.state = state
        self.model = self._at_temperature()

    def voltages(self, engaged: Bools, current_a: float) -> tuple[Floats, float]:
        """Each cell's terminal voltage, and the string's."""
        cell_v = (
            self.model.cell_voltages(self.state, engaged, current_a) - self._plant.r2_ohm * self._second_rc_a
        )
        return cell_v, self.model.pack_voltage(cell_v, engaged, current_a)

    def current_for(self, engaged: Bools, power_w: float) -> float:
        """The current that gives `power_w`, or else the most power that the string has."""
        source_v = self.voltages(engaged, 0.0)[1]
        if source_v <= 0:
            return 0.0
        ohm = float(self.model.r0_ohm @ engaged) + self.model.cells * self.model.switch_ohm
        discriminant = source_v**2 - 4 * ohm * power_w
        return (
            2 * power_w / (source_v + math.sqrt(discriminant)) if discriminant > 0 else source_v / (2 * ohm)
        )

    def advance(self, engaged: Bools, current_a: float, dt_s: float) -> None:
        state = self.model.advance(self.state, engaged, current_a, dt_s)
        if r2_ohm := self._plant.r2_ohm:
            kelvin_per_w = (1 - self.model.thermal_decay(dt_s)) / self.model.conductance_w_per_k
            rise_k = kelvin_per_w * r2_ohm * self._second_rc_a**2
            state = replace(state, temperature_c=state.temperature_c + rise_k)
            cell_a, decay = engaged * current_a, math.exp(-dt_s / (r2_ohm * self._plant.c2_farad))
            self._second_rc_a = cell_a + decay * (self._second_rc_a - cell_a)
        self.set_state(state)

    def _at_temperature(self) -> PackModel:
        model, activation_k = self._at_reference, self._plant.resistance_activation_k
        if not activation_k:
            return model
        arrhenius = np.exp(activation_k * (1 / (self.state.temperature_c + KELVIN) - 1 / REFERENCE_K))
        return replace(model, r0_ohm=model.r0_ohm * arrhenius, r1_ohm=model.r1_ohm * arrhenius)
