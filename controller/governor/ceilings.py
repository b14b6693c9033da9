# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The most current that each cell can carry one way, for a given time, and the limit that sets it."""

from typing import TYPE_CHECKING

import cython
import numpy as np

from controller.governor.cells import CHARGE, Cells, curve_through
from controller.governor.holds import Holds
from controller.mpc.cell import Curve
from firmware_bridge.compiled.native import (
    Bool,
    ConstDoubles,
    ConstDoubles2,
    Doubles,
    Int,
    Ints,
    fabs,
    sqrt,
)

if TYPE_CHECKING:
    from controller.config import Config
    from controller.mpc.model import PackModel

# In the order of `Limit`.
BY_NOTHING = cython.declare(cython.int, 0)
BY_CURRENT = cython.declare(cython.int, 1)
BY_CELL_VOLTAGE = cython.declare(cython.int, 2)
BY_PACK_VOLTAGE = cython.declare(cython.int, 3)
BY_SOC = cython.declare(cython.int, 4)
BY_TEMPERATURE = cython.declare(cython.int, 5)

UNLIMITED = cython.declare(cython.double, 1e30)
DERATING_K = cython.declare(cython.double, 2.0)
"""Over this much below a temperature limit the current falls to zero, however wrong the thermal model is."""
AT_STOP_SOC = cython.declare(cython.double, 0.005)
"""A cell that is held this near to where its SOC stops it is held for that, though its edge lies further."""


@cython.final
@cython.cclass
class Ceilings:
    """Currents are magnitudes. A cell is a voltage behind a resistance: now, and when the time is up."""

    cells: Cells
    way: Int
    cell_a: Doubles
    cause: Ints
    later_v: Doubles
    later_ohm: Doubles
    string_a: float
    """What no string may exceed, whichever cells are in it."""
    string_cause: Int
    _duration_s: float
    _rc_charged: ConstDoubles
    _cooled: ConstDoubles
    _coldest_c: float
    _hottest_c: float
    _hottest_idle_c: float
    _by_temperature: Curve | None
    _by_soc: Curve | None
    _margin_a: float
    _margin_c: float
    _margin_soc: float

    def __init__(
        self, config: "Config", model: "PackModel", cells: Cells, way: Int, duration_s: float, margin_c: float
    ) -> None:
        limits, margins = config.limits, config.control.margins
        self.cells, self.way, self._duration_s = cells, way, duration_s
        self.cell_a, self.later_v, self.later_ohm = np.zeros((3, cells.size))
        self.cause = np.zeros(cells.size, np.int64)
        self._rc_charged, self._cooled = 1 - model.rc_decay(duration_s), 1 - model.thermal_decay(duration_s)
        coldest_c, hottest_c = limits.charge_window_c if way == CHARGE else limits.temperature_c
        self._coldest_c, self._hottest_c = coldest_c + margin_c, hottest_c - margin_c
        self._hottest_idle_c = limits.temperature_c[1] - margin_c
        curves = (
            (limits.charge_a_by_temperature_c, limits.charge_a_by_soc)
            if way == CHARGE
            else (limits.discharge_a_by_temperature_c, limits.discharge_a_by_soc)
        )
        self._by_temperature = curve_through(curves[0]) if curves[0] else None
        self._by_soc = curve_through(curves[1]) if curves[1] else None
        self._margin_a, self._margin_c, self._margin_soc = margins.current_a, margin_c, margins.soc

    @cython.ccall
    def work_out(self, holds: Holds) -> None:
        cells: Cells = self.cells
        span_c: ConstDoubles2 = holds.span_c
        owed: ConstDoubles2 = holds.owed
        self.string_a, self.string_cause = cells.rated_a[self.way], BY_CURRENT
        if owed[self.way, cells.size]:
            self.string_a, self.string_cause = 0.0, BY_PACK_VOLTAGE
        cell: Int
        for cell in range(cells.size):
            self.cell_a[cell], self.cause[cell] = 0.0, BY_NOTHING
            if cells.in_play[cell]:
                self.cell_a[cell] = UNLIMITED
                self._electrical(cell, owed[self.way, cell] > 0)
                self._thermal(cell, span_c[0, cell], span_c[1, cell])

    @cython.cfunc
    @cython.exceptval(check=False)
    def _at_most(self, cell: Int, amps: float, cause: Int) -> cython.void:
        if amps < self.cell_a[cell]:
            self.cell_a[cell], self.cause[cell] = max(amps, 0.0), cause

    @cython.cfunc
    def _electrical(self, cell: Int, spent: Bool) -> cython.void:
        cells: Cells = self.cells
        sign: float = 1 - 2 * self.way
        soc: float = cells.soc[cell]
        soc_per_amp: float = sign * self._duration_s / (cells.capacity_as[cell] * cells.soh[cell])
        by_soc_a: float = (soc - cells.edge_soc[self.way, cell]) / soc_per_amp * (1 - 1e-9)

        # As time passes the OCV moves and the RC branch charges: both act as more resistance.
        reach_a: float = max(min(by_soc_a, cells.rated_a[self.way]), 1e-6)
        reach_soc: float = soc - soc_per_amp * reach_a
        rc_ohm: float = cells.r1_ohm[cell] * self._rc_charged[cell]
        ocv_ohm: float = fabs(cells.ocv.at(reach_soc) - cells.ocv_v[cell]) / reach_a
        self.later_v[cell] = cells.rest_v[cell] + rc_ohm * cells.rc_current_a[cell]
        if self._duration_s > cells.period_s:  # a promise does not count on the RC branch's recovery
            self.later_v[cell] = sign * min(sign * self.later_v[cell], sign * cells.rest_v[cell])
        self.later_ohm[cell] = cells.r0_ohm[cell] + rc_ohm + ocv_ohm
        by_voltage_a: float = min(
            sign * (cells.rest_v[cell] - cells.edge_v[self.way]) / cells.r0_ohm[cell],
            sign * (self.later_v[cell] - cells.edge_v[self.way]) / self.later_ohm[cell],
        )
        self._at_most(cell, by_soc_a, BY_SOC)
        self._at_most(cell, by_voltage_a * (1 - 1e-9), BY_CELL_VOLTAGE)
        if spent:
            self.cell_a[cell] = 0.0
            if sign * (soc - cells.stop_soc[self.way, cell]) < AT_STOP_SOC:
                self.cause[cell] = BY_SOC
        if self._by_soc is not None:
            by_curve_a: float = min(
                self._by_soc.at(soc + sign * self._margin_soc),
                self._by_soc.at(reach_soc - sign * self._margin_soc),
            )
            self._at_most(cell, by_curve_a - self._margin_a, BY_SOC)

    @cython.cfunc
    def _thermal(self, cell: Int, cool_c: float, warm_c: float) -> cython.void:
        """Heat that the RC branch has yet to give off counts as if it had, so none comes too late to stop.

        With C T + r1 τ i_rc² as the stored heat, it rises no faster than (r0 + r1 + switch) i² − G (T − T_a).
        """
        cells: Cells = self.cells
        now_c: float = cells.temperature_c[cell]
        capacity: float = cells.heat_capacity[cell]
        ohm: float = cells.r0_ohm[cell] + cells.r1_ohm[cell] + cells.switch_ohm
        steady_a2: float = max(cells.conductance[cell] * (self._hottest_c - cells.ambient_c), 0.0) / ohm
        beyond_a2: float = max(cells.rc_current_a[cell] * cells.rc_current_a[cell] - steady_a2, 0.0)
        coming_c: float = warm_c + cells.r1_ohm[cell] * cells.rc_time_s[cell] * beyond_a2 / capacity
        cooling_w: float = cells.conductance[cell] * (now_c - cells.ambient_c)
        w_per_k: float = cells.conductance[cell] / self._cooled[cell]

        room_k: float = self._hottest_c - coming_c
        by_heat_a: float = sqrt(max(cooling_w + w_per_k * room_k, 0.0) / ohm)
        self._at_most(cell, by_heat_a, BY_TEMPERATURE)
        if room_k < DERATING_K:
            self._at_most(cell, cells.rated_a[self.way] * room_k / DERATING_K, BY_TEMPERATURE)
        fall_k: float = max(now_c - cells.ambient_c, 0.0) * self._cooled[cell]
        if min(cool_c, now_c - fall_k) < self._coldest_c:
            self._at_most(cell, 0.0, BY_TEMPERATURE)
        if self._by_temperature is not None:
            by_curve_a: float = min(
                self._by_temperature.at(cool_c - self._margin_c),
                self._by_temperature.at(warm_c + self._margin_c),
            )
            self._at_most(cell, by_curve_a - self._margin_a, BY_TEMPERATURE)

        # The current heats a bypassed cell too, through its switch. One that is too hot may get no hotter.
        spare_w: float = max(cooling_w + w_per_k * max(self._hottest_idle_c - coming_c, 0.0), 0.0)
        if spare_w < cells.switch_ohm * self.string_a * self.string_a:
            self.string_a, self.string_cause = sqrt(spare_w / cells.switch_ohm), BY_TEMPERATURE
