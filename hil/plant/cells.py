"""The true cells of the simulated pack: any model of cells, in a string, with a heat balance."""

import math
from dataclasses import replace

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.errors import InputError
from hil.cell_config import BUILT_IN, OTHER_CHEMISTRY_V
from hil.cells.base import Cells
from hil.cells.builtin import BuiltInCells
from hil.cells.circuits import Circuits
from hil.cells.outside import checked, outside_cells
from hil.config import SimConfig
from hil.plant.balance import Balance
from hil.plant.operation import Operation

MONTH_S = 365.25 * 86400 / 12
POWER_ROUNDS, POWER_TOLERANCE_A = 8, 1e-7


class TrueCells:
    state: CellStates
    true_soh: Floats
    cells: Cells
    _circuits: Circuits | None = None
    """Those of `cells`, if they are built in."""

    def __init__(self, config: SimConfig, state: CellStates, rng: np.random.Generator) -> None:
        plant, count = config.plant, config.pack.cells
        self.described_ah = described_ah = config.cell.per_cell(count)["capacity_ah"]
        if plant.cell:
            config = config.model_copy(update={"cell": plant.cell})
        values = config.cell.per_cell(count)
        resistance, capacity = rng.uniform(-1, 1, (2, count))
        self._config = config
        self._built_in = plant.cells == BUILT_IN
        self._resistance = 1 + plant.resistance_error * resistance
        self._capacity = 1 + plant.capacity_error * capacity
        if plant.capacity_ah:
            self._capacity *= plant.capacity_ah / values["capacity_ah"]
        self._size = self._capacity * values["capacity_ah"] / described_ah
        self._described_ohm = values["r0_ohm"] + values["r1_ohm"]
        self._joint_ohm = np.full(count, plant.joint_ohm)
        self._leak_a = np.full(count, plant.self_discharge_per_month or 0.0) * 3600 * described_ah / MONTH_S
        self._balance = Balance(
            config.pack.switch_ohm, values["conductance_w_per_k"], values["heat_capacity_j_per_k"]
        )
        self.set_ambient(config.pack.ambient_c)
        if not self._built_in:
            _refuse_other_chemistry(config)
        self.aged_resistance = np.ones(count)
        self._take(state)
        self._start()

    def age(self, soh: Floats, resistance: Floats, soc: Floats | None) -> None:
        """Cells from outside start afresh, at rest, and the growth of their resistance is put in series."""
        state, self.aged_resistance = self.state, resistance.copy()
        self._take(replace(state, soh=soh, soc=state.soc if soc is None else soc))
        if isinstance(self.cells, BuiltInCells):
            self.cells.age(self.state.soc, soh * self._capacity, resistance * self._resistance)
            self._balance.settle(self.cells.circuits)
        else:
            self._start()

    def set_state(self, state: CellStates) -> None:
        """Cells that are only heated or cooled carry on. Any other change starts them afresh."""
        keys = ("soc", "soh", "rc_current_a")
        same = all(np.array_equal(getattr(state, key), getattr(self.state, key)) for key in keys)
        self._take(state)
        if not same:
            self._start()
        elif self._circuits:
            self._balance.settle(self._circuits)

    def set_ambient(self, celsius: Floats | float) -> None:
        self._balance.set_ambient(celsius)
        self.warmest_air_c = float(np.max(celsius))

    def operation(self, engaged: Bools, contactor_closed: bool, current_a: float) -> Operation:
        if self._circuits:
            values = self._balance.operate(self._circuits, engaged, current_a)
        else:
            asked = self._ask("voltage_v", engaged, current_a), self._ask("heat_w", engaged, current_a)
            values = self._balance.in_series(*asked, engaged, current_a)
        return Operation(engaged, contactor_closed, current_a, *values)

    def voltages(self, engaged: Bools, current_a: float) -> tuple[Floats, float]:
        """Each cell's terminal voltage, and the string's."""
        if self._circuits:
            cell_v, string_v, *_ = self._balance.operate(self._circuits, engaged, current_a)
        else:
            cell_v = self._ask("voltage_v", engaged, current_a)
            cell_v, string_v, *_ = self._balance.in_series(cell_v, 0 * cell_v, engaged, current_a)
        return cell_v, string_v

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
        cells, state, balance = self.cells, self.state, self._balance
        if self._circuits:
            soc, rc_current_a, after_c = balance.advance(self._circuits, engaged, current_a, dt_s)
        else:
            after_c = balance.warmed(self._ask("heat_w", engaged, current_a), engaged, current_a, dt_s)
            cells.advance(balance.currents(state.soc, engaged, current_a), state.temperature_c, dt_s)
            soc, rc_current_a = checked(cells.soc, cells, "soc"), state.rc_current_a
        self.state = CellStates(soc, state.soh, rc_current_a, after_c)

    def _ask(self, method: str, engaged: Bools, current_a: float) -> Floats:
        """What a model from outside gives."""
        given = getattr(self.cells, method)(np.where(engaged, current_a, 0.0), self.state.temperature_c)
        return checked(given, self.cells, method)

    def _take(self, state: CellStates) -> None:
        each = (state.soc, state.soh, state.rc_current_a, state.temperature_c)
        self.state = CellStates(*(np.full(self._size.shape, values, float) for values in each))
        self.true_soh = self.state.soh * self._size
        grown_ohm = 0.0 if self._built_in else (self.aged_resistance - 1) * self._described_ohm
        self._balance.set_cells(
            self.state.temperature_c, self._joint_ohm + grown_ohm, self._leak_a * self.true_soh
        )

    def _start(self) -> None:
        state, soh = self.state, self.state.soh * self._capacity
        if self._built_in:
            resistance = self._resistance * self.aged_resistance
            self.cells = BuiltInCells(self._config, state.soc, soh, state.rc_current_a, resistance)
            self._circuits = self.cells.circuits
            self._balance.settle(self._circuits)
        else:
            self.cells = outside_cells(self._config, state.soc, soh)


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
