# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""A `Problem` in the form that the compiled code works on: allocated once, and loaded anew at each step."""

from typing import Any

import cython
import numpy as np

from controller.mpc.cell import Cell, decay
from controller.mpc.views import doubles, flags, pairs
from firmware_bridge.compiled.native import ConstInts, Doubles, Int, ceil, fabs, sqrt

NO_VOLTAGE_V = cython.declare(cython.double, 1e-6)
NO_CURRENT_A = cython.declare(cython.double, 1e-12)


@cython.final
@cython.cclass
class Stage:
    """One period's request. The engines' currents and powers are magnitudes."""

    power_w: float
    direction: float
    """1 for discharge or no request, -1 for charge."""
    rated_a: float
    max_slack_a: float
    """The curtailment cap, as a current."""
    slack_cost: float
    """What one ampere of curtailment adds to the objective."""
    count_floor: float
    """The fewest cells that could hold the pack voltage and carry the request."""

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def current_a(self, emf_v: float, ohm: float, slack_a: float) -> float:
        """The smaller root of (a + slack) (emf - direction ohm a) = power; past the peak if there is none."""
        emf_v += self.direction * ohm * slack_a
        root_v = sqrt(max(emf_v * emf_v - 4 * self.power_w * self.direction * ohm, 0.0))
        return 2 * self.power_w / max(emf_v + root_v, NO_VOLTAGE_V) - slack_a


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
        self.prefix_ohm, self.prefix_cost = np.zeros(cells + 1), np.zeros(cells + 1)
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
        self.spread_bound = problem.spread_bound
        weight: float = problem.control.weights.soc
        self.balance_weight = weight / (self.horizon * self.switches * self.spread_bound * self.spread_bound)
        self.cells = self._unranked.copy()
        self._load_states(problem)
        self._load_parameters(model, problem.control)
        self._load_bounds(problem.bounds)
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
        for i in range(size):
            cell = self.cells[i]
            cell.r0_ohm, cell.r1_ohm, cell.offset_v = r0_ohm[i], r1_ohm[i], offset_v[i]
            cell.switch_ohm, cell.ambient_c, cell.kelvin_per_w = switch_ohm, ambient_c, 1 / w_per_k[i]
            cell.soc_per_amp = period_s / (3600 * capacity_ah[i] * cell.soh)
            cell.rc_decay = decay(period_s, r1_ohm[i] * c1_farad[i])
            cell.thermal_decay = decay(period_s, j_per_k[i] / w_per_k[i])
            cell.health_cost = health / cell.soh

    @cython.cfunc
    def _load_bounds(self, bounds: Any) -> None:
        size = self.size
        voltage_v, soc = pairs(bounds.cell_voltage_v, size), pairs(bounds.soc, size)
        temperature_c = pairs(bounds.temperature_c, size)
        for i in range(size):
            cell = self.cells[i]
            cell.lowest_v, cell.highest_v = voltage_v[0, i], voltage_v[1, i]
            cell.lowest_soc, cell.highest_soc = soc[0, i], soc[1, i]
            cell.coldest_c, cell.hottest_c = temperature_c[0, i], temperature_c[1, i]

    @cython.cfunc
    def _load_stages(self, problem: Any) -> None:
        power_w = doubles(problem.power_w, self.horizon)
        charge_a: float = -problem.bounds.current_a[0]
        discharge_a: float = problem.bounds.current_a[1]
        share: float = problem.control.max_curtailment
        weight: float = problem.control.weights.curtailment
        top_v = NO_VOLTAGE_V
        for i in range(self.size):
            top_v = max(top_v, self.cells[i].highest_v)
        for t in range(self.horizon):
            stage = self.stages[t]
            stage.power_w, stage.direction = fabs(power_w[t]), -1.0 if power_w[t] < 0 else 1.0
            stage.rated_a = charge_a if power_w[t] < 0 else discharge_a
            stage.max_slack_a = stage.power_w * (share / self.lowest_v)
            scale_a = max(stage.rated_a, NO_CURRENT_A)
            stage.slack_cost = weight / self.horizon / scale_a
            stage.count_floor = ceil(max(stage.power_w / scale_a, self.lowest_v) / top_v - 1e-9)

    @cython.cfunc
    def sum_prefixes(self) -> None:
        self.prefix_ohm[0] = self.string_ohm
        for i in range(self.size):
            self.prefix_ohm[i + 1] = self.prefix_ohm[i] + self.cells[i].r0_ohm
            self.prefix_cost[i + 1] = self.prefix_cost[i] + self.cells[i].health_cost

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def ceiling_a(self, emf_v: float, ohm: float, direction: float) -> float:
        """The current at which a string reaches a pack-voltage limit, or the peak of its power curve."""
        return (emf_v - max(emf_v / 2, self.lowest_v) if direction > 0 else self.highest_v - emf_v) / ohm
