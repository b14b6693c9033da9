# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The limits, and each cell as the governor sees it at one step.

A `way` is 0 for discharge and 1 for charge, which is also the side of a limit that it leads to.
"""

from typing import TYPE_CHECKING

import cython
import numpy as np

from controller.mpc.cell import Curve
from firmware_bridge.compiled.native import (
    Bool,
    ConstDoubles,
    ConstFlags,
    Doubles,
    Doubles2,
    Int,
    fabs,
)

if TYPE_CHECKING:
    from controller.config import Config
    from controller.mpc.bounds import Bounds
    from controller.mpc.model import PackModel
    from firmware_bridge.arrays import Bools, Floats
    from firmware_bridge.protocol import PackState

DISCHARGE = cython.declare(cython.int, 0)
CHARGE = cython.declare(cython.int, 1)

SHORT_OF_END = 0.0005
"""Voltage stops a cell this far from the end of the scale, where its table no longer shows a change."""
MOST_SIGMA_MARGIN = cython.declare(cython.double, 0.03)
"""Any more could stop an LFP cell on its plateau, short of the knee where its SOC can be read."""


@cython.cfunc
def curve_through(points: object) -> Curve:
    """From pairs, whose first values rise."""
    curve: Curve = Curve()
    table = np.array(points, float).T.copy()
    curve.load(table[0], table[1])
    return curve


@cython.final
@cython.cclass
class Cells:
    """Filled afresh by `load`; nothing in it outlives a step."""

    size: Int
    whole_string: Bool
    period_s: float
    ambient_c: float
    switch_ohm: float
    cutoff_a: float
    ocv: Curve
    _soc_at: Curve
    capacity_as: ConstDoubles
    heat_capacity: ConstDoubles
    conductance: ConstDoubles
    rc_time_s: ConstDoubles
    pack_v: ConstDoubles
    """The window that the string is planned in, like the next four by way."""
    _rated_a: ConstDoubles
    _limit_v: ConstDoubles
    _limit_soc: ConstDoubles
    _open_end_v: ConstDoubles
    """Where the SOC limit is the end of the scale, the OCV just short of it; otherwise NaN."""
    _sigmas: float
    _margin_soc: float
    end_soc: ConstDoubles
    """Where the first of its two limits stops a cell at rest."""

    in_play: ConstFlags
    engaged: ConstFlags
    dwelling: ConstFlags
    soc: ConstDoubles
    soh: ConstDoubles
    temperature_c: ConstDoubles
    rc_current_a: ConstDoubles
    r0_ohm: ConstDoubles
    r1_ohm: ConstDoubles
    current_a: float
    ocv_v: Doubles
    rest_v: Doubles
    rated_a: Doubles
    edge_v: Doubles
    edge_soc: Doubles2
    stop_soc: Doubles2
    """Where a cell is held. For an estimate that comes before its edge, towards which the current would
    taper with every jitter of the estimate."""
    all_v: float
    """The string at rest, with every cell that is in play."""

    def __init__(self, config: "Config", model: "PackModel", bounds: "Bounds", whole_string: Bool) -> None:
        self.size = config.pack.cells
        self.whole_string = whole_string
        self.period_s = config.control.period_s
        self.ambient_c, self.switch_ohm = model.ambient_c, model.switch_ohm
        self.cutoff_a = config.cutoff_a
        self.ocv = curve_through(np.transpose([model.ocv_soc, model.ocv_v]))
        self._soc_at = curve_through(np.transpose([model.ocv_v, model.ocv_soc]))
        self.capacity_as = 3600 * model.capacity_ah
        self.heat_capacity, self.conductance = model.heat_capacity_j_per_k, model.conductance_w_per_k
        self.rc_time_s = model.r1_ohm * model.c1_farad
        self.pack_v = np.array(bounds.pack_voltage_v)
        self._rated_a = np.abs(bounds.current_a[::-1])
        self._limit_v, self._limit_soc = bounds.cell_voltage_v[:, 0].copy(), bounds.soc[:, 0].copy()
        ends = np.array([0.0, 1.0])
        self._open_end_v = np.where(
            np.array(config.limits.soc) == ends, model.ocv(abs(ends - SHORT_OF_END)), np.nan
        )
        self._sigmas, self._margin_soc = config.control.soc_sigmas, config.control.margins.soc
        empty, full = np.interp(bounds.cell_voltage_v[:, 0], model.ocv_v, model.ocv_soc)
        self.end_soc = np.array([max(empty, self._limit_soc[0]), min(full, self._limit_soc[1])])
        self.ocv_v, self.rest_v = np.zeros((2, self.size))
        self.rated_a, self.edge_v = np.zeros((2, 2))
        self.edge_soc, self.stop_soc = np.zeros((2, 2, self.size))

    def load(
        self,
        model: "PackModel",
        state: "PackState",
        rc_current_a: "Floats",
        in_play: "Bools",
        dwelling: "Bools",
    ) -> None:
        self.in_play, self.engaged, self.dwelling = in_play, state.engaged, dwelling
        self.soc, self.soh, self.temperature_c = state.soc, state.soh, state.temperature_c
        self.rc_current_a, self.r0_ohm, self.r1_ohm = rc_current_a, model.r0_ohm, model.r1_ohm
        self.current_a = state.current_a
        if not len(self.soc) == len(self.soh) == len(self.temperature_c) == len(self.engaged) == self.size:
            raise ValueError(f"the state is not that of {self.size} cells")

        offset_v: ConstDoubles = model.offset_v
        self.all_v = 0.0
        cell: Int
        for cell in range(self.size):
            if self.in_play[cell]:
                self.ocv_v[cell] = self.ocv.at(self.soc[cell])
                self.rest_v[cell] = (
                    self.ocv_v[cell] + offset_v[cell] - self.r1_ohm[cell] * self.rc_current_a[cell]
                )
                self.all_v += self.rest_v[cell]

        way: Int
        for way in range(2):
            self.rated_a[way] = self._rated_a[way]
            if state.current_limit_a is not None:
                self.rated_a[way] = min(self._rated_a[way], abs(state.current_limit_a[1 - way]))
            self.edge_v[way] = self._limit_v[way]
            for cell in range(self.size):
                self.edge_soc[way, cell] = self.stop_soc[way, cell] = self._limit_soc[way]
            if state.soc_sigma is not None:
                self._allow_for_doubt(way, state.soc_sigma)

    @cython.cfunc
    def _allow_for_doubt(self, way: Int, sigma: ConstDoubles) -> None:
        """An estimated SOC keeps further from its limit. But at the end of the scale voltage says when to
        stop, and an estimate that is too far on must not keep the cell from getting there."""
        sign: float = 1 - 2 * way
        open_end: Bool = self._open_end_v[way] == self._open_end_v[way]
        if open_end:
            self.edge_v[way] = sign * max(sign * self._limit_v[way], sign * self._open_end_v[way])
        cell: Int
        for cell in range(self.size):
            margin: float = max(min(self._sigmas * sigma[cell], MOST_SIGMA_MARGIN), self._margin_soc)
            if open_end:
                margin = self._margin_soc - 2 * sigma[cell]
            self.stop_soc[way, cell] += sign * (margin - self._margin_soc)
            self.edge_soc[way, cell] = self.stop_soc[way, cell] - sign * fabs(margin) / 2
            if open_end and self.in_play[cell]:  # no step takes over half the room that the voltage shows
                settled_v: float = self.rest_v[cell] + self.r1_ohm[cell] * self.rc_current_a[cell]
                room: float = fabs(way - self._soc_at.at(settled_v)) / 2
                self.edge_soc[way, cell] = sign * max(
                    sign * self.edge_soc[way, cell], sign * self.soc[cell] - room
                )

    @cython.cfunc
    def floor_v(self, way: Int) -> float:
        """The lowest string voltage. A pack that is too flat to reach it can still be charged."""
        return float(min(self.pack_v[0], self.all_v - 1e-6) if way == CHARGE else self.pack_v[0])

    def widen(self, voltage_v: Doubles2, soc: Doubles2) -> float:
        """Fill in each cell's bounds, moved just far enough to hold it. Return the charging floor."""
        way: Int
        cell: Int
        for way in range(2):
            sign: float = 1 - 2 * way
            for cell in range(self.size):
                voltage_v[way, cell] = sign * min(sign * self._limit_v[way], sign * self.rest_v[cell])
                soc[way, cell] = sign * min(sign * self.edge_soc[way, cell], sign * self.soc[cell])
        return self.floor_v(CHARGE)
