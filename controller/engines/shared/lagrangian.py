# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""A lower bound on the objective that splits by stage.

Each option's own cost splits as it stands. The balancing cost is convex, so a tangent lies below it, and that
splits too. Transitions link only neighbouring stages, so the least sum is a shortest path through them.

Each row is charged for at its multiplier and its cap refunded, which costs a plan that keeps it nothing.
So the bound holds for any multipliers that are not negative, however they were found.
"""

import cython
import numpy as np

from controller.engines.shared.box import Option, Span, Tube, new_span, part_of
from controller.engines.shared.path import ShortestPath
from controller.engines.shared.rows import NO_LIMIT, Row, RowWriter, add_row
from controller.mpc.check import Trajectory
from controller.mpc.pack import Pack
from controller.mpc.tolerances import FAR, ROUNDING
from firmware_bridge.compiled.native import Doubles, Doubles2, Int, Ints


@cython.final
@cython.cclass
class Tangent:
    """The balancing cost's tangent at one schedule: `constant`, plus so much for each stage's current."""

    pack: Pack
    constant: float
    per_amp: Doubles2
    """(stage, count)"""
    _to_come: Doubles

    def __init__(self, pack: Pack) -> None:
        self.pack, self.constant, self._to_come = pack, 0.0, np.zeros(pack.most_cells)
        self.per_amp = np.zeros((pack.most_stages, pack.most_cells + 1))

    @cython.cfunc
    def touch(self, path: Trajectory) -> None:
        pack, self.constant = self.pack, path.balance_cost
        if pack.priced:
            return
        for i in range(pack.size):
            self._to_come[i] = 0.0
        for t in range(pack.horizon - 1, -1, -1):
            direction, prefix = pack.stages[t].direction, 0.0
            at_path: float = 0.0
            for i in range(pack.size):
                # A stage's current shows in the deviation after that stage and after every later one.
                self._to_come[i] += path.soc[t + 1, i] - path.mean_soc[t + 1]
                own = -2 * pack.balance_weight * pack.cells[i].soc_per_amp * self._to_come[i]
                prefix, at_path = prefix + own, at_path + own * path.engaged[t, i]
                self.per_amp[t, i + 1] = direction * prefix
            self.constant -= at_path * path.current_a[t]


@cython.final
@cython.cclass
class Lagrangian:
    """No plan in the box costs less than `total`'s left side less its cap, which is `bound` at the least."""

    tube: Tube
    balance: Tangent
    total: Row
    least: Doubles
    """Each stage's part along the cheapest path, which takes its `best` option."""
    best: Ints
    bound: float
    _path: ShortestPath
    _writer: RowWriter
    _row: Row

    def __init__(self, tube: Tube) -> None:
        pack = tube.pack
        self.tube, self.balance = tube, Tangent(pack)
        self._writer, self._row = RowWriter(tube, Trajectory(tube.energy)), Row()
        self._path = ShortestPath(tube)
        self.total, self.least = Row(), np.zeros(pack.most_stages)
        self.best = np.zeros(pack.most_stages, np.int64)

    @cython.cfunc
    def touch(self, path: Trajectory) -> None:
        """Make the bound closest near this schedule."""
        self.balance.touch(path)
        self._writer.near = path

    @cython.cfunc
    def charge(self, rows: list[Row], count: Int, objective: float) -> float:
        """Price the first `count` rows, and the objective times `objective`. Returns the bound.

        With `objective` 0, a bound above 0 proves that the box holds no plan.
        """
        tube, pack, total = self.tube, self.tube.pack, self.total
        total.clear(tube, NO_LIMIT, pack.horizon - 1)
        balance: float = 0.0 if pack.priced else objective
        total.cap, total.per_excess = -balance * self.balance.constant, objective
        for t in range(pack.horizon):
            total.per_slack[t] = objective * pack.stages[t].slack_cost
        for o in range(tube.size):
            option = tube.options[o]
            total.fixed[o] = objective * option.cost
            total.per_amp[o] = balance * self.balance.per_amp[option.stage, option.count]
        for r in range(count):
            row = rows[r]
            # What balance costs beyond its tangent has no upper limit, so its price may not fall below 0.
            multiplier = min(row.multiplier, total.per_excess) if row.per_excess else row.multiplier
            if multiplier > 0 and not row.moves:
                add_row(total, row, multiplier)
        bound = -total.cap
        for t in range(pack.horizon):
            bound += min(total.per_slack[t], 0.0) * tube.box[t].most_slack_a
            total.per_slack[t] = max(total.per_slack[t], 0.0)
        for o in range(tube.size):
            self._path.price[o] = self.cheapest(o)
        self.bound = bound + self._path.find(objective * tube.energy.switch_j, self.best)
        for t in range(pack.horizon):
            self.least[t] = self._path.price[self.best[t]]
        return self.bound

    @cython.cfunc
    def unconstrained(self, box: list[Span]) -> float:
        """With prices: the bound under no constraint but the counts. Away from limits, it is attained."""
        tube = self.tube
        if not tube.list_unconstrained(box):
            return FAR
        for o in range(tube.size):
            self._path.price[o] = tube.options[o].cost
        return self._path.find(tube.energy.switch_j, self.best)

    @cython.cfunc
    def cheapest_counts(self) -> list[Span]:
        box: list[Span] = []
        for t in range(self.tube.pack.horizon):
            count = self.tube.options[self.best[t]].count
            box.append(new_span(count, count, 0.0, 0.0))
        return box

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=True)
    def at(self, o: Int, option: Option, amps: float) -> float:
        price: float = self.total.fixed[o] + self.total.per_amp[o] * amps
        price += self.total.per_slack[option.stage] * option.least_slack_a(amps)
        return float(price)

    @cython.cfunc
    def cheapest(self, o: Int) -> float:
        """The option's price is linear in its current on each side of `full_a`."""
        option = self.tube.options[o]
        return min(
            self.at(o, option, option.least_a),
            self.at(o, option, option.full_a),
            self.at(o, option, option.most_a),
        )

    @cython.cfunc
    def within(self, cutoff: float) -> list[Span]:
        """The part of the box whose plans could cost less than `cutoff`, which must be above the bound."""
        tube = self.tube
        box: list[Span] = []
        self._path.find_detours()
        for t in range(tube.pack.horizon):
            whole = tube.box[t]
            span = part_of(whole, whole.most, whole.fewest, whole.most_slack_a, whole.least_slack_a)
            for o in range(tube.first[t], tube.first[t + 1]):
                spare = cutoff - self.bound - self._path.detour[o]
                if spare >= 0 or o == self.best[t]:
                    self._widen(span, whole, o, self._path.price[o] + max(spare, 0.0))
            box.append(span)
        return box

    @cython.cfunc
    def cap_voltages(self, box: list[Span], cutoff: float) -> None:
        """Give the spans that `within` has just made the highest voltages that such plans could have.

        Tube alone allow every earlier stage its longest string at once, which no cheap plan can afford.
        This needs stages that are priced apart, so it is for the paper's objective.
        """
        for t in range(1, 0 if self.tube.pack.priced else len(box)):
            span = box[t]
            idle_v = self._writer.sag(self._row, t, span.fewest)
            span.core, span.top_v = span.fewest, idle_v - self._least_use(self._row, cutoff) + ROUNDING

    @cython.cfunc
    def _least_use(self, row: Row, cutoff: float) -> float:
        """No plan that costs less than `cutoff` has less than this of the row's `per_amp` before its stage.

        Any rate of exchange between use and price gives a bound. The one taken is about the best that a plan
        could get by leaving its cheapest option, so that spending all it has to spare gains it no more.
        """
        tube, rate, cell_cost = self.tube, 0.0, max(self.tube.pack.prefix_cost[1], 1e-9)
        for t in range(row.stage):
            best = self.best[t]
            use = row.per_amp[best] * tube.options[best].full_a
            for o in range(tube.first[t], tube.first[t + 1]):
                more = max(tube.options[o].count - tube.options[best].count, 1) * cell_cost
                rate = max(rate, (use - row.per_amp[o] * tube.options[o].full_a) / more)
        total: float = -rate * (cutoff - self.bound)
        for t in range(row.stage):
            least = FAR
            for o in range(tube.first[t], tube.first[t + 1]):
                option, per_amp = tube.options[o], row.per_amp[o]
                least = min(
                    least,
                    per_amp * option.least_a + rate * self.at(o, option, option.least_a),
                    per_amp * option.full_a + rate * self.at(o, option, option.full_a),
                    per_amp * option.most_a + rate * self.at(o, option, option.most_a),
                )
            total += least - rate * self.least[t]
        return total

    @cython.cfunc
    def _widen(self, span: Span, whole: Span, o: Int, allowed: float) -> None:
        """Make `span` hold the option, with every slack at which its price could be within `allowed`."""
        option, per_amp = self.tube.options[o], self.total.per_amp[o]
        # The price is at least `start`, plus `rate` for each ampere of slack beyond `full_slack_a`.
        start = self.at(o, option, option.full_a if per_amp > 0 else option.most_a)
        rate = self.total.per_slack[option.stage] - max(per_amp, 0.0) / max(option.slack_per_amp, 1 / FAR)
        least_a, most_a = whole.least_slack_a, whole.most_slack_a
        if self.tube.pack.priced:  # slack follows from the counts
            rate = 0.0
        if option.slack_per_amp > 0 and rate > 0:
            most_a = min(most_a, option.full_slack_a + max(allowed - start, 0.0) / rate)
        elif option.slack_per_amp > 0 and rate < 0 and start > allowed:
            least_a = min(most_a, option.full_slack_a + (allowed - start) / rate)
        span.fewest, span.most = min(span.fewest, option.count), max(span.most, option.count)
        span.least_slack_a, span.most_slack_a = (
            min(span.least_slack_a, least_a),
            max(span.most_slack_a, most_a),
        )
