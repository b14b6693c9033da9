# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""The state of the built-in cells. It is compiled with the cell's equations, so that it can call them."""

import cython
import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.cell.model import KELVIN, REFERENCE_C, CellModel, SlowResponse, follow
from firmware_bridge.compiled.native import Bool, ConstDoubles, Doubles, Int, exp
from firmware_bridge.config.cell import Cell


@cython.final
@cython.cclass
class Circuits:
    """At any instant, each cell is a voltage behind a resistance. `settle` works those out."""

    model: CellModel
    slow: SlowResponse
    has_slow: Bool
    activation_k: float
    second_ohm: float
    second_s: float
    soc: Doubles
    rc_a: Doubles
    second_a: Doubles
    capacity_as: Doubles
    resistance: Doubles
    slow_v: Doubles
    slow_w: Doubles
    rest_v: Doubles
    rest_w: Doubles
    ohm: Doubles

    def __init__(
        self, cell: Cell, rc_current_a: Floats, activation_k: float, second_ohm: float, second_farad: float
    ) -> None:
        """The last three are departures from `cell`: a further Arrhenius factor, and a further RC branch."""
        cells = len(rc_current_a)
        self.model = CellModel(cell, cells)
        self.slow, self.has_slow = SlowResponse(self.model), cell.has_slow_response
        self.activation_k, self.second_ohm, self.second_s = (
            activation_k,
            second_ohm,
            second_ohm * second_farad,
        )
        self.rc_a = np.array(rc_current_a, float)
        self.soc, self.second_a, self.slow_v, self.slow_w = np.zeros((4, cells))
        self.rest_v, self.rest_w, self.ohm, self.capacity_as, self.resistance = np.ones((5, cells))

    def set_soc(self, soc: Floats) -> None:
        self.soc = np.full(self.model.cells, soc, float)

    def set_health(self, soh: Floats, resistance: Floats) -> None:
        """`resistance` is a factor on r0 and r1."""
        self.capacity_as = np.asarray(self.model.capacity_as) * np.full(self.model.cells, soh, float)
        self.resistance = np.full(self.model.cells, resistance, float)

    def get_soc(self) -> Floats:
        return np.array(self.soc)

    def voltages_and_heat(self, current_a: ConstDoubles, temperature_c: ConstDoubles) -> Floats:
        self.model.require(len(current_a))
        self.settle(temperature_c)
        ohm, cell_a = np.asarray(self.ohm), np.asarray(current_a)
        return np.array([np.asarray(self.rest_v) - ohm * cell_a, ohm * cell_a**2 + np.asarray(self.rest_w)])

    @cython.ccall
    def advance(self, current_a: ConstDoubles, temperature_c: ConstDoubles, dt_s: float) -> None:
        model: CellModel = self.model
        model.require(len(current_a))
        model.require(len(temperature_c))
        i: Int
        for i in range(model.cells):
            amps: float = current_a[i]
            rc_s: float = model.r1_ohm[i] * self.factor(i, temperature_c[i]) * model.c1_farad[i]
            soc: float = self.soc[i] - dt_s / self.capacity_as[i] * amps
            self.soc[i], self.rc_a[i] = soc, follow(self.rc_a[i], amps, dt_s / rc_s)
            if self.second_ohm:
                self.second_a[i] = follow(self.second_a[i], amps, dt_s / self.second_s)
            if self.has_slow:
                self.slow.move(i, amps, dt_s, soc, temperature_c[i])
                self.slow_v[i] = self.slow.beyond_v(i, soc, temperature_c[i])
                self.slow_w[i] = max(0.0, -self.slow_v[i] * amps)

    @cython.cfunc
    def settle(self, temperature_c: ConstDoubles) -> cython.void:
        model: CellModel = self.model
        model.require(len(temperature_c))
        i: Int
        for i in range(model.cells):
            soc: float = self.soc[i]
            factor: float = self.factor(i, temperature_c[i])
            first_v: float = model.r1_ohm[i] * model.r1_factor(soc, temperature_c[i]) * factor * self.rc_a[i]
            second_v: float = self.second_ohm * self.second_a[i]
            self.ohm[i] = model.r0_ohm[i] * model.r0_factor(soc, temperature_c[i]) * factor
            self.rest_v[i] = model.ocv.at(soc) - first_v - second_v + self.slow_v[i]
            self.rest_w[i] = first_v * self.rc_a[i] + second_v * self.second_a[i] + self.slow_w[i]

    @cython.cfunc
    @cython.exceptval(check=False)
    def factor(self, i: Int, temperature_c: float) -> float:
        if not self.activation_k:
            return float(self.resistance[i])
        coldness: float = 1 / (temperature_c + KELVIN) - 1 / (REFERENCE_C + KELVIN)
        return float(self.resistance[i] * exp(self.activation_k * coldness))
