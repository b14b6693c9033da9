"""The `search` engine: branch and bound over each stage's count, on the exact model.

The cheapest count stage by stage is the first plan. Boxes of plans are then narrowed by interval bounds and
split until none can hold a cheaper one. The work is counted, not timed, so the result is the same on any
machine, and whenever it stops it has a valid lower bound.
"""

import heapq
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controller.engines.beam import fitting_picks
from controller.engines.box import Box, Reach, tighten, whole_box
from controller.engines.budgets import Budget, budget_for
from controller.engines.knapsack import cheapest_within
from controller.engines.multipliers import overdrawn, priced_sum
from controller.engines.prefixes import Prefixes
from controller.engines.prices import Prices, Tangent, price
from controller.engines.settle import Settled, settle, voltage_breaches
from controller.mpc.check import Breach, Outcome
from firmware_bridge.arrays import Bools, Floats, Ints

GAP_SHARE = 0.25
"""Engines aim at this share of the configured gap, so that plans are nearer the optimum than promised."""
FINE_NODES = 4
"""A search that is still going after this many boxes settles for the configured gap."""
MAX_BUDGETS = 8
STUDY_CELLS, STUDY_STAGES = 20, 10
MAX_EXTRA_EFFORT = 5


@dataclass(frozen=True, eq=False)
class Found:
    best: Settled | None
    bound: float
    """Infinite if there is provably no plan."""
    nodes: int
    balance: Tangent


def search(prefixes: Prefixes) -> Found:
    return _Search(prefixes).run()


class _Node(NamedTuple):
    bound: float
    age: int
    """Counts down, so that between equal bounds the newest box comes first."""
    box: Box
    balance: Tangent


class _Search:
    def __init__(self, prefixes: Prefixes) -> None:
        control = prefixes.problem.control
        self.prefixes = prefixes
        self.gap = GAP_SHARE * control.relative_gap
        self.work_left = _allowance(prefixes)
        self.best: Settled | None = None
        self.cutoff = np.inf
        """Only plans that cost less than this are still of interest."""
        self.closed = np.inf
        """The least that anything set aside could cost."""
        self.breaches: list[Breach] = []
        self.tried: dict[bytes, Settled] = {}
        self.open: list[_Node] = []
        self.ages = itertools.count(step=-1)

    def run(self) -> Found:
        first = self._try(self.prefixes.allowed)
        balance = Tangent.at(self.prefixes, first.outcome)
        self._push(0.0, whole_box(self.prefixes), balance)
        nodes = 0
        while self.open and self.open[0].bound < self.cutoff and (self.work_left > 0 or not nodes):
            self._explore(heapq.heappop(self.open))
            nodes += 1
            if nodes == FINE_NODES:
                self._aim(0.99 * self.prefixes.problem.control.relative_gap)
        bound = min(self.closed, self.open[0].bound if self.open else np.inf)
        if self.best:
            bound = min(bound, self.best.outcome.objective)
            balance = balance if self.best is first else Tangent.at(self.prefixes, self.best.outcome)
        return Found(self.best, bound, nodes, balance)

    def _push(self, bound: float, box: Box, balance: Tangent) -> None:
        heapq.heappush(self.open, _Node(bound, next(self.ages), box, balance))

    def _explore(self, node: _Node) -> None:
        """Bound a box; then close it, or put it back narrower, or split it."""
        self.work_left -= 1
        news = self.cutoff, set(self.breaches)
        reach = tighten(self.prefixes, node.box)
        if reach.box.empty:
            return
        prices = price(self.prefixes, reach, node.balance)
        bound, picks = prices.cheapest()
        rest = reach.box
        if self.breaches and bound < self.cutoff:
            bound, picks, rest = self._bound_by_budgets(reach, prices, node.balance.outcome)
        bound = max(bound, node.bound)
        if bound >= self.cutoff:
            self.closed = min(self.closed, bound)
            return
        self.closed = min(self.closed, self.cutoff)
        rest = rest.intersection(prices.within(self.cutoff))
        if rest.empty:
            return
        shrinking = _much_smaller(rest, node.box)
        if self.best and (self.work_left <= 0 or (shrinking and not self.breaches)):
            self._push(bound, rest, node.balance)
            return

        outcome = self._try_picks(picks, prices).outcome
        balance = Tangent.at(self.prefixes, outcome)
        parts = _split(self.prefixes, rest, picks)
        moved = outcome is not node.balance.outcome  # tangents at this plan may yet close a last choice
        if shrinking or news != (self.cutoff, set(self.breaches)) or (moved and not parts):
            parts = [rest]
        for part in parts:
            self._push(bound, part, balance)
        if not parts:
            self.closed = min(self.closed, bound)

    def _bound_by_budgets(self, reach: Reach, prices: Prices, near: Outcome) -> tuple[float, Ints, Box]:
        """The bound, its prefixes and what is left of the box, counting the cell limits met so far."""
        budgets = [budget_for(self.prefixes, reach, breach, near) for breach in self.breaches]
        bound, picks = prices.cheapest()
        rest = reach.box.keeping(np.all([budget.admits(reach.box) for budget in budgets], axis=0))
        self.work_left -= len(budgets) / 2
        if rest.empty:
            return np.inf, picks, rest
        combined, searches = priced_sum(prices, budgets)
        self.work_left -= searches / 2
        self.closed = min(self.closed, self.cutoff)
        rest = rest.intersection(prices.charging(combined).within(self.cutoff))
        if rest.empty:
            return self.cutoff, picks, rest
        prices = replace(prices, box=prices.box.keeping(rest.allowed))
        bound, picks = prices.cheapest()
        for budget in [combined, *budgets] if searches > 1 else budgets:
            if self.work_left > 0 and overdrawn(prices, budget, picks):
                self.work_left -= 2
                within = cheapest_within(prices, budget, self.cutoff, resolution=self.gap * abs(bound) / 2)
                if within is None:
                    return self.cutoff, picks, rest
                if within[0] > bound:
                    bound, picks = within
        # Worth the work while the best plan is more than half a cell's cost above the bound.
        if self.cutoff - bound > self.prefixes.health_cost[0] / 2 and self._try_picks(picks, prices).breaches:
            self._try_fitting(prices, budgets, combined)
        return bound, picks, rest

    def _try_fitting(self, prices: Prices, budgets: list[Budget], combined: Budget) -> None:
        """A bound's own prefixes often overdraw some budget by a little. Look for ones that do not: at the
        lowest currents that the box allows them, and failing that at the highest."""
        for current_a in (prices.full_a, prices.box.most_a):
            if self.best and self.work_left <= 0:
                return
            self.work_left -= 2
            picks = fitting_picks(prices, prices.charging(combined), budgets, current_a, self.cutoff)
            if picks is None or not self._try_picks(picks, prices).breaches:
                return

    def _try_picks(self, picks: Ints, prices: Prices) -> Settled:
        # With a small enough curtailment weight, curtailing pays for itself in balance.
        pays = prices.per_amp_short[self.prefixes.stages, picks] < 0
        # A longer prefix stands in where the bound was too hopeful about a voltage, while the box has one.
        allowed = prices.box.allowed & (self.prefixes.columns >= picks[:, None])
        key = picks.tobytes() + pays.tobytes()
        known = self.tried.get(key)
        if known and (allowed.sum() > len(picks) or np.array_equal(known.picks, picks)):
            return known
        self.tried[key] = settled = self._try(allowed, pays * self.prefixes.problem.max_slack_a)
        self._learn(voltage_breaches(self.prefixes, settled.outcome, picks))
        return settled

    def _try(self, allowed: Bools, slack_a: Floats | None = None) -> Settled:
        settled = settle(self.prefixes, allowed, slack_a, self.cutoff)
        self.work_left -= 2 * max(1, len(settled.breaches))
        self._learn(settled.breaches)
        if settled.feasible and (not self.best or settled.outcome.objective < self.best.outcome.objective):
            self.best = settled
            self._aim(self.gap)
        return settled

    def _learn(self, breaches: Sequence[Breach]) -> None:
        self.breaches = list(dict.fromkeys([*breaches, *self.breaches]))[:MAX_BUDGETS]

    def _aim(self, gap: float) -> None:
        self.gap = gap
        if self.best:
            self.cutoff = self.best.outcome.objective * (1 - gap) - 1e-9


def _allowance(prefixes: Prefixes) -> float:
    """The configured effort is for a pack like the study's. A smaller problem gets more, since its whole tree
    is then within reach. A longer horizon gets less, since each pass takes longer; more cells barely do."""
    stages, cells = prefixes.allowed.shape
    share: float = max(STUDY_CELLS * STUDY_STAGES / (cells * stages), (STUDY_STAGES / stages) ** (1 / 3))
    return prefixes.problem.control.search_passes * min(share, MAX_EXTRA_EFFORT)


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
