"""The cheapest way to stay within one budget: a multiple-choice knapsack, by dynamic programming.

More cells at a stage lower its current, and so its use of the budget. Curtailing does too, by any fraction.
"""

import numpy as np

from controller.engines.beam import trace_back
from controller.engines.budgets import Budget
from controller.engines.prices import Prices
from firmware_bridge.arrays import Floats, Ints

MAX_FRONT = 256


def cheapest_within(
    prices: Prices, budget: Budget, cutoff: float, resolution: float
) -> tuple[float, Ints] | None:
    """A lower bound on plans that keep `budget`, and prefixes that attain it; None if none beats `cutoff`.

    Partial plans within `resolution` of each other in cost are merged, keeping the lesser cost and the lesser
    use, so the result stays a bound.
    """
    box = prices.box
    use = budget.least_use(prices.full_a, box.most_a)
    relief, relief_cost = _curtailment_curve(prices, budget)
    least_use = use.min(axis=1, where=box.allowed, initial=np.inf)
    least_cost = prices.cost.min(axis=1)
    # From here on, cost and use are counted above each stage's least.
    room = budget.cap - float(least_use.sum())
    floor = prices.constant + float(least_cost.sum())
    use, cost = use - least_use[:, None], prices.cost - least_cost[:, None]
    picks = prices.cost.argmin(axis=1)
    contested = np.flatnonzero(use[np.arange(len(picks)), picks] > 0)

    front_cost, front_use, trail = np.zeros(1), np.zeros(1), []
    for stage in contested:
        columns = np.flatnonzero(box.allowed[stage])
        new_cost = np.add.outer(front_cost, cost[stage, columns]).ravel()
        new_use = np.add.outer(front_use, use[stage, columns]).ravel()
        viable = np.flatnonzero((new_use <= room + relief[-1]) & (new_cost < cutoff - floor))
        if not len(viable):
            return None
        front_cost, kept = _pareto_front(new_cost[viable], new_use[viable], resolution / len(contested))
        kept = viable[kept]
        front_use = new_use[kept]
        trail.append((columns, kept))

    total = front_cost + np.interp(front_use - room, relief, relief_cost, right=np.inf)
    best = int(total.argmin())
    bound = floor + float(total[best])
    picks[contested] = trace_back(trail, best)
    return (bound, picks) if bound < cutoff else None


def _pareto_front(cost: Floats, use: Floats, resolution: float) -> tuple[Floats, Ints]:
    """Costs and indices of the points that no other beats on both counts, with near neighbours merged."""
    order = cost.argsort(kind="stable")
    cost, use = cost[order], use[order]
    unbeaten = np.ones(len(order), dtype=bool)
    unbeaten[1:] = use[1:] < np.minimum.accumulate(use)[:-1]
    order, cost = order[unbeaten], cost[unbeaten]
    width = max(resolution, 1e-12)
    while True:
        bucket = cost // width
        edge = np.ones(len(order) + 1, dtype=bool)
        edge[1:-1] = bucket[1:] != bucket[:-1]
        merged_cost = cost[edge[:-1]]
        if len(merged_cost) <= MAX_FRONT:
            return merged_cost, order[edge[1:]]
        width *= 4


def _curtailment_curve(prices: Prices, budget: Budget) -> tuple[Floats, Floats]:
    """The least cost of freeing budget by curtailing, as the corners of a convex curve from (0, 0)."""
    box = prices.box
    helps = box.allowed & (budget.per_amp > 0)
    per_amp = np.where(helps, budget.per_amp, 1.0)
    freed = (per_amp * (prices.full_a - box.least_a)).max(axis=1, where=helps, initial=0.0)
    unit_cost = (np.maximum(prices.per_amp_short, 0.0) / per_amp).min(axis=1, where=helps, initial=np.inf)
    order = np.flatnonzero(freed > 0)
    order = order[unit_cost[order].argsort(kind="stable")]
    rounding = [1e-12]
    return np.cumsum([*rounding, *freed[order]]), np.cumsum([0.0, *(freed[order] * unit_cost[order])])
