# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""The cell's equations.

    voltage = OCV(surface) + side × hysteresis(surface) − r0(soc) i − r1(surface) i1 − bend(r2 i2)

`i1` and `i2` follow the current `i`, each with its time constant. The SOC at the particles' `surface` runs
ahead of the mean. `side` goes to 1 on charge and to −1 on discharge. `bend` is Butler–Volmer's asinh.

The paper's model is OCV(soc) − r0 i − r1 i1. `CellModel.circuit` gives its values, `SlowResponse` the rest.
"""

from typing import NamedTuple

import cython
import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.cell.curve import Curve
from firmware_bridge.compiled.native import ConstDoubles, Doubles, Doubles2, Int, exp, fabs, isnan, log, sqrt
from firmware_bridge.config.cell import Cell

KELVIN = cython.declare(cython.double, 273.15)
REFERENCE_C = cython.declare(cython.double, 25.0)
COLDEST_C = cython.declare(cython.double, -60.0)
"""A colder reading is a broken sensor's."""
OVERHANG_V = cython.declare(cython.double, 0.5)
"""How far the voltage may leave the OCV table, where the surface is past empty or full."""


class Circuit(NamedTuple):
    r0_ohm: Floats
    r1_ohm: Floats
    c1_farad: Floats


class Replay(NamedTuple):
    """One value for each row of a log."""

    voltage_v: Floats
    drop_v: Floats
    """Across the resistances."""
    surface_soc: Floats


@cython.cfunc
@cython.exceptval(check=False)
def _arrhenius(activation_k: float, temperature_c: float) -> float:
    """Plans depend on this, so it avoids `exp`, whose last bit differs between processors."""
    if activation_k == 0 or isnan(temperature_c):
        return 1.0
    x: float = activation_k * (1 / (max(temperature_c, COLDEST_C) + KELVIN) - 1 / (REFERENCE_C + KELVIN)) / 64
    factor: float = (12 + x * (6 + x)) / (12 - x * (6 - x))
    _: Int
    for _ in range(6):
        factor *= factor
    return factor


@cython.cfunc
@cython.exceptval(check=False)
def follow(value: float, target: float, time_constants: float) -> float:
    return target + (value - target) * exp(-time_constants)


@cython.final
@cython.cclass
class CellModel:
    """What `cell` says of `cells` cells."""

    cells: Int
    capacity_as: Doubles
    r0_ohm: Doubles
    r1_ohm: Doubles
    c1_farad: Doubles
    ocv: Curve
    hysteresis_v: Doubles
    """The hysteresis at each point of `ocv`."""
    r0_by_soc: Curve
    r1_by_soc: Curve
    diffusion_by_soc: Curve
    hysteresis_soc: float
    bend_v: float
    r2_ohm: float
    rc2_s: float
    lag_s: float
    diffusion_s: float
    r0_activation_k: float
    rc_activation_k: float
    diffusion_activation_k: float

    def __init__(self, cell: Cell, cells: int) -> None:
        values = cell.per_cell(cells)
        self.cells, self.capacity_as = cells, 3600 * values["capacity_ah"]
        self.r0_ohm, self.r1_ohm, self.c1_farad = values["r0_ohm"], values["r1_ohm"], values["c1_farad"]
        self.ocv = Curve(cell.ocv_table)
        hysteresis: Curve = Curve(cell.hysteresis_v)
        self.hysteresis_v = np.interp(self.ocv.x, hysteresis.x, hysteresis.y)
        self.r0_by_soc, self.r1_by_soc = Curve(cell.r0_by_soc, 1.0), Curve(cell.r1_by_soc, 1.0)
        self.diffusion_by_soc = Curve(cell.diffusion_by_soc, 1.0)
        self.hysteresis_soc, self.bend_v = cell.hysteresis_soc, cell.r2_bend_v or 0.0
        self.r2_ohm, self.rc2_s = cell.r2_ohm, (cell.r2_ohm or 1.0) * cell.c2_farad
        self.lag_s, self.diffusion_s = cell.diffusion_lag_s, cell.diffusion_time_s
        self.r0_activation_k, self.rc_activation_k = cell.r0_activation_k, cell.rc_activation_k
        self.diffusion_activation_k = cell.diffusion_activation_k

    def circuit(self, soc: ConstDoubles, temperature_c: ConstDoubles) -> Circuit:
        """The paper's model for each cell as it is now. A temperature of NaN counts as 25 °C."""
        self.require(len(soc))
        self.require(len(temperature_c))
        result = np.empty((3, self.cells))
        out: Doubles2 = result
        i: Int
        for i in range(self.cells):
            rc: float = self.r1_factor(soc[i], temperature_c[i])
            out[0, i] = self.r0_ohm[i] * self.r0_factor(soc[i], temperature_c[i])
            out[1, i] = self.r1_ohm[i] * rc
            out[2, i] = self.c1_farad[i] / rc
        return Circuit(result[0], result[1], result[2])

    @cython.cfunc
    def require(self, values: Int) -> cython.void:
        if values != self.cells:
            raise ValueError(f"{values} values for {self.cells} cells")

    @cython.cfunc
    @cython.exceptval(check=False)
    def r0_factor(self, soc: float, temperature_c: float) -> float:
        return self.r0_by_soc.at(soc) * _arrhenius(self.r0_activation_k, temperature_c)

    @cython.cfunc
    @cython.exceptval(check=False)
    def r1_factor(self, soc: float, temperature_c: float) -> float:
        return self.r1_by_soc.at(soc) * _arrhenius(self.rc_activation_k, temperature_c)

    @cython.cfunc
    @cython.exceptval(check=False)
    def bend(self, drop_v: float) -> float:
        """The same while small, and logarithmic past `bend_v`."""
        if self.bend_v == 0:
            return drop_v
        x: float = fabs(drop_v) / self.bend_v
        return (1 if drop_v > 0 else -1) * self.bend_v * log(x + sqrt(x * x + 1))

    @cython.cfunc
    @cython.exceptval(check=False)
    def open_circuit_v(self, soc: float, side: float) -> float:
        """Past its ends, the table's first and last lines go on."""
        ocv: Curve = self.ocv
        k: Int = ocv.line(soc)
        share: float = (soc - ocv.x[k]) / (ocv.x[k + 1] - ocv.x[k])
        voltage_v: float = self.point_v(k, side) * (1 - share) + self.point_v(k + 1, side) * share
        return min(max(voltage_v, ocv.y[0] - OVERHANG_V), ocv.y[ocv.last] + OVERHANG_V)

    @cython.cfunc
    @cython.exceptval(check=False)
    def soc_at(self, open_circuit_v: float, side: float) -> float:
        """The inverse of `open_circuit_v`. Past the table, the cell may be empty or full."""
        below: Int = 0
        above: Int = self.ocv.last
        if open_circuit_v <= self.point_v(below, side):
            return 0.0
        if open_circuit_v >= self.point_v(above, side):
            return 1.0
        while above - below > 1:
            middle: Int = (below + above) >> 1
            if self.point_v(middle, side) <= open_circuit_v:
                below = middle
            else:
                above = middle
        below_v: float = self.point_v(below, side)
        share: float = (open_circuit_v - below_v) / (self.point_v(above, side) - below_v)
        return float(self.ocv.x[below] * (1 - share) + self.ocv.x[above] * share)

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def point_v(self, k: Int, side: float) -> float:
        return float(self.ocv.y[k] + side * self.hysteresis_v[k])


@cython.final
@cython.cclass
class SlowResponse:
    """What past current has left in cells that start at rest, midway between charge and discharge."""

    model: CellModel
    side: Doubles
    first_a: Doubles
    second_ohmic_v: Doubles
    """r2 i2, before it is bent."""
    lead: Doubles
    """The mean SOC less the surface's."""
    # These follow from the states above, at the SOC and temperature of the last move.
    r0_ohm: Doubles
    first_v: Doubles
    second_v: Doubles
    _offset_v: Floats
    _heat_w: Floats

    def __init__(self, model: CellModel) -> None:
        self.model = model
        self.side, self.first_a, self.second_ohmic_v, self.lead = np.zeros((4, model.cells))
        self.r0_ohm, self.first_v, self.second_v, self._offset_v, self._heat_w = np.zeros((5, model.cells))

    @property
    def offset_v(self) -> Floats:
        """What each cell's voltage has beyond the paper's model."""
        return self._offset_v

    @property
    def heat_w(self) -> Floats:
        """Likewise its heat."""
        return self._heat_w

    def advance(
        self, cell_current_a: ConstDoubles, dt_s: float, soc: ConstDoubles, temperature_c: ConstDoubles
    ) -> None:
        """Hold each cell's current for `dt_s`, at the end of which it has `soc`."""
        model: CellModel = self.model
        model.require(len(cell_current_a))
        model.require(len(soc))
        model.require(len(temperature_c))
        self._offset_v, self._heat_w = np.empty(model.cells), np.empty(model.cells)
        offset_v: Doubles = self._offset_v
        heat_w: Doubles = self._heat_w
        i: Int
        for i in range(model.cells):
            self.move(i, cell_current_a[i], dt_s, soc[i], temperature_c[i])
            offset_v[i] = self.beyond_v(i, soc[i], temperature_c[i])
            heat_w[i] = max(0.0, -offset_v[i] * cell_current_a[i])

    @cython.cfunc
    @cython.exceptval(check=False)
    def move(self, i: Int, current_a: float, dt_s: float, soc: float, temperature_c: float) -> cython.void:
        model: CellModel = self.model
        rate: float = current_a / model.capacity_as[i]
        rc: float = _arrhenius(model.rc_activation_k, temperature_c)
        slowness: float = _arrhenius(model.diffusion_activation_k, temperature_c)
        lead: float = rate * model.lag_s * slowness * model.diffusion_by_soc.at(soc)
        self.side[i] = follow(
            self.side[i], -1.0 if rate > 0 else 1.0, fabs(rate) * dt_s / model.hysteresis_soc
        )
        self.first_a[i] = follow(self.first_a[i], current_a, dt_s / (model.r1_ohm[i] * model.c1_farad[i]))
        self.second_ohmic_v[i] = follow(
            self.second_ohmic_v[i], model.r2_ohm * rc * current_a, dt_s / model.rc2_s
        )
        self.lead[i] = follow(self.lead[i], lead, dt_s / (model.diffusion_s * slowness))

        self.r0_ohm[i] = model.r0_ohm[i] * model.r0_factor(soc, temperature_c)
        self.first_v[i] = model.r1_ohm[i] * rc * model.r1_by_soc.at(soc - self.lead[i]) * self.first_a[i]
        self.second_v[i] = model.bend(self.second_ohmic_v[i])

    @cython.cfunc
    @cython.exceptval(check=False)
    def beyond_v(self, i: Int, soc: float, temperature_c: float) -> float:
        """What the cell's voltage has beyond the paper's model."""
        r1_ohm: float = self.model.r1_ohm[i] * self.model.r1_factor(soc, temperature_c)
        return float(self.rest_v(i, soc) - (self.model.ocv.at(soc) - r1_ohm * self.first_a[i]))

    @cython.cfunc
    @cython.exceptval(check=False)
    def rest_v(self, i: Int, soc: float) -> float:
        """The cell's voltage at the instant its current stops."""
        return float(
            self.model.open_circuit_v(soc - self.lead[i], self.side[i]) - self.first_v[i] - self.second_v[i]
        )


def replay(
    cell: Cell,
    dt_s: ConstDoubles,
    held_a: ConstDoubles,
    current_a: ConstDoubles,
    soc: ConstDoubles,
    temperature_c: ConstDoubles,
    side: float,
) -> Replay:
    """One cell along a log, from rest on `side` of its hysteresis. Each row ends `dt_s` at `held_a`."""
    rows: Int = len(dt_s)
    if not rows == len(held_a) == len(current_a) == len(soc) == len(temperature_c):
        raise ValueError("the columns differ in length")
    response: SlowResponse = SlowResponse(CellModel(cell, 1))
    response.side[0] = side
    result = np.empty((3, rows))
    out: Doubles2 = result
    row: Int
    for row in range(rows):
        response.move(0, held_a[row], dt_s[row], soc[row], temperature_c[row])
        ohmic_v: float = response.r0_ohm[0] * current_a[row]
        out[0, row] = response.rest_v(0, soc[row]) - ohmic_v
        out[1, row] = ohmic_v + response.first_v[0] + response.second_v[0]
        out[2, row] = soc[row] - response.lead[0]
    return Replay(result[0], result[1], result[2])
