# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Each cell as the governor sees it at one step, and where its limits lie."""

from typing import TYPE_CHECKING

import cython
import numpy as np

from controller.mpc.cell import Curve, curve_through
from controller.mpc.string import CHARGE
from controller.mpc.tolerances import FAR, NO_VOLTAGE_V
from controller.mpc.views import doubles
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

SHORT_OF_END = 0.0005
"""Voltage stops a cell this far from the end of the scale, where its table no longer shows a change."""
MOST_SIGMA_MARGIN = cython.declare(cython.double, 0.03)
"""Any more could stop an LFP cell on its plateau, short of the knee where its SOC can be read."""
KNEE_SIGMA_MARGIN = cython.declare(cython.double, 0.01)
"""Takes its place for an estimator that learns the cells. On the knee that one holds the SOC to what the
voltage shows, and its remaining doubt is only of where the maker puts empty."""


@cython.final
@cython.cclass
class Cells:
    """Filled afresh by `load`; nothing in it outlives a step."""

    size: Int
    count: Int
    """How many cells every string must have, or 0 for any number."""
    _most: Int
    period_s: float
    ambient_c: float
    switch_ohm: float
    cutoff_a: float
    ocv: Curve
    """With its first and last lines continued, as a real cell's voltage continues past empty and full."""
    _soc_at: Curve
    _first_soc: float
    _last_soc: float
    capacity_as: ConstDoubles
    heat_capacity: ConstDoubles
    conductance: ConstDoubles
    rc_time_s: ConstDoubles
    pack_v: ConstDoubles
    """The window that the string is planned in, like the next four by flow."""
    _rated_a: ConstDoubles
    _limit_v: ConstDoubles
    _limit_soc: ConstDoubles
    _open_end_v: ConstDoubles
    """Where the SOC limit is the end of the scale, the OCV just short of it; otherwise NaN."""
    _window_top_v: float
    _sigmas: float
    _margin_soc: float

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
    rest_v: Doubles
    slope_v: Doubles
    """Of the OCV against SOC."""
    surface_soc: Doubles2
    """The SOC, or that which the voltage shows if it is nearer to the end. Under current, the surface of the
    particles reaches the knee of the curve well before their mean does. The next is the OCV there."""
    surface_v: Doubles2
    rated_a: Doubles
    edge_v: Doubles
    edge_soc: Doubles2
    stop_soc: Doubles2
    """Where a cell is held. For an estimate that comes before its edge, towards which the current would
    taper with every jitter of the estimate."""
    all_v: float
    """What the longest string is sure to rest at. With a held count, that is the string as it stands."""

    def __init__(self, config: "Config", model: "PackModel", bounds: "Bounds", count: Int) -> None:
        """A `count` above the number of cells means all that are in play."""
        self.size = config.pack.cells
        self._most = count
        self.period_s = config.control.period_s
        self.ambient_c, self.switch_ohm = model.ambient_c, model.switch_ohm
        self.cutoff_a = config.cutoff_a
        points = np.transpose([model.ocv_soc, model.ocv_v])
        self._first_soc, self._last_soc = model.ocv_soc[0], model.ocv_soc[len(points) - 1]
        ends, steps = points[[0, -1]], points[[0, -1]] - points[[1, -2]]
        beyond = ends + steps / np.abs(steps[:, :1])
        points = np.vstack([beyond[0], points, beyond[1]])
        self.ocv, self._soc_at = curve_through(points), curve_through(np.fliplr(points))
        self.capacity_as = 3600 * model.capacity_ah
        self.heat_capacity, self.conductance = model.heat_capacity_j_per_k, model.conductance_w_per_k
        self.rc_time_s = model.r1_ohm * model.c1_farad
        self.pack_v, self._window_top_v = np.array(bounds.pack_voltage_v), config.string_voltage_v[1]
        self._rated_a = np.abs(bounds.current_a[::-1])
        self._limit_v, self._limit_soc = bounds.cell_voltage_v[:, 0].copy(), bounds.soc[:, 0].copy()
        ends = np.array([0.0, 1.0])
        self._open_end_v = np.where(
            np.array(config.limits.soc) == ends, model.ocv(abs(ends - SHORT_OF_END)), np.nan
        )
        self._sigmas, self._margin_soc = config.control.soc_sigmas, config.control.margins.soc
        self.rest_v, self.slope_v = np.zeros((2, self.size))
        self.rated_a, self.edge_v = np.zeros((2, 2))
        self.edge_soc, self.stop_soc, self.surface_soc, self.surface_v = np.zeros((4, 2, self.size))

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
        self.all_v, lowest_v = 0.0, FAR
        standing_v: float = 0.0
        playing: Int = 0
        standing: Int = 0
        cell: Int
        for cell in range(self.size):
            if self.in_play[cell]:
                soc = min(max(self.soc[cell], self._first_soc), self._last_soc)
                ocv_v = self.ocv.at(soc)
                settled_v, self.slope_v[cell] = ocv_v + offset_v[cell], self.ocv.slope
                self.rest_v[cell] = settled_v - self.r1_ohm[cell] * self.rc_current_a[cell]
                self.all_v, lowest_v = self.all_v + self.rest_v[cell], min(lowest_v, self.rest_v[cell])
                playing += 1
                if self.engaged[cell]:
                    standing_v, standing = standing_v + self.rest_v[cell], standing + 1
                shown = self._soc_at.at(settled_v) if offset_v[cell] else soc
                self.surface_soc[0, cell], self.surface_soc[1, cell] = min(soc, shown), max(soc, shown)
                self.surface_v[0, cell], self.surface_v[1, cell] = (
                    min(ocv_v, settled_v),
                    max(ocv_v, settled_v),
                )
        self.count = playing if self._most > self.size else self._most
        if 0 < self.count < playing:
            self.all_v = standing_v if standing == self.count else self.count * lowest_v

        flow: Int
        for flow in range(2):
            self.rated_a[flow] = self._rated_a[flow]
            if state.current_limit_a is not None:
                self.rated_a[flow] = min(self._rated_a[flow], abs(state.current_limit_a[1 - flow]))
            self.edge_v[flow] = self._limit_v[flow]
            for cell in range(self.size):
                self.edge_soc[flow, cell] = self.stop_soc[flow, cell] = self._limit_soc[flow]
            if state.soc_sigma is not None:
                most = MOST_SIGMA_MARGIN if state.learned is None else KNEE_SIGMA_MARGIN
                self._allow_for_doubt(flow, doubles(state.soc_sigma, self.size), most)

    @cython.cfunc
    def _allow_for_doubt(self, flow: Int, sigma: ConstDoubles, most: float) -> None:
        """An estimated SOC keeps further from its limit. But at the end of the scale voltage says when to
        stop, and an estimate that is too far on must not keep the cell from getting there."""
        sign: float = 1 - 2 * flow
        open_end: Bool = self._open_end_v[flow] == self._open_end_v[flow]
        if open_end:
            self.edge_v[flow] = sign * max(sign * self._limit_v[flow], sign * self._open_end_v[flow])
        cell: Int
        for cell in range(self.size):
            doubt: float = sigma[cell] if sigma[cell] >= 0 else most  # a NaN is as doubtful as any
            margin: float = max(min(self._sigmas * doubt, most), self._margin_soc)
            if open_end:
                margin = self._margin_soc - 2 * doubt
            self.stop_soc[flow, cell] += sign * (margin - self._margin_soc)
            self.edge_soc[flow, cell] = self.stop_soc[flow, cell] - sign * fabs(margin) / 2
            if open_end and self.in_play[cell]:  # no step takes over half the room that the voltage shows
                settled_v: float = self.rest_v[cell] + self.r1_ohm[cell] * self.rc_current_a[cell]
                room: float = fabs(flow - self._soc_at.at(settled_v)) / 2
                self.edge_soc[flow, cell] = sign * max(
                    sign * self.edge_soc[flow, cell], sign * self.soc[cell] - room
                )

    @cython.cfunc
    def floor_v(self, flow: Int) -> float:
        """The lowest string voltage. A pack that is too flat to reach it can still be charged."""
        return float(min(self.pack_v[0], self.flat_v()) if flow == CHARGE else self.pack_v[0])

    @cython.ccall
    def top_v(self, flow: Int) -> float:
        """The highest. A string that cannot be shortened keeps no margin from it, unless it is charged."""
        return float(self._window_top_v if self.count and flow != CHARGE else self.pack_v[1])

    @cython.ccall
    def flat_v(self) -> float:
        """A floor that the longest string just keeps."""
        return max(self.all_v - NO_VOLTAGE_V, NO_VOLTAGE_V)

    def widen(self, voltage_v: Doubles2, soc: Doubles2) -> None:
        """Fill in each cell's bounds, moved just far enough to hold it, so that none forbids its recovery."""
        flow: Int
        cell: Int
        for flow in range(2):
            sign: float = 1 - 2 * flow
            for cell in range(self.size):
                voltage_v[flow, cell] = sign * min(sign * self._limit_v[flow], sign * self.rest_v[cell])
                soc[flow, cell] = sign * min(sign * self.edge_soc[flow, cell], sign * self.soc[cell])
