# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""A `Problem` in the form that the compiled code works on: allocated once, and loaded anew at each step."""

from typing import Any

import cython
import numpy as np

from controller.mpc.cell import Cell, decay
from controller.mpc.ratings import Ratings
from controller.mpc.stage import Stage
from controller.mpc.string import BY_CURRENT, BY_SOC, BY_TEMPERATURE, CHARGE, String
from controller.mpc.tolerances import FAR, NO_CURRENT_A, NO_VOLTAGE_V, PACK_TOLERANCE
from controller.mpc.views import doubles, flags, pairs
from firmware_bridge.compiled.native import (
    Bool,
    ConstDoubles2,
    ConstInts,
    Doubles,
    Doubles2,
    Int,
    Ints,
    Ints2,
    ceil,
    fabs,
)

ANY_SHARE = cython.declare(cython.double, 2.0)
"""A cap on curtailment that is well above the whole request, and so never binds."""


@cython.final
@cython.cclass
class Pack:
    """Room for `most_cells` and `most_stages`, of which a problem uses the first `size` and `horizon`."""

    most_cells: Int
    most_stages: Int
    size: Int
    horizon: Int
    switches: Int
    cells: list[Cell]
    """In ranked order once ranked, so that a prefix is the first `count` of them."""
    stages: list[Stage]
    prefix_ohm: Doubles
    """By count, with the switches."""
    prefix_cost: Doubles
    prefix_v: Doubles
    """At rest, at the start of the horizon."""
    prefix_a: Doubles2
    """(flow, count): the lowest of its cells' ceilings."""
    first_a: Doubles
    """The most that each prefix can carry in the first stage, and why."""
    first_cause: Ints
    ratings: Ratings
    ceiling_a: ConstDoubles2
    """This and the next three are those of `Ceilings`, in the problem's order."""
    _cause: Ints2
    _end_v: ConstDoubles2
    _end_ohm: ConstDoubles2
    string_a: Doubles
    _string_cause: Ints
    _string: String
    priced: Bool
    """Whether the objective is `energy`. Each stage then serves all that its string can."""
    soft: Bool
    least_a: float
    rests_inside: Bool
    string_ohm: float
    lowest_v: float
    highest_v: float
    fewest: Int
    most: Int
    spread_bound: float
    balance_weight: float
    """What multiplies each squared SOC deviation in the objective."""
    problem: Any
    _unranked: list[Cell]
    _ocv_soc: Any
    _ocv_v: Any

    def __init__(self, cells: Int, stages: Int) -> None:
        self.most_cells, self.most_stages = cells, stages
        self._unranked = [Cell() for _ in range(cells)]
        self.cells = self._unranked.copy()
        self.stages = [Stage() for _ in range(stages)]
        self.prefix_ohm, self.prefix_cost, self.prefix_v, self.first_a = np.zeros((4, cells + 1))
        self.prefix_a, self.first_cause = np.zeros((2, cells + 1)), np.zeros(cells + 1, np.int64)
        self._string, self.string_a, self._string_cause = String(), np.zeros(2), np.zeros(2, np.int64)
        self._ocv_soc = self._ocv_v = None

    @cython.cfunc
    def load(self, problem: Any) -> None:
        self.problem, model = problem, problem.model
        self.size, self.horizon, self.switches = len(model.r0_ohm), len(problem.power_w), model.switches
        if not (0 < self.size <= self.most_cells and 0 < self.horizon <= self.most_stages):
            raise ValueError("the problem is empty, or larger than the workspace")
        self.string_ohm = model.string_ohm
        self.lowest_v, self.highest_v = problem.bounds.pack_voltage_v
        self.fewest, self.most = problem.counts
        self.fewest, self.most = max(self.fewest, 1), min(self.most, self.size)
        self.priced, self.soft = problem.prices is not None, problem.soft
        self.least_a = problem.least_a if self.soft else 0.0
        if self.soft and not (self.priced and self.horizon == 1 and problem.bounds.ceilings):
            raise ValueError("a soft problem has prices, ceilings and one stage")
        self.spread_bound = FAR if self.priced else problem.spread_bound
        weight: float = 0.0 if self.priced else problem.control.weights.soc
        self.balance_weight = weight / (self.horizon * self.switches * self.spread_bound * self.spread_bound)
        self.cells = self._unranked.copy()
        self._load_states(problem)
        self._load_parameters(model, problem.control)
        self._load_bounds(problem.bounds)
        self._load_ceilings(problem.bounds)
        self._load_stages(problem)

    @cython.cfunc
    def _load_states(self, problem: Any) -> None:
        size, state = self.size, problem.state
        soc, soh = doubles(state.soc, size), doubles(state.soh, size)
        rc_a, temperature_c = doubles(state.rc_current_a, size), doubles(state.temperature_c, size)
        was_engaged, dwelling = flags(problem.was_engaged, size), flags(problem.dwelling, size)
        positions: ConstInts = np.ascontiguousarray(problem.positions, np.int64)
        for i in range(size):
            if i >= positions.shape[0] or not 0 <= positions[i] < self.switches:
                raise ValueError("each cell needs a position within the pack")
            cell = self.cells[i]
            cell.index, cell.position = i, positions[i]
            cell.soc, cell.soh, cell.rc_a, cell.temperature_c = soc[i], soh[i], rc_a[i], temperature_c[i]
            cell.was_engaged, cell.dwelling = was_engaged[i], dwelling[i]

    @cython.cfunc
    def _load_parameters(self, model: Any, control: Any) -> None:
        size = self.size
        if model.ocv_soc is not self._ocv_soc or model.ocv_v is not self._ocv_v:
            socs, volts = doubles(model.ocv_soc, len(model.ocv_soc)), doubles(model.ocv_v, len(model.ocv_v))
            for i in range(self.most_cells):
                self._unranked[i].ocv.load(socs, volts)
            self._ocv_soc, self._ocv_v = model.ocv_soc, model.ocv_v
        r0_ohm, r1_ohm = doubles(model.r0_ohm, size), doubles(model.r1_ohm, size)
        c1_farad, offset_v = doubles(model.c1_farad, size), doubles(model.offset_v, size)
        capacity_ah, j_per_k = doubles(model.capacity_ah, size), doubles(model.heat_capacity_j_per_k, size)
        w_per_k = doubles(model.conductance_w_per_k, size)
        period_s: float = control.period_s
        switch_ohm: float = model.switch_ohm
        ambient_c: float = model.ambient_c
        health: float = control.weights.soh / (self.horizon * self.switches) * control.end_of_life_soh
        rc_s = rc_decay = thermal_s = thermal_decay = -1.0
        for i in range(size):
            cell = self.cells[i]
            cell.r0_ohm, cell.r1_ohm, cell.offset_v = r0_ohm[i], r1_ohm[i], offset_v[i]
            cell.switch_ohm, cell.ambient_c, cell.kelvin_per_w = switch_ohm, ambient_c, 1 / w_per_k[i]
            cell.soc_per_amp = period_s / (3600 * capacity_ah[i] * cell.soh)
            if r1_ohm[i] * c1_farad[i] != rc_s:  # cells are mostly alike
                rc_s = r1_ohm[i] * c1_farad[i]
                rc_decay = decay(period_s, rc_s)
            if j_per_k[i] * cell.kelvin_per_w != thermal_s:
                thermal_s = j_per_k[i] * cell.kelvin_per_w
                thermal_decay = decay(period_s, thermal_s)
            cell.rc_decay, cell.thermal_decay = rc_decay, thermal_decay
            cell.health_cost = health / cell.soh

    @cython.cfunc
    def _load_bounds(self, bounds: Any) -> None:
        size = self.size
        voltage_v, soc = pairs(bounds.cell_voltage_v, size), pairs(bounds.soc, size)
        temperature_c = pairs(bounds.temperature_c, size)
        self.ratings, self.rests_inside = bounds.ratings, bounds.rests_inside
        for i in range(size):
            cell = self.cells[i]
            cell.lowest_v, cell.highest_v = voltage_v[0, i], voltage_v[1, i]
            cell.lowest_soc, cell.highest_soc = soc[0, i], soc[1, i]
            cell.coldest_c, cell.hottest_c = temperature_c[0, i], temperature_c[1, i]

    @cython.cfunc
    def _load_ceilings(self, bounds: Any) -> None:
        cell_a, cause, end_v, end_ohm, string_a, string_cause = bounds.ceilings or self._as_rated(bounds)
        self.ceiling_a, self._cause = pairs(cell_a, self.size), cause
        self._end_v, self._end_ohm = pairs(end_v, self.size), pairs(end_ohm, self.size)
        self.string_a[0], self.string_a[1] = string_a
        self._string_cause[0], self._string_cause[1] = string_cause
        if not (self._cause.shape[0] == 2 and self._cause.shape[1] == self.size):
            raise ValueError("each ceiling needs a cause")

    @cython.cfunc
    def _as_rated(self, bounds: Any) -> Any:
        """The ceilings of a problem that has none: the ratings, with the voltage held only at the start."""
        tables, causes = np.empty((3, 2, self.size)), np.empty((2, self.size), np.int64)
        cell_a: Doubles2 = tables[0]
        cause: Ints2 = causes
        tables[1], tables[2] = [[FAR], [-FAR]], 0.0
        for flow in range(2):
            for i in range(self.size):
                by_soc_a = self.ratings.at_soc(flow, self.cells[i].soc)
                cell_a[flow, i] = min(
                    by_soc_a, self.ratings.at_temperature(flow, self.cells[i].temperature_c)
                )
                cause[flow, i] = BY_SOC if by_soc_a == cell_a[flow, i] else BY_TEMPERATURE
        string_a = (bounds.current_a[1], -bounds.current_a[0])
        return tables[0], causes, tables[1], tables[2], string_a, (BY_CURRENT, BY_CURRENT)

    @cython.cfunc
    def _load_stages(self, problem: Any) -> None:
        request = doubles(problem.power_w, self.horizon)
        in_amperes: Bool = problem.in_amperes
        share: float = problem.control.max_curtailment
        weight: float = 0.0 if self.priced else problem.control.weights.curtailment
        top_v = NO_VOLTAGE_V
        for i in range(self.size):
            top_v = max(top_v, self.cells[i].highest_v)
        for t in range(self.horizon):
            stage = self.stages[t]
            stage.power_w = 0.0 if in_amperes else fabs(request[t])
            stage.request_a = fabs(request[t]) if in_amperes else 0.0
            stage.flow = CHARGE if request[t] < 0 else 1 - CHARGE
            stage.direction, stage.rated_a = 1 - 2 * stage.flow, self.string_a[stage.flow]
            scale_a = max(stage.rated_a, NO_CURRENT_A)
            stage.slack_cost = weight / self.horizon / scale_a
            stage.max_slack_a = stage.whole_a(self.lowest_v) * (ANY_SHARE if self.soft else share)
            needed_v = self.lowest_v if self.priced else max(stage.power_w / scale_a, self.lowest_v)
            stage.count_floor = 0.0 if self.soft else ceil(needed_v / top_v - 1e-9)

    @cython.cfunc
    def sum_prefixes(self) -> None:
        """Once the cells are in order."""
        flow, string = self.stages[0].flow, self._string
        string.lowest_v, string.highest_v = self.lowest_v, self.highest_v
        string.clear(flow, self.string_ohm, self.string_a[flow], self._string_cause[flow])
        self.prefix_a[0, 0], self.prefix_a[1, 0] = self.string_a[0], self.string_a[1]
        for count in range(1, self.size + 1):
            cell = self.cells[count - 1]
            i, rest_v = cell.index, cell.rest_v(cell.soc, cell.rc_a)
            end_v, end_ohm = self._end_v[flow, i], self._end_ohm[flow, i]
            string.add(rest_v, cell.r0_ohm, end_v, end_ohm, self.ceiling_a[flow, i], self._cause[flow, i])
            self.first_a[count] = string.most_a()
            self.first_cause[count] = string.cause
            self.prefix_v[count], self.prefix_ohm[count] = string.emf_v, string.ohm
            self.prefix_cost[count] = self.prefix_cost[count - 1] + cell.health_cost
            self.prefix_a[0, count] = min(self.prefix_a[0, count - 1], self.ceiling_a[0, i])
            self.prefix_a[1, count] = min(self.prefix_a[1, count - 1], self.ceiling_a[1, i])
            if self.rests_inside and string.emf_v < self.lowest_v - PACK_TOLERANCE:
                self.fewest = max(self.fewest, count + 1)
            if self.rests_inside and string.emf_v > self.highest_v + PACK_TOLERANCE:
                self.most = min(self.most, count - 1)

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=True)
    def allowed_a(self, t: Int, flow: Int, count: Int) -> float:
        """What the ceilings leave a prefix at a stage."""
        return float(self.prefix_a[flow, count] if t else self.first_a[count])
