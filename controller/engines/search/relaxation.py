# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""A box's linear relaxation, in which each stage may take a mixture of its options.

It starts with no constraint that couples the stages. Its solution is run on the exact model, the rows that
it breaks are added, and it is solved again. What it gives the search is the rows' multipliers, and a hint.
"""

import cython
import numpy as np

from controller.engines.search.simplex import Simplex
from controller.engines.shared.box import Span, Tube
from controller.engines.shared.lagrangian import Lagrangian, Tangent
from controller.engines.shared.rows import NO_LIMIT, RequiredEmf, Row, RowWriter, add_row
from controller.mpc.check import CURTAILMENT, PACK_VOLTAGE, SPREAD, Breach, Trajectory
from controller.mpc.pack import Pack
from controller.mpc.tolerances import BROKEN_A, FAR, SAME_A, WHOLE
from firmware_bridge.compiled.native import Bool, Doubles, Int, Ints

POWER_ROWS = cython.declare(cython.int, 10)
"""At most so many are added in a round, whatever the horizon."""
MAX_ROUNDS = cython.declare(cython.int, 40)
CELL_WORK = cython.declare(cython.double, 15.0)
"""Work is counted in multiply-adds of the simplex. One cell at one stage of a pass costs about so many."""
OPTION_WORK = cython.declare(cython.double, 15.0)
BOX_WORK = cython.declare(cython.double, 4000.0)


@cython.final
@cython.cclass
class CountCut:
    """A branching constraint: cell `cell` is engaged in at most (side 1) or at least (side -1) `times`
    stages. Cell -1 stands for all of them, and `times` is then the sum of the counts."""

    cell: Int
    side: float
    times: float

    def __init__(self, cell: Int, side: float, times: float) -> None:
        self.cell, self.side, self.times = cell, side, times


@cython.cfunc
@cython.inline
def times_engaged(cell: Int, count: Int) -> float:
    """What one stage with this count adds to the times that the cell is engaged."""
    return count if cell < 0 else 1 if count > cell else 0


@cython.final
@cython.cclass
class Relaxation:
    """The simplex has a column for each option at each of its least, full and most current; then one for each
    stage's slack beyond what those imply; then one for what balance costs beyond its tangent; then, with
    prices, one for the transitions into each stage."""

    pack: Pack
    tube: Tube
    lagrangian: Lagrangian
    mixture: Trajectory
    """The last solution on the exact model."""
    slack_a: Doubles
    rows: list[Row]
    size: Int
    solved: Bool
    mixed: Bool
    _writer: RowWriter
    _need: RequiredEmf
    _part: Row
    _tangent: Tangent
    simplex: Simplex
    _allowance: float
    _points: Int
    _option: Ints
    _amps: Doubles

    def __init__(self, lagrangian: Lagrangian) -> None:
        self.lagrangian, self.tube, self.pack = (lagrangian, lagrangian.tube, lagrangian.tube.pack)
        self.mixture, self.slack_a = Trajectory(self.tube.energy), np.zeros(self.pack.most_stages)
        self.rows, self._writer, self._need = [], RowWriter(self.tube, self.mixture), RequiredEmf()
        self._tangent, self._part, self.simplex = Tangent(self.pack), Row(), Simplex()
        points = 3 * self.pack.most_stages * self.pack.most_cells
        self._option, self._amps = np.zeros(points, np.int64), np.zeros(points)

    @cython.cfunc
    def allow(self, work: float) -> None:
        self.simplex.work, self._allowance, self.tube.size = 0.0, work, 0

    @cython.cfunc
    def has_work_left(self) -> Bool:
        return self.simplex.work < self._allowance

    @cython.cfunc
    def share_spent(self) -> float:
        return self.simplex.work / self._allowance

    @cython.cfunc
    def spend(self, passes: float) -> None:
        """Count the work of so many passes over the cells and the options."""
        self.simplex.work += passes * (
            CELL_WORK * self.pack.size * self.pack.horizon + OPTION_WORK * self.tube.size
        )

    @cython.cfunc
    def bound_by_stage(self, box: list[Span]) -> float:
        """Take up a box, and bound it with no rows. `FAR` if it is empty."""
        possible = self.tube.follow(box)
        self.size, self.solved, self.mixed = 0, False, False
        self.spend(3)
        self.simplex.work += BOX_WORK
        return self.lagrangian.charge(self.rows, 0, 1.0) if possible else FAR

    @cython.cfunc
    def bound(self, cuts: list[CountCut], likely: list[Breach], cutoff: float, tolerance: float) -> float:
        """After `bound_by_stage`, raise the bound with rows, beginning with those for `likely`.

        It stops at `cutoff`, when no row is worth `tolerance` of cost, or when the work runs out.
        """
        if not self._start(len(cuts)):
            return self.lagrangian.bound
        for k in range(len(cuts)):
            self._add_cut(cuts[k])
        for k in range(len(likely)):
            self._writer.cell_limit(self._next_row(), likely[k])
            self._add(-FAR)
        for _ in range(MAX_ROUNDS):
            self.solved = self.simplex.solve(self._allowance)
            if self.simplex.broken >= 0 and self._proves_empty():
                return FAR
            for r in range(self.size):
                self.rows[r].multiplier = self.simplex.cost[self._slack_column(r)]
            if self.lagrangian.charge(self.rows, self.size, 1.0) >= cutoff or not self.solved:
                break
            self._read_solution()
            self._run_mixture()
            self.spend(2)
            if not self._add_broken_rows(tolerance):
                break
        return self.lagrangian.bound

    @cython.cfunc
    def back_off(self, cost: float) -> Bool:
        """Solve again with the limits moved in by about so much cost, for exact currents to keep them."""
        total = 0.0
        for r in range(self.size):
            total += self.rows[r].multiplier if self._is_limit(self.rows[r]) else 0.0
        by_a = min(cost / max(total, 1 / FAR), 1e-3)
        for r in range(self.size):
            if self._is_limit(self.rows[r]):
                self.simplex.tighten(self._slack_column(r), by_a)
        if not self.simplex.solve(self._allowance):
            return False
        self._read_solution()
        return True

    @cython.cfunc
    def binding(self) -> list[Breach]:
        """The cell limits that have a price, which the parts of this box are likely to need too."""
        found: list[Breach] = []
        for r in range(self.size):
            if NO_LIMIT < self.rows[r].constraint <= SPREAD and self.rows[r].multiplier > 0:
                found.append(self.rows[r].source)
        return found

    @cython.cfunc
    def dearest_limit(self) -> Int:
        """The constraint whose row has the largest multiplier, or `NO_LIMIT`."""
        constraint: Int = NO_LIMIT
        largest = 0.0
        for r in range(self.size):
            if self._is_limit(self.rows[r]) and self.rows[r].multiplier > largest:
                constraint, largest = self.rows[r].constraint, self.rows[r].multiplier
        return constraint

    @cython.cfunc
    def mean_count(self, t: Int) -> float:
        mean = 0.0
        for o in range(self.tube.first[t], self.tube.first[t + 1]):
            mean += self.tube.options[o].weight * self.tube.options[o].count
        return mean

    @cython.cfunc
    def _is_limit(self, row: Row) -> Bool:
        return NO_LIMIT < row.constraint < CURTAILMENT

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=True)
    def _slack_column(self, r: Int) -> Int:
        return self._points + self.pack.horizon * (1 + self.pack.priced) + 1 + r

    @cython.cfunc
    def _start(self, cuts: Int) -> Bool:
        tube, simplex, horizon = self.tube, self.simplex, self.pack.horizon
        self._points = 0
        for o in range(tube.size):
            option = tube.options[o]
            self._add_point(o, option.full_a)
            if option.least_a < option.full_a - SAME_A:
                self._add_point(o, option.least_a)
            if option.most_a > option.full_a + SAME_A:
                self._add_point(o, option.most_a)
        rows = cuts + 2 * horizon * (1 + self.pack.priced) + 40
        if not simplex.reset(self._slack_column(0), horizon, rows):
            return False
        start: Int = 0
        for j in range(self._points):
            o = self._option[j]
            simplex.cost[j] = self.lagrangian.at(o, tube.options[o], self._amps[j])
            if j + 1 == self._points or self._option[j + 1] == tube.first[tube.options[o].stage + 1]:
                simplex.add_group(start, j + 1)
                start = j + 1
        for t in range(horizon):
            simplex.cost[self._points + t] = self.pack.stages[t].slack_cost
            if self.pack.priced:
                simplex.cost[self._points + horizon + 1 + t] = tube.energy.switch_j
        simplex.cost[self._points + horizon] = 1.0
        return True

    @cython.cfunc
    @cython.inline
    def _add_point(self, o: Int, amps: float) -> None:
        self._option[self._points], self._amps[self._points] = o, amps
        self._points += 1

    @cython.cfunc
    def _proves_empty(self) -> Bool:
        """The row that cannot be mended is a sum of rows, which may show that no plan keeps them all."""
        at, largest = self.simplex.broken * self.simplex.stride, 1.0
        for r in range(self.size):
            self.rows[r].multiplier = self.simplex.table[at + self._slack_column(r)]
            largest = max(largest, self.rows[r].multiplier)
        return self.lagrangian.charge(self.rows, self.size, 0.0) > 1e-10 * largest

    @cython.cfunc
    def _read_solution(self) -> None:
        tube, simplex = self.tube, self.simplex
        for o in range(tube.size):
            tube.options[o].weight, tube.options[o].amps = 0.0, tube.options[o].full_a
        for t in range(self.pack.horizon):
            self.slack_a[t] = 0.0
        for r in range(simplex.rows):
            j, value = simplex.basic[r], simplex.value[r]
            if value > 0 and j < self._points:
                option = tube.options[self._option[j]]
                option.weight += value
                option.amps += (self._amps[j] - option.amps) * (value / option.weight)
                self.slack_a[option.stage] += value * option.least_slack_a(self._amps[j])
            elif value > 0 and j < self._points + self.pack.horizon:
                self.slack_a[j - self._points] += value
        self.mixed = False
        for o in range(tube.size):
            self.mixed = self.mixed or WHOLE < tube.options[o].weight < 1 - WHOLE

    @cython.cfunc
    def _run_mixture(self) -> None:
        tube, mixture = self.tube, self.mixture
        mixture.start()
        for t in range(self.pack.horizon):
            total_a, unseen = 0.0, tube.first[t + 1]
            for i in range(self.pack.size - 1, -1, -1):
                if unseen > tube.first[t] and tube.options[unseen - 1].count > i:
                    unseen -= 1
                    total_a += tube.options[unseen].weight * tube.options[unseen].amps
                mixture.engaged[t, i] = total_a
            per_amp = 1 / total_a if total_a > 1 / FAR else 0.0
            for i in range(self.pack.size):
                mixture.engaged[t, i] *= per_amp
            mixture.advance(t, self.pack.stages[t].direction * total_a)
        mixture.finish()

    @cython.cfunc
    def _add_broken_rows(self, tolerance: float) -> Bool:
        before = self.size
        for constraint in range(SPREAD + 1):
            if not self.mixture.keeps(constraint):
                worst = self.mixture.breaches[constraint]
                breach = Breach(constraint, worst.stage, worst.side, worst.cell, worst.other)
                self._writer.cell_limit(self._next_row(), breach)
                self._add(BROKEN_A)
        for t in range(self.pack.horizon):
            if self._write_if_broken(self._next_row(), t, PACK_VOLTAGE, 1.0, BROKEN_A):
                self._add(BROKEN_A)
            if self._write_if_broken(self._next_row(), t, PACK_VOLTAGE, -1.0, BROKEN_A):
                self._add(BROKEN_A)
            if self.slack_a[t] > self.tube.box[t].most_slack_a + BROKEN_A:
                self._writer.slack_cap(self._next_row(), t)
                self._add(BROKEN_A)
            rise: float = self.mean_count(t) - self.mean_count(t - 1) if t and self.pack.priced else 0.0
            if max(rise, -rise) > WHOLE:
                self._writer.transitions(self._next_row(), t, 1.0 if rise > 0 else -1.0)
                self._add(WHOLE)
        if self.size == before:  # the finer rows, which most boxes are closed without
            self._add_balance(tolerance)
            horizon = self.pack.horizon
            stride: Int = (horizon + POWER_ROWS - 1) // POWER_ROWS
            for block in range((horizon + stride - 1) // stride):
                self._add_power_balance(
                    block * stride, min((block + 1) * stride, horizon), tolerance / horizon
                )
        return self.size > before

    @cython.cfunc
    def _add_power_balance(self, start: Int, end: Int, tolerance: float) -> None:
        """Earlier currents move a stage's voltage, and so the current that its power takes.

        The rows of these stages are summed into one, each weighted by the price of an ampere there.
        """
        lagrangian, total, weights = self.lagrangian.total, self._next_row(), 0.0
        total.clear(self.tube, NO_LIMIT, end - 1)
        for t in range(start, end):
            per_amp = 0.0
            for o in range(self.tube.first[t], self.tube.first[t + 1]):
                option = self.tube.options[o]
                at_ceiling: Bool = option.full_slack_a > self.tube.box[t].least_slack_a + SAME_A
                per_amp += option.weight * (lagrangian.per_slack[t] if at_ceiling else lagrangian.per_amp[o])
            side, weight = 1.0 if per_amp >= 0 else -1.0, max(per_amp, -per_amp, 1e-9)
            if self._write_if_broken(self._part, t, CURTAILMENT, side, max(tolerance / weight, BROKEN_A)):
                add_row(total, self._part, weight)
                weights += weight
        if weights:
            total.to_amperes()
            self._add(max(tolerance / weights / 2, BROKEN_A))

    @cython.cfunc
    def _write_if_broken(self, row: Row, t: Int, constraint: Int, side: float, tolerance_a: float) -> Bool:
        """Write a string-voltage row only if the exact model shows that it may be broken."""
        tube, need = self.tube, self._need
        first, end = tube.first[t], tube.first[t + 1]
        core = tube.options[first]
        need.constraint, need.side = constraint, side
        width_v, spare_v, per_amp = core.high_v - core.low_v, 0.0, 0.0
        for o in range(first, end):
            option = tube.options[o]
            if option.weight > 0:
                need.of(self.pack, option)
                spare_v += option.weight * min(need.spare_v(option, option.amps, self.slack_a[t]), width_v)
                per_amp = max(per_amp, need.per_amp, -need.per_amp)
        if spare_v + tolerance_a * per_amp >= width_v:
            return False
        emf_v: float = 0.0
        for i in range(core.count):
            emf_v += self.mixture.rest_v[t, i]
        if side * (need.edge_v(core) - emf_v) <= spare_v + tolerance_a * per_amp:
            return False
        self._writer.string_voltage(row, need, first, end)
        self.simplex.work += (CELL_WORK + 2 * t) * core.count + OPTION_WORK * row.size
        return True

    @cython.cfunc
    def _add_balance(self, tolerance: float) -> None:
        """A second tangent to the balancing cost, where the first is too far below it."""
        tube, first, here = self.tube, self.lagrangian.balance, self._tangent
        below: float = self.mixture.balance_cost - first.constant
        for o in range(tube.size):
            option = tube.options[o]
            below -= option.weight * option.amps * first.per_amp[option.stage, option.count]
        if below <= tolerance or self.pack.priced:
            return
        here.touch(self.mixture)
        self.spend(0.5)
        row = self._next_row()
        row.clear(tube, NO_LIMIT, self.pack.horizon - 1)
        for o in range(tube.size):
            option = tube.options[o]
            row.per_amp[o] = (
                here.per_amp[option.stage, option.count] - first.per_amp[option.stage, option.count]
            )
        row.per_excess, row.cap = -1.0, first.constant - here.constant
        self._add(tolerance)

    @cython.cfunc
    def _add_cut(self, cut: CountCut) -> None:
        row = self._next_row()
        row.clear(self.tube, NO_LIMIT, self.pack.horizon - 1)
        for o in range(row.size):
            row.fixed[o] = cut.side * times_engaged(cut.cell, self.tube.options[o].count)
        row.cap = cut.side * cut.times
        self._add(-FAR)

    @cython.cfunc
    def _next_row(self) -> Row:
        if self.size == len(self.rows):
            self.rows.append(Row())
        return self.rows[self.size]

    @cython.cfunc
    def _add(self, tolerance: float) -> None:
        """Give the next row to the simplex, if there is room and the solution breaks it."""
        simplex, row = self.simplex, self.rows[self.size]
        if simplex.rows == simplex.most_rows:
            return
        at = simplex.blank_row()
        for j in range(self._points):
            o = self._option[j]
            if o >= row.size:
                break
            simplex.table[at + j] = row.fixed[o] + row.per_amp[o] * self._amps[j]
            option = self.tube.options[o]
            simplex.table[at + j] += row.per_slack[option.stage] * option.least_slack_a(self._amps[j])
        for t in range(row.stage + 1):
            simplex.table[at + self._points + t] = row.per_slack[t]
        simplex.table[at + self._points + self.pack.horizon] = row.per_excess
        if row.moves:
            simplex.table[at + self._points + self.pack.horizon + 1 + row.stage] = -1.0
        simplex.work += 1.5 * OPTION_WORK * row.size
        self.size += simplex.add_row(row.cap, tolerance)
