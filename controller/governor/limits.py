# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The most current that each cell may carry for a given time, and the limit that sets it."""

import math
from typing import TYPE_CHECKING, Any

import cython
import numpy as np

from controller.governor.cells import Cells
from controller.governor.holds import Holds
from controller.mpc.ceilings import Ceiling, Ceilings, by_heat_a, by_voltage_a
from controller.mpc.ratings import Ratings
from controller.mpc.string import BY_CELL_VOLTAGE, BY_CURRENT, BY_PACK_VOLTAGE, BY_SOC, BY_TEMPERATURE
from firmware_bridge.compiled.native import (
    Bool,
    ConstDoubles,
    ConstDoubles2,
    Doubles2,
    Int,
    Ints2,
    fabs,
    sqrt,
)

if TYPE_CHECKING:
    from controller.config import Config
    from controller.mpc.model import PackModel

DERATING_K = cython.declare(cython.double, 2.0)
"""Over this much below a temperature limit the current falls to zero, however wrong the thermal model is."""
AT_STOP_SOC = cython.declare(cython.double, 0.005)
"""A cell that is held this near to where its SOC stops it is held for that, though its edge lies further."""
RESTED_SHARE = cython.declare(cython.double, 0.7)
"""What a bypassed cell may carry of its voltage ceiling, which rest has raised and current soon lowers."""


@cython.final
@cython.cclass
class Limits:
    """`ceilings` is a pure function of the cells as loaded and the holds. Currents are magnitudes."""

    _cells: Cells
    _ratings: Ratings
    _duration_s: float
    _rc_charged: ConstDoubles
    _cooled: ConstDoubles
    _surface_gain: float
    """How much further than the mean SOC the particles' surface can move, as diffusion falls behind."""
    _slow_ohm: float
    """What the cell's second RC branch adds in the time."""
    _margin_a: float
    _margin_c: float
    _margin_soc: float
    _own: Ceiling
    _any: Ceiling
    _end_v: float
    _end_ohm: float

    def __init__(
        self, config: "Config", model: "PackModel", cells: Cells, duration_s: float, margin_c: float
    ) -> None:
        cell, margins = config.cell, config.control.margins
        self._cells, self._ratings, self._duration_s = cells, Ratings(config.limits), duration_s
        self._rc_charged, self._cooled = 1 - model.rc_decay(duration_s), 1 - model.thermal_decay(duration_s)
        slowest = max([factor for _, factor in cell.diffusion_by_soc], default=1.0)
        self._surface_gain = 1 + slowest * cell.diffusion_lag_s / cell.diffusion_time_s
        self._slow_ohm = _slow_ohm(cell, duration_s, max(map(abs, config.limits.current_a)))
        self._margin_a, self._margin_c, self._margin_soc = margins.current_a, margin_c, margins.soc
        self._own, self._any = Ceiling(), Ceiling()

    def ceilings(self, holds: Holds, only: Int = -1, longer: Any = None) -> Ceilings:
        """For both flows; or for `only` one, with the other's taken from those for a `longer` time."""
        cells: Cells = self._cells
        span_c: ConstDoubles2 = holds.span_c
        held: ConstDoubles2 = holds.held
        if longer is None:
            tables, causes = np.zeros((6, cells.size)), np.zeros((2, cells.size), np.int64)
            string_a, string_cause = [0.0, 0.0], [0, 0]
        else:
            tables, causes = (
                np.concatenate((longer.cell_a, longer.end_v, longer.end_ohm)),
                longer.cause.copy(),
            )
            string_a, string_cause = list(longer.string_a), list(longer.string_cause)
        table: Doubles2 = tables
        cause: Ints2 = causes
        for flow in range(max(only, 0), only + 1 if only >= 0 else 2):
            self._any.amps, self._any.cause = cells.rated_a[flow], BY_CURRENT
            if held[flow, cells.size]:
                self._any.at_most(0.0, BY_PACK_VOLTAGE)
            for cell in range(cells.size):
                if cells.in_play[cell]:
                    self._own.reset()
                    self._electrical(flow, cell, held[flow, cell] > 0)
                    self._thermal(flow, cell, span_c[0, cell], span_c[1, cell])
                    table[flow, cell], cause[flow, cell] = self._own.amps, self._own.cause
                    table[2 + flow, cell], table[4 + flow, cell] = self._end_v, self._end_ohm
            string_a[flow], string_cause[flow] = self._any.amps, self._any.cause
        return Ceilings(tables[:2], causes, tables[2:4], tables[4:], tuple(string_a), tuple(string_cause))

    @cython.cfunc
    def _electrical(self, flow: Int, cell: Int, is_held: Bool) -> cython.void:
        cells: Cells = self._cells
        own: Ceiling = self._own
        sign: float = 1 - 2 * flow
        soc: float = cells.soc[cell]
        soc_per_amp: float = sign * self._duration_s / (cells.capacity_as[cell] * cells.soh[cell])
        own.at_most((soc - cells.edge_soc[flow, cell]) / soc_per_amp * (1 - 1e-9), BY_SOC)
        most_a: float = max(min(own.amps, cells.rated_a[flow]), 1e-6)
        end_soc: float = soc - soc_per_amp * most_a

        # As time passes the RC branches charge and the OCV moves: both act as more resistance.
        rest_v: float = cells.rest_v[cell]
        rc_ohm: float = cells.r1_ohm[cell] * self._rc_charged[cell]
        end_v: float = rest_v + rc_ohm * cells.rc_current_a[cell]
        if self._duration_s > cells.period_s:  # a promise does not count on the RC branch's recovery
            end_v = sign * min(sign * end_v, sign * rest_v)
        ohm: float = cells.r0_ohm[cell] + rc_ohm + self._slow_ohm
        room_v: float = sign * (rest_v - cells.edge_v[flow])
        end_room_v: float = sign * (end_v - cells.edge_v[flow])
        surface, per_amp = cells.surface_soc[flow, cell], self._surface_gain * soc_per_amp
        moved_v: float = fabs(cells.ocv.at(surface - per_amp * most_a) - cells.surface_v[flow, cell])
        share: float = 1.0 if cells.engaged[cell] else RESTED_SHARE
        if (
            cells.r0_ohm[cell] * most_a > share * room_v
            or ohm * most_a + moved_v > share * end_room_v
            or is_held
        ):
            by_v = by_voltage_a(cells.ocv, surface, per_amp, room_v, cells.r0_ohm[cell], end_room_v, ohm)
            own.at_most(share * by_v, BY_CELL_VOLTAGE)
            most_a = max(min(own.amps, most_a), 1e-6)
            moved_v = fabs(cells.ocv.at(surface - per_amp * most_a) - cells.surface_v[flow, cell])
        self._end_v, self._end_ohm = end_v, ohm + moved_v / most_a
        if self._duration_s <= cells.period_s:  # a small current that leaves a knee meets a steeper OCV
            self._end_ohm = max(self._end_ohm, ohm + cells.slope_v[cell] * fabs(soc_per_amp))

        if is_held:
            at_stop: Bool = sign * (soc - cells.stop_soc[flow, cell]) < AT_STOP_SOC
            own.amps, own.cause = 0.0, BY_SOC if at_stop else own.cause
        ratings: Ratings = self._ratings
        by_curve_a: float = min(
            ratings.at_soc(flow, soc + sign * self._margin_soc),
            ratings.at_soc(flow, soc),
            ratings.at_soc(flow, end_soc - sign * self._margin_soc),
        )
        own.at_most(by_curve_a - self._margin_a, BY_SOC)

    @cython.cfunc
    def _thermal(self, flow: Int, cell: Int, cool_c: float, warm_c: float) -> cython.void:
        """Heat that the RC branch has yet to give off counts as if it had, so none comes too late to stop.

        With C T + r1 τ i_rc² as the stored heat, it rises no faster than (r0 + r1 + switch) i² − G (T − T_a).
        """
        cells: Cells = self._cells
        own: Ceiling = self._own
        ratings: Ratings = self._ratings
        now_c, w_per_k, cooled = cells.temperature_c[cell], cells.conductance[cell], self._cooled[cell]
        hottest_c: float = ratings.hottest_c[flow] - self._margin_c
        rise_k: float = now_c - cells.ambient_c
        if min(cool_c, now_c - max(rise_k, 0.0) * cooled) < ratings.coldest_c[flow] + self._margin_c:
            own.at_most(0.0, BY_TEMPERATURE)
        by_curve_a: float = min(
            ratings.derated(flow, cool_c - self._margin_c),
            ratings.derated(flow, now_c),
            ratings.derated(flow, warm_c + self._margin_c),
        )
        own.at_most(by_curve_a - self._margin_a, BY_TEMPERATURE)

        rc_w: float = cells.r1_ohm[cell] * cells.rc_current_a[cell] * cells.rc_current_a[cell]
        ohm: float = cells.r0_ohm[cell] + cells.r1_ohm[cell] + cells.switch_ohm
        most_w: float = ohm * cells.rated_a[flow] * cells.rated_a[flow] + rc_w
        most_j: float = most_w * self._duration_s + rc_w * cells.rc_time_s[cell]
        if (
            rise_k > -DERATING_K
            and most_j < (hottest_c - warm_c - 2 * DERATING_K) * cells.heat_capacity[cell]
        ):
            return  # with no cooling at all, the rated current would leave it well short of its limit
        steady_w: float = max(w_per_k * (hottest_c - cells.ambient_c), 0.0) * cells.r1_ohm[cell] / ohm
        coming_c: float = (
            warm_c + cells.rc_time_s[cell] * max(rc_w - steady_w, 0.0) / cells.heat_capacity[cell]
        )

        room_k: float = hottest_c - coming_c
        own.at_most(by_heat_a(room_k, rise_k, w_per_k, cooled, ohm), BY_TEMPERATURE)
        if room_k < DERATING_K:
            own.at_most(cells.rated_a[flow] * room_k / DERATING_K, BY_TEMPERATURE)

        # The current heats a bypassed cell too, through its switch. One that is too hot may get no hotter.
        idle_room_k: float = max(ratings.hottest_c[0] - self._margin_c - coming_c, 0.0)
        at_one_ohm_a: float = by_heat_a(idle_room_k, rise_k - rc_w / w_per_k, w_per_k, cooled, 1.0)
        if at_one_ohm_a * at_one_ohm_a < ohm * cells.rated_a[flow] * cells.rated_a[flow]:
            own.at_most(at_one_ohm_a / sqrt(cells.r0_ohm[cell] + cells.switch_ohm), BY_TEMPERATURE)
            if cells.switch_ohm:
                self._any.at_most(at_one_ohm_a / sqrt(cells.switch_ohm), BY_TEMPERATURE)


def _slow_ohm(cell: Any, duration_s: float, current_a: float) -> float:
    """From rest, under this current. It is rounded, since libm's last digit depends on the processor."""
    if not cell.r2_ohm:
        return 0.0
    drop_v = -math.expm1(-duration_s / (cell.r2_ohm * cell.c2_farad)) * cell.r2_ohm * current_a
    if cell.r2_bend_v:
        drop_v = cell.r2_bend_v * math.asinh(drop_v / cell.r2_bend_v)
    return float(f"{drop_v / current_a:.3g}")
