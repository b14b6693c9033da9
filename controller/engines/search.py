"""The `search` engine: branch and bound over each stage's count, on the exact model.

The cheapest count stage by stage is the first plan. Boxes of plans are then narrowed by interval bounds and
split until none can hold a cheaper one. The work is counted, not timed, so the result is the same on any
machine, and whenever it stops it has a valid lower bound.
"""

import heapq
import itertools
from dataclasses import dataclass

import numpy as np

from controller.engines.box import Box, Reach, tighten, whole_box
from controller.engines.budgets import budget_for
from controller.engines.knapsack import cheapest_within
from controller.engines.prefixes import Prefixes
from controller.engines.prices import Prices, Tangent, price
from controller.engines.settle import Settled, settle
from controller.mpc.check import Breach
from firmware_bridge.arrays import Bools, Floats, Ints

GAP_SHARE = 0.25
"""Engines aim at this share of the configured gap, so that plans are nearer the optimum than promised."""
MAX_BUDGETS = 12
TABLE_PER_UNIT = 500
"""A unit of work is one pass over a small table; each further this many entries count as one more."""


@dataclass(frozen=True, eq=False)
class Found:
    best: Settled | None
    bound: float
    """Infinite if there is provably no plan."""
    nodes: int
    balance: Tangent


def search(prefixes: Prefixes) -> Found:
    return _Search(prefixes).run()


class _Search:
    def __init__(self, prefixes: Prefixes) -> None:
        control = prefixes.problem.control
        self.prefixes = prefixes
        self.gap = GAP_SHARE * control.relative_gap
        self.work_left = control.search_passes / (1 + prefixes.allowed.size / TABLE_PER_UNIT)
        self.best: Settled | None = None
        self.cutoff = np.inf
        """Only plans that cost less than this are still of interest."""
        self.closed = np.inf
        """The least that anything set aside could cost."""
        self.breaches: list[Breach] = []
        self.tried: set[bytes] = set()
        self.balance = Tangent.at(prefixes, self._try(prefixes.allowed).outcome)

    def run(self) -> Found:
        order = itertools.count(step=-1)  # between equal bounds, the newest box first
        boxes = [(0.0, next(order), whole_box(self.prefixes))]
        nodes = 0
        while boxes and boxes[0][0] < self.cutoff and (self.work_left > 0 or not nodes):
            bound, _, box = heapq.heappop(boxes)
            nodes += 1
            bound, parts = self._explore(box, bound)
            for part in parts:
                heapq.heappush(boxes, (bound, next(order), part))
            if not parts:
                self.closed = min(self.closed, bound)
        bound = min(self.closed, boxes[0][0] if boxes else np.inf)
        if self.best:
            bound = min(bound, self.best.outcome.objective)
        return Found(self.best, bound, nodes, self.balance)

    def _explore(self, box: Box, bound: float) -> tuple[float, list[Box]]:
        """Bound a box. Returns the parts of it that still need exploring."""
        self.work_left -= 1
        reach = tighten(self.prefixes, box)
        if reach.box.empty:
            return np.inf, []
        prices = price(self.prefixes, reach, self.balance)
        own_bound, picks, admitted = self._bound(reach, prices)
        bound = max(bound, own_bound)
        if bound >= self.cutoff:
            return bound, []

        self.closed = min(self.closed, self.cutoff)
        rest = prices.within(self.cutoff).keeping(admitted)
        if rest.empty:
            return self.cutoff, []
        shrinking = _much_smaller(rest, box)
        if shrinking and self.best:
            return bound, [rest]
        known = (self.cutoff, len(self.tried))
        learned = picks.tobytes() not in self.tried and self._try_picks(picks, prices)
        if shrinking or learned or self.cutoff < known[0]:
            return bound, [rest]
        return bound, _split(self.prefixes, rest, picks)

    def _bound(self, reach: Reach, prices: Prices) -> tuple[float, Ints, Bools]:
        """The best bound that any one known budget gives, its prefixes, and those that all budgets admit."""
        bound, picks = prices.cheapest()
        admitted = reach.box.allowed
        budgets = [budget_for(self.prefixes, reach, breach) for breach in self.breaches]
        for budget in budgets:
            admitted = admitted & budget.admits(reach.box)
        self.work_left -= len(budgets) / 4
        for budget in budgets:
            use = budget.least_use(prices.full_a, reach.box.most_a)
            if bound >= self.cutoff or use[self.prefixes.stages, picks].sum() <= budget.cap:
                continue
            self.work_left -= 2
            within = cheapest_within(prices, budget, self.cutoff, resolution=self.gap * bound / 2)
            if within is None:
                return self.cutoff, picks, admitted
            if within[0] > bound:
                bound, picks = within
        return bound, picks, admitted

    def _try_picks(self, picks: Ints, prices: Prices) -> bool:
        """Settle a bound's prefixes. True if that showed a limit that was not yet being priced."""
        known = list(self.breaches)
        # With a small enough curtailment weight, curtailing pays for itself in balance.
        pays = prices.per_amp_short[self.prefixes.stages, picks] <= 0
        settled = self._try(self.prefixes.only(picks), pays * self.prefixes.problem.max_slack_a)
        if settled is self.best:
            self.balance = Tangent.at(self.prefixes, settled.outcome)
        return any(breach not in known for breach in self.breaches)

    def _try(self, allowed: Bools, slack_a: Floats | None = None) -> Settled:
        settled = settle(self.prefixes, allowed, slack_a, self.cutoff)
        self.work_left -= 2 * max(1, len(settled.breaches))
        self.tried.add(settled.picks.tobytes())
        self.breaches = list(dict.fromkeys([*settled.breaches, *self.breaches]))[:MAX_BUDGETS]
        if settled.feasible and (not self.best or settled.outcome.objective < self.best.outcome.objective):
            self.best = settled
            self.cutoff = settled.outcome.objective * (1 - self.gap) - 1e-9
        return settled


def _much_smaller(part: Box, whole: Box) -> bool:
    (prefixes, range_a), (all_prefixes, all_range_a) = part.size, whole.size
    return prefixes < 0.9 * all_prefixes or range_a < 0.7 * all_range_a


def _split(prefixes: Prefixes, box: Box, picks: Ints) -> list[Box]:
    """Halve the earliest stage that still has a choice, since its doubt widens every later interval."""
    open_stages = np.flatnonzero(box.allowed.sum(axis=1) > 1)
    if not len(open_stages):
        return []
    stage = open_stages[0]
    columns = np.flatnonzero(box.allowed[stage])
    last_low = np.clip(picks[stage], columns[0], columns[-2])
    low, elsewhere = prefixes.columns <= last_low, (prefixes.stages != stage)[:, None]
    return [box.keeping(low | elsewhere), box.keeping(~low | elsewhere)]
