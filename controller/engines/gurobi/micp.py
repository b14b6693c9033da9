# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The ranked-prefix MICP in compact form.

There is one binary and one current for each count that bounds cannot rule out, and the states are substituted
out, so the size does not depend on the number of cells. Its constraints are the rows that the search uses.
The model therefore admits every plan of the exact one, and its bound holds for the exact model.
"""

from typing import Any

import cython
import numpy as np

from controller.engines.search.search import GAP_SHARE, Search
from controller.engines.shared.box import Span, Tube
from controller.engines.shared.rows import RequiredEmf, Row, RowWriter
from controller.engines.solver import Task, TooLarge
from controller.mpc.check import (
    CELL_VOLTAGE,
    CURTAILMENT,
    PACK_VOLTAGE,
    SOC,
    SPREAD,
    TEMPERATURE,
    Breach,
    Trajectory,
)
from controller.mpc.pack import Pack
from controller.mpc.tolerances import FAR, SOLVER_TOLERANCE
from firmware_bridge.compiled.native import Bool, Doubles, Doubles2, Int, Ints2, fabs

TRIAL_VARIABLES = 200
"""The most that the licence shipped with gurobipy admits in a quadratic model."""
MAX_OPTIONS = 600
MAX_CELL_ROWS = 400
"""Leaving a row out only relaxes the model; the plan check still holds its limit."""
RIVALS = 1.5
"""Counts up to this many cells' or transitions' cost above the search's plan stay in, so that the choice is
the solver's own."""


@cython.cfunc
def compact_micp(search: Search, box: list[Span]) -> Any:
    """A `Task`, or `TooLarge`, or None if there is provably no plan."""
    tube = search.tube
    if not _follow_survivors(search, box, RIVALS):
        return None
    if (
        search.best.found
        and 2 * tube.size + len(box) * (1 + tube.pack.priced) > TRIAL_VARIABLES
        and not _follow_survivors(search, box, 0.0)
    ):
        return None
    if tube.size > MAX_OPTIONS:
        return TooLarge(f"the model is too large: it has over {MAX_OPTIONS} counts to choose from")
    return _Builder(search).task()


@cython.cfunc
def _follow_survivors(search: Search, box: list[Span], rivals: float) -> Bool:
    pack = search.tube.pack
    one_cell = search.tube.energy.switch_j or pack.prefix_cost[pack.size] / pack.size
    cost = search.best.path.cost
    cutoff = cost + rivals * one_cell + SOLVER_TOLERANCE * max(cost, 1.0) if search.best.found else FAR
    for _ in range(2):
        if not search.tube.follow(box) or search.lagrangian.charge([], 0, 1.0) >= cutoff:
            return False
        box = search.lagrangian.within(cutoff)
    return search.tube.follow(box)


@cython.final
@cython.cclass
class _Builder:
    search: Search
    pack: Pack
    tube: Tube
    near: Trajectory
    """Where the rows touch their curves."""
    writer: RowWriter
    row: Row
    matrix: Doubles2
    """The task's rows so far, each followed by its cap."""
    rows: Int
    variables: Int

    def __init__(self, search: Search) -> None:
        self.search, self.pack, self.tube, self.near = (
            search,
            search.tube.pack,
            search.tube,
            search.best.path,
        )
        self.writer, self.row, self.rows = RowWriter(self.tube, self.near), Row(), 0
        self.variables = 2 * self.tube.size + self.pack.horizon * (1 + self.pack.priced)
        self.matrix = np.empty((8 * self.tube.size + MAX_CELL_ROWS, self.variables + 1))

    @cython.cfunc
    def task(self) -> Task:
        pack, tube, options = self.pack, self.tube, self.tube.size
        labels: Ints2 = np.zeros((2, options), np.int64)
        linear: Doubles = np.zeros(self.variables)
        upper: Doubles = np.ones(self.variables)
        start = []
        for o in range(options):
            option = tube.options[o]
            labels[0, o], labels[1, o] = option.stage, option.count
            linear[o], upper[options + o] = option.cost, option.most_a
            if self.search.best.found and self.near.count(option.stage) == option.count:
                start.append(o)
                option.amps = fabs(self.near.current_a[option.stage])
            self._add_bound(o, option.least_a, -1.0)
            self._add_bound(o, option.most_a, 1.0)
        for t in range(pack.horizon):
            linear[2 * options + t], upper[2 * options + t] = (
                pack.stages[t].slack_cost,
                tube.box[t].most_slack_a,
            )
        if not pack.soft:  # where the ceilings alone keep every limit
            self._add_cell_limits()
            self._add_string_voltages(self.rows > 2 * options)
        for t in range(pack.horizon if pack.priced else 0):
            linear[2 * options + pack.horizon + t] = tube.energy.switch_j
            upper[2 * options + pack.horizon + t] = pack.size
            for side in (1.0, -1.0) if t else ():
                self.writer.transitions(self.row, t, side)
                self._add_row()
        quadratic = np.zeros((options, options))
        constant = 0.0 if pack.priced else self._balancing_cost(linear, quadratic)
        stage, count = np.asarray(labels)
        matrix = np.asarray(self.matrix)[: self.rows]
        return Task(
            stage=stage,
            count=count,
            constant=constant,
            linear=np.asarray(linear),
            quadratic=quadratic,
            rows=matrix[:, : matrix.shape[1] - 1],
            caps=matrix[:, matrix.shape[1] - 1],
            upper=np.asarray(upper),
            start=np.array(start, np.int64),
            relative_gap=GAP_SHARE * pack.problem.control.relative_gap,
        )

    @cython.cfunc
    def _balancing_cost(self, linear: Doubles, quadratic: Doubles2) -> float:
        """Fill in the terms of the currents, and return the constant.

        An ampere through a prefix moves the cells' deviations by a vector u, so two options' currents meet in
        u · u', and each meets the deviations d of the present in u · d.
        """
        pack, tube, size = self.pack, self.tube, self.pack.size
        sums: Doubles2 = np.zeros(
            (3, size + 1)
        )  # over each prefix: SOC per ampere, its square, and it times d
        mean = squares = 0.0
        for i in range(size):
            mean += pack.cells[i].soc / size
        for i in range(size):
            per_amp, deviation = pack.cells[i].soc_per_amp, pack.cells[i].soc - mean
            sums[0, i + 1] = sums[0, i] + per_amp
            sums[1, i + 1] = sums[1, i] + per_amp * per_amp
            sums[2, i + 1] = sums[2, i] + per_amp * deviation
            squares += deviation * deviation
        for o in range(tube.size):
            option = tube.options[o]
            # A stage's current shows in the deviation after that stage and after every later one.
            lasting = pack.balance_weight * (pack.horizon - option.stage) * option.direction
            linear[tube.size + o] = -2 * lasting * sums[2, option.count]
            for earlier in range(o + 1):
                other = tube.options[earlier]
                shared: float = (
                    sums[1, min(option.count, other.count)]
                    - sums[0, option.count] * sums[0, other.count] / size
                )
                quadratic[o, earlier] = quadratic[earlier, o] = lasting * other.direction * shared
        return pack.balance_weight * pack.horizon * squares

    @cython.cfunc
    def _add_string_voltages(self, limits_may_bind: Bool) -> None:
        tube, need = self.tube, RequiredEmf()
        before = self.rows
        for o in range(tube.size):
            self._add_need(need, o, PACK_VOLTAGE, 1.0)
            self._add_need(need, o, PACK_VOLTAGE, -1.0)
        limits_may_bind = limits_may_bind or self.rows > before
        for o in range(tube.size):
            option = tube.options[o]
            self._add_need(need, o, CURTAILMENT, 1.0)
            # More current than the request takes needs forbidding only where it could pay.
            gain = self.search.lagrangian.balance.per_amp[option.stage, option.count] * (
                option.least_a - option.most_a
            )
            if limits_may_bind or (not self.pack.priced and gain > 10 * SOLVER_TOLERANCE):
                self._add_need(need, o, CURTAILMENT, -1.0)

    @cython.cfunc
    def _add_need(self, need: RequiredEmf, o: Int, constraint: Int, side: float) -> None:
        need.constraint, need.side = constraint, side
        option = self.tube.options[o]
        if need.may_bind(self.pack, option, option.high_v - option.low_v):
            self.writer.string_voltage(self.row, need, o, o + 1)
            self._add_row()

    @cython.cfunc
    def _add_cell_limits(self) -> None:
        """Every cell constraint that the box does not already guarantee."""
        pack, tube, end = self.pack, self.tube, self.pack.horizon
        until: Int = self.rows + MAX_CELL_ROWS
        for i in range(pack.size):
            for other in range(pack.size):
                if i != other and tube.high_soc[end, i] - tube.low_soc[end, other] > pack.spread_bound:
                    self._add_limit(SPREAD, end - 1, 1.0, i, other, until)
        hottest_c: Doubles2 = np.empty((end + 1, pack.size))
        coldest_c: Doubles2 = np.empty((end + 1, pack.size))
        for i in range(pack.size):
            cell = pack.cells[i]
            hottest_c[0, i] = coldest_c[0, i] = cell.temperature_c
            for t in range(end):
                rc_a = max(-tube.low_rc_a[t, i], tube.high_rc_a[t, i])
                string_a = max(-tube.low_a[t, 0], tube.high_a[t, 0])
                hottest_c[t + 1, i] = cell.temperature_after(hottest_c[t, i], rc_a, 1.0, string_a)
                coldest_c[t + 1, i] = cell.temperature_after(coldest_c[t, i], 0.0, 0.0, 0.0)
        for t in range(end - 1, -1, -1):  # the latest stages first, in case there is no room for all
            for i in range(pack.size):
                cell = pack.cells[i]
                low_v = (
                    cell.rest_v(tube.low_soc[t, i], tube.high_rc_a[t, i]) - cell.r0_ohm * tube.high_a[t, i]
                )
                high_v = (
                    cell.rest_v(tube.high_soc[t, i], tube.low_rc_a[t, i]) - cell.r0_ohm * tube.low_a[t, i]
                )
                low_soc, high_soc = tube.low_soc[t + 1, i], tube.high_soc[t + 1, i]
                self._add_sides(SOC, t, i, low_soc < cell.lowest_soc, high_soc > cell.highest_soc, until)
                self._add_sides(CELL_VOLTAGE, t, i, low_v < cell.lowest_v, high_v > cell.highest_v, until)
                cold, hot = coldest_c[t + 1, i] < cell.coldest_c, hottest_c[t + 1, i] > cell.hottest_c
                self._add_sides(TEMPERATURE, t, i, cold, hot, until)

    @cython.cfunc
    def _add_sides(self, constraint: Int, t: Int, i: Int, below: Bool, above: Bool, until: Int) -> None:
        if below:
            self._add_limit(constraint, t, -1.0, i, 0, until)
        if above:
            self._add_limit(constraint, t, 1.0, i, 0, until)

    @cython.cfunc
    def _add_limit(self, constraint: Int, t: Int, side: float, i: Int, other: Int, until: Int) -> None:
        if self.rows < until:
            self.writer.cell_limit(self.row, Breach(constraint, t, side, i, other))
            self._add_row()

    @cython.cfunc
    def _add_bound(self, o: Int, amps: float, side: float) -> None:
        """The option's current is at most (side 1) or at least (side -1) `amps` if chosen, and else 0."""
        self.row.clear(self.tube, CURTAILMENT, self.tube.options[o].stage)
        self.row.fixed[o], self.row.per_amp[o] = -side * amps, side
        self._add_row()

    @cython.cfunc
    def _add_row(self) -> None:
        row, r, options = self.row, self.rows, self.tube.size
        for j in range(self.matrix.shape[1]):
            self.matrix[r, j] = 0.0
        for o in range(row.size):
            self.matrix[r, o], self.matrix[r, options + o] = row.fixed[o], row.per_amp[o]
        for t in range(row.stage + 1):
            self.matrix[r, 2 * options + t] = row.per_slack[t]
        if row.moves:
            self.matrix[r, 2 * options + self.pack.horizon + row.stage] = -1.0
        self.matrix[r, self.variables] = row.cap
        self.rows += 1
