# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""The simulated string's loops over its cells. NumPy would take ten times as long over so few values."""

from typing import Any

import cython
import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.cell.model import follow
from firmware_bridge.compiled.native import ConstDoubles, ConstFlags, Doubles, Int, floor
from hil.cells.circuits import Circuits

BEYOND_ALL = cython.declare(cython.double, 1e300)


@cython.final
@cython.cclass
class Balance:
    """What surrounds any model of cells: switches, joints, leaks, and each cell's heat balance.

    Built-in cells go through `operate` and `advance`. For others, the caller asks the model itself.
    """

    cells: Int
    switch_ohm: float
    conductance_w_per_k: Doubles
    cooling_per_s: Doubles
    ambient_c: Doubles
    series_ohm: Doubles
    leak_a: Doubles
    temperature_c: Doubles
    cell_a: Doubles
    heat_w: Doubles

    def __init__(self, switch_ohm: float, conductance_w_per_k: Floats, heat_capacity_j_per_k: Floats) -> None:
        self.cells, self.switch_ohm = len(conductance_w_per_k), switch_ohm
        self.conductance_w_per_k = conductance_w_per_k
        self.cooling_per_s = conductance_w_per_k / heat_capacity_j_per_k
        self.ambient_c, self.series_ohm, self.leak_a = np.zeros((3, self.cells))
        self.temperature_c, self.cell_a, self.heat_w = np.zeros((3, self.cells))

    def set_ambient(self, celsius: Any) -> None:
        self.ambient_c = np.full(self.cells, celsius, float)

    def set_cells(self, temperature_c: Floats, series_ohm: Floats, leak_a: Floats) -> None:
        self.temperature_c = np.full(self.cells, temperature_c, float)
        self.series_ohm = np.full(self.cells, series_ohm, float)
        self.leak_a = np.full(self.cells, leak_a, float)

    def operate(self, circuits: Circuits, engaged: ConstFlags, current_a: float) -> Any:
        """As `in_series`, for cells that have been settled since they last changed."""
        self.require(len(engaged))
        result = np.empty(self.cells)
        cell_v: Doubles = result
        i: Int
        for i in range(self.cells):
            cell_v[i] = circuits.rest_v[i] - circuits.ohm[i] * (current_a if engaged[i] else 0.0)
        self.take_heat(circuits, engaged, current_a)
        return self.summed(result, cell_v, engaged, current_a)

    def settle(self, circuits: Circuits) -> None:
        self.require(circuits.model.cells)
        circuits.settle(self.temperature_c)

    def advance(self, circuits: Circuits, engaged: ConstFlags, current_a: float, dt_s: float) -> Any:
        """Return each cell's SOC, RC current and temperature after `dt_s`, and leave the cells settled."""
        self.require(len(engaged))
        self.take_heat(circuits, engaged, current_a)
        self.load(circuits.soc, engaged, current_a)
        circuits.advance(self.cell_a, self.temperature_c, dt_s)
        self.warm(engaged, current_a, dt_s)
        circuits.settle(self.temperature_c)
        return _array_of(circuits.soc), _array_of(circuits.rc_a), _array_of(self.temperature_c)

    def in_series(self, cell_v: Floats, heat_w: Floats, engaged: ConstFlags, current_a: float) -> Any:
        """From the model's own voltages and heat: the cells' voltages at their sense wires, the string's,
        all the cells' heat, and the lowest and the highest voltage of an engaged cell."""
        self.require(len(engaged))
        self.heat_w, result = np.full(self.cells, heat_w, float), np.full(self.cells, cell_v, float)
        return self.summed(result, result, engaged, current_a)

    def currents(self, soc: ConstDoubles, engaged: ConstFlags, current_a: float) -> Any:
        """What each cell gives, to the string and to its own leak."""
        self.require(len(engaged))
        self.require(len(soc))
        self.load(soc, engaged, current_a)
        return _array_of(self.cell_a)

    def warmed(self, heat_w: Floats, engaged: ConstFlags, current_a: float, dt_s: float) -> Any:
        """Each cell's temperature after `dt_s` of the model's own heat."""
        self.require(len(engaged))
        self.heat_w = np.full(self.cells, heat_w, float)
        self.warm(engaged, current_a, dt_s)
        return _array_of(self.temperature_c)

    @cython.cfunc
    def require(self, values: Int) -> cython.void:
        if values != self.cells:
            raise ValueError(f"{values} values for {self.cells} cells")

    @cython.cfunc
    def take_heat(self, circuits: Circuits, engaged: ConstFlags, current_a: float) -> cython.void:
        i: Int
        for i in range(self.cells):
            self.heat_w[i] = (
                circuits.ohm[i] * (current_a * current_a if engaged[i] else 0.0) + circuits.rest_w[i]
            )

    @cython.cfunc
    def load(self, soc: ConstDoubles, engaged: ConstFlags, current_a: float) -> cython.void:
        i: Int
        for i in range(self.cells):
            self.cell_a[i] = (current_a if engaged[i] else 0.0) + (self.leak_a[i] if soc[i] > 0 else 0.0)

    @cython.cfunc
    def warm(self, engaged: ConstFlags, current_a: float, dt_s: float) -> cython.void:
        i: Int
        for i in range(self.cells):
            ohm: float = self.switch_ohm + (self.series_ohm[i] if engaged[i] else 0.0)
            rise_k: float = (self.heat_w[i] + ohm * (current_a * current_a)) / self.conductance_w_per_k[i]
            self.temperature_c[i] = follow(
                self.temperature_c[i], self.ambient_c[i] + rise_k, dt_s * self.cooling_per_s[i]
            )

    @cython.cfunc
    def summed(self, result: object, cell_v: Doubles, engaged: ConstFlags, current_a: float) -> Any:
        """`cell_v` is a view of `result`."""
        string_v: float = 0.0
        heat_w: float = 0.0
        lowest_v: float = BEYOND_ALL
        highest_v: float = -BEYOND_ALL
        i: Int
        for i in range(self.cells):
            heat_w += self.heat_w[i]
            if engaged[i]:
                cell_v[i] -= self.series_ohm[i] * current_a
                heat_w += self.series_ohm[i] * current_a * current_a
                string_v += cell_v[i]
                lowest_v, highest_v = min(lowest_v, cell_v[i]), max(highest_v, cell_v[i])
        return result, string_v - self.cells * self.switch_ohm * current_a, heat_w, lowest_v, highest_v


@cython.cfunc
def _array_of(values: ConstDoubles) -> Any:
    result = np.empty(values.shape[0])
    copy: Doubles = result
    i: Int
    for i in range(values.shape[0]):
        copy[i] = values[i]
    return result


def extremes(values: ConstDoubles, chosen: ConstFlags) -> tuple[float, float]:
    """The lowest and the highest of the chosen values. With none, the first is far above the second."""
    lowest: float = BEYOND_ALL
    highest: float = -BEYOND_ALL
    i: Int
    for i in range(min(values.shape[0], chosen.shape[0])):
        if chosen[i]:
            lowest, highest = min(lowest, values[i]), max(highest, values[i])
    return lowest, highest


def as_sensed(true: ConstDoubles, errors: ConstDoubles, first: Int, step: float) -> Floats:
    """Each value plus its error, from `first` on in `errors`, and rounded to `step` unless that is 0."""
    result = np.empty(true.shape[0])
    read: Doubles = result
    i: Int
    for i in range(min(true.shape[0], errors.shape[0] - first)):
        read[i] = true[i] + errors[first + i]
        if step:
            read[i] = floor(read[i] / step + 0.5) * step
    return result
