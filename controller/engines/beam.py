"""A good choice of prefixes under several budgets at once, by beam search. It proves nothing."""

import numpy as np

from controller.engines.budgets import Budget
from controller.engines.prices import Prices
from firmware_bridge.arrays import Floats, Ints

WIDTH = 192


def fitting_picks(
    prices: Prices, guide: Prices, budgets: list[Budget], current_a: Floats, cutoff: float
) -> Ints | None:
    """The cheapest prefixes found that keep every budget when they draw `current_a`.

    Partial plans are ranked by `guide`, which charges for the budgets; by cost alone, those that put off
    the saving would crowd out the rest and then find it too late.
    """
    allowed = prices.box.allowed
    use = np.stack([budget.fixed + budget.per_amp * current_a for budget in budgets], axis=-1)
    least_use = use.min(axis=1, where=allowed[..., None], initial=np.inf)
    least_cost = prices.cost.min(axis=1)
    # Each plan is a row: its budgets' use and its cost above the least there can be, then its rank.
    steps = np.dstack([use - least_use[:, None], prices.cost - least_cost[:, None], guide.cost])
    room = np.append(
        [budget.cap for budget in budgets] - least_use.sum(axis=0),
        cutoff - prices.constant - least_cost.sum(),
    )
    plans, trail = np.zeros((1, steps.shape[-1])), []
    for stage_steps, stage_allowed in zip(steps, allowed, strict=True):
        columns = np.flatnonzero(stage_allowed)
        grown = (plans[:, None] + stage_steps[columns]).reshape(-1, steps.shape[-1])
        kept = np.flatnonzero((grown[:, :-1] <= room).all(axis=1))
        if not len(kept):
            return None
        kept = kept[grown[kept, -1].argsort(kind="stable")[:WIDTH]]
        plans = grown[kept]
        trail.append((columns, kept))
    return np.array(trace_back(trail, int(plans[:, -2].argmin())))


def trace_back(trail: list[tuple[Ints, Ints]], plan: int) -> list[int]:
    """A plan's prefixes, from each stage's columns and the (plan, column) pairs that it kept."""
    picks = []
    for columns, kept in reversed(trail):
        plan, column = divmod(int(kept[plan]), len(columns))
        picks.append(int(columns[column]))
    return picks[::-1]
