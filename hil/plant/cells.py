"""The true cells of the simulated pack: any model of cells, in a string, with a heat balance."""

import math

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.errors import InputError
from hil.cell_config import BUILT_IN
from hil.cells.base import Cells
from hil.cells.builtin import BuiltInCells
from hil.cells.outside import checked, outside_cells
from hil.config import SimConfig

OTHER_CHEMISTRY_V = 0.25
"""Half-full cells that rest this far from the configured OCV are not what the configuration is for."""
POWER_ROUNDS, POWER_TOLERANCE_A = 8, 1e-7


class TrueCells:
    def __init__(self, config: SimConfig, state: CellStates, rng: np.random.Generator) -> None:
        plant, count = config.plant, config.pack.cells
        values = config.cell.per_cell(count)
        resistance, capacity = rng.uniform(-1, 1, (2, count))
        self._config = config
        self._built_in = plant.cells == BUILT_IN
        self._resistance = 1 + plant.resistance_error * resistance
        self._capacity = 1 + plant.capacity_error * capacity
        if plant.capacity_ah:
            self._capacity *= plant.capacity_ah / values["capacity_ah"]
        self._switch_ohm, self._string_ohm = config.pack.switch_ohm, count * config.pack.switch_ohm
        self._conductance_w_per_k = values["conductance_w_per_k"]
        self._cooling_per_s = values["conductance_w_per_k"] / values["heat_capacity_j_per_k"]
        self._ambient_c = config.pack.ambient_c
        if not self._built_in:
            _refuse_other_chemistry(config)
        self.state = state
        self.cells = self._start(state)

    def set_state(self, state: CellStates) -> None:
        """Cells that are only heated or cooled carry on. Any other change starts them afresh."""
        keys = ("soc", "soh", "rc_current_a")
        if not all(np.array_equal(getattr(state, key), getattr(self.state, key)) for key in keys):
            self.cells = self._start(state)
        self.state = state

    def set_ambient(self, celsius: float) -> None:
        self._ambient_c = celsius

    def voltages(self, engaged: Bools, current_a: float) -> tuple[Floats, float]:
        """Each cell's terminal voltage, and the string's."""
        cell_v = self._given(
            self.cells.voltage_v(_through(engaged, current_a), self.state.temperature_c), "voltage_v"
        )
        return cell_v, float(cell_v @ engaged) - self._string_ohm * current_a

    def heat_w(self, engaged: Bools, current_a: float) -> Floats:
        """What each cell dissipates, without its switch."""
        return self._given(
            self.cells.heat_w(_through(engaged, current_a), self.state.temperature_c), "heat_w"
        )

    def current_for(self, engaged: Bools, power_w: float) -> float:
        """The current that gives `power_w`, or else the most power that the string has."""
        source_v = self.voltages(engaged, 0.0)[1]
        if source_v <= 0 or not power_w:
            return 0.0
        current_a = math.copysign(max(abs(power_w) / source_v, 1e-3), power_w)
        for _ in range(1 if self._built_in else POWER_ROUNDS):  # only the built-in cells are linear
            ohm = (source_v - self.voltages(engaged, current_a)[1]) / current_a
            discriminant = source_v**2 - 4 * ohm * power_w
            before_a = current_a
            if discriminant > 0:
                current_a = 2 * power_w / (source_v + math.sqrt(discriminant))
            else:
                current_a = source_v / (2 * ohm)
            if abs(current_a - before_a) < POWER_TOLERANCE_A:
                break
        return current_a

    def advance(self, engaged: Bools, current_a: float, dt_s: float) -> None:
        cells, state = self.cells, self.state
        heat_w = self.heat_w(engaged, current_a) + self._switch_ohm * current_a**2
        settling_c = self._ambient_c + heat_w / self._conductance_w_per_k
        cells.advance(_through(engaged, current_a), state.temperature_c, dt_s)
        self.state = CellStates(
            self._given(cells.soc, "soc"),
            state.soh,
            cells.rc_current_a if isinstance(cells, BuiltInCells) else state.rc_current_a,
            settling_c + np.exp(-dt_s * self._cooling_per_s) * (state.temperature_c - settling_c),
        )

    def _start(self, state: CellStates) -> Cells:
        soh = state.soh * self._capacity
        if self._built_in:
            return BuiltInCells(self._config, state.soc, soh, state.rc_current_a, self._resistance)
        return outside_cells(self._config, state.soc, soh)

    def _given(self, values: Floats, source: str) -> Floats:
        return values if self._built_in else checked(values, self.cells, source)


def _through(engaged: Bools, current_a: float) -> Floats:
    return np.where(engaged, current_a, 0.0)


def _refuse_other_chemistry(config: SimConfig) -> None:
    ones = np.ones(config.pack.cells)
    cells = outside_cells(config, ones / 2, ones)
    resting_v = checked(cells.voltage_v(0 * ones, 25 * ones), cells, "voltage_v").mean()
    configured_v = np.interp(0.5, *np.array(config.cell.ocv_table).T)
    if abs(resting_v - configured_v) > OTHER_CHEMISTRY_V:
        raise InputError(
            f"plant.cells: half full, {config.plant.cells} rests at {resting_v:.2f} V, but cell.ocv_table "
            f"says {configured_v:.2f} V; describe the same kind of cell, as with `packrank init --cell`"
        )
