# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""A dense dual simplex: minimise cost @ x over x >= 0, with groups of columns that each sum to 1, under rows
that are added as they are found to be broken.

It is trusted for nothing. Its multipliers become a `Lagrangian` bound, and its solutions are checked.
"""

import cython
import numpy as np

from controller.mpc.tolerances import FAR, FEASIBLE, SMALLEST_PIVOT, TIE
from firmware_bridge.compiled.native import Bool, Doubles, Int, Ints

ENTRIES = cython.declare(cython.longlong, 1 << 20)
"""Of the tableau: 8 MB, of which only the part that has been used is resident."""
MAX_ROWS = cython.declare(cython.longlong, 512)


@cython.final
@cython.cclass
class Simplex:
    """Row r of the tableau reads: the sum of `table[r * stride + j] * x[j]` is `value[r]`."""

    columns: Int
    """Each added row brings one more, for its slack."""
    rows: Int
    most_rows: Int
    stride: Int
    table: Doubles
    value: Doubles
    basic: Ints
    start: Ints
    """A row is zero outside `start` up to `end`, which keeps the groups cheap."""
    end: Ints
    cost: Doubles
    """Reduced, and so never negative. A slack's is its row's multiplier."""
    broken: Int
    """The row that could not be mended, if `solve` found one; otherwise -1."""
    work: float

    def __init__(self) -> None:
        self.table, self.value, self.cost = np.empty(ENTRIES), np.zeros(MAX_ROWS), np.zeros(0)
        self.basic, self.start, self.end = np.zeros((3, MAX_ROWS), np.int64)
        self.work = 0.0

    @cython.cfunc
    def reset(self, columns: Int, groups: Int, rows: Int) -> Bool:
        """Make room for up to `rows` beside the groups; False if there is none. Then fill `cost`."""
        self.columns, self.rows, self.stride = columns, 0, columns + rows
        self.most_rows = min(groups + rows, ENTRIES // self.stride, MAX_ROWS)
        if self.cost.shape[0] < self.stride:
            self.cost = np.zeros(2 * self.stride)
        return self.most_rows > groups

    @cython.cfunc
    def add_group(self, start: Int, end: Int) -> None:
        """These columns sum to 1. Groups come before other rows."""
        r, cheapest = self.rows, start
        at = self.blank_row()
        for j in range(start, end):
            self.table[at + j] = 1.0
            cheapest = j if self.cost[j] < self.cost[cheapest] else cheapest
        least = self.cost[cheapest]
        for j in range(start, end):
            self.cost[j] -= least
        self.value[r], self.basic[r], self.start[r], self.end[r] = 1.0, cheapest, start, end
        self.rows += 1

    @cython.cfunc
    def blank_row(self) -> Int:
        """Zero the next row, and return where in `table` its coefficients go."""
        at, table = self.rows * self.stride, self.table
        for j in range(at, at + self.stride):
            table[j] = 0.0
        self.work += self.stride / 4.0
        return at

    @cython.cfunc
    def add_row(self, cap: float, tolerance: float) -> Bool:
        """Hold the blank row, now filled, to `cap`, if the solution exceeds that by `tolerance`."""
        new, at, use = self.rows, self.rows * self.stride, 0.0
        for r in range(new):
            use += self.table[at + self.basic[r]] * self.value[r]
        if not use - cap > tolerance:
            return False
        slack = self.columns
        self.table[at + slack], self.cost[slack] = 1.0, 0.0
        self.value[new], self.basic[new], self.start[new], self.end[new] = cap, slack, 0, slack + 1
        self.rows, self.columns = new + 1, slack + 1
        for r in range(new):
            self._eliminate(new, r)
        return True

    @cython.cfunc
    def tighten(self, slack: Int, by: float) -> None:
        """Lower the cap of the row that brought this slack column."""
        for r in range(self.rows):
            self.value[r] -= by * self.table[r * self.stride + slack]

    @cython.cfunc
    def solve(self, until: float) -> Bool:
        """Pivot until no row is broken. False if one cannot be mended, or when `work` reaches `until`."""
        self.broken = -1
        for _ in range(20 * self.rows + self.columns):  # far more than it takes, unless it cycles
            worst = 0
            for r in range(self.rows):
                worst = r if self.value[r] < self.value[worst] else worst
            if self.value[worst] >= -FEASIBLE:
                return True
            if self.work >= until:
                break
            entering = self._entering(worst)
            if entering < 0:
                self.broken = worst
                break
            self._pivot(worst, entering)
        return False

    @cython.cfunc
    def _entering(self, r: Int) -> Int:
        """Of the columns that mend the row at the least cost, or nearly, the one with the largest pivot."""
        at, table, cost = r * self.stride, self.table, self.cost
        best: Int = -1
        ratio, largest = FAR, SMALLEST_PIVOT
        for j in range(self.start[r], self.end[r]):
            if table[at + j] < -SMALLEST_PIVOT and cost[j] + TIE < -table[at + j] * ratio:
                ratio = (cost[j] + TIE) / -table[at + j]
        for j in range(self.start[r], self.end[r]):
            if -table[at + j] > largest and cost[j] <= -table[at + j] * ratio:
                best, largest = j, -table[at + j]
        return best

    @cython.cfunc
    def _pivot(self, r: Int, entering: Int) -> None:
        at, table, cost = r * self.stride, self.table, self.cost
        scale, price = 1 / table[at + entering], cost[entering]
        for j in range(self.start[r], self.end[r]):
            table[at + j] *= scale
            cost[j] = max(cost[j] - price * table[at + j], 0.0)
        table[at + entering], cost[entering] = 1.0, 0.0
        self.value[r] *= scale
        self.basic[r] = entering
        self.work += 8 * (self.end[r] - self.start[r]) + 8 * self.rows
        for other in range(self.rows):
            if other != r and table[other * self.stride + entering]:
                self._eliminate(other, r)

    @cython.cfunc
    def _eliminate(self, target: Int, r: Int) -> None:
        """Take row `r`'s basic column out of row `target`."""
        to, at = target * self.stride, r * self.stride
        times = self.table[to + self.basic[r]]
        if times == 0:
            return
        for j in range(self.start[r], self.end[r]):
            self.table[to + j] -= times * self.table[at + j]
        self.value[target] -= times * self.value[r]
        self.start[target], self.end[target] = (
            min(self.start[target], self.start[r]),
            max(self.end[target], self.end[r]),
        )
        self.work += self.end[r] - self.start[r] + 10
