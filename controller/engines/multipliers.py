"""Lagrange multipliers: the price on each budget that raises the lower bound most."""

import numpy as np

from controller.engines.budgets import Budget
from controller.engines.prices import Prices
from firmware_bridge.arrays import Ints

MAX_TRIALS = 48
ROUNDS = 2


def priced_sum(prices: Prices, budgets: list[Budget]) -> tuple[Budget, int]:
    """The budgets, each times its multiplier, summed into one; and how many line searches that took.

    Any multipliers that are not negative give a valid bound, so a few rounds of coordinate ascent will do.
    """
    total = Budget(np.zeros_like(prices.full_a), 0.0)
    multipliers = [0.0] * len(budgets)
    searches = 0
    for _ in range(ROUNDS):
        for index, budget in enumerate(budgets):
            others = total.plus(budget, -multipliers[index])
            charged = prices.charging(others)
            multipliers[index] = 0.0
            if overdrawn(charged, budget, charged.cheapest()[1]):
                multipliers[index] = _best_multiplier(charged, budget)
                searches += 1
            total = others.plus(budget, multipliers[index])
        if np.count_nonzero(multipliers) < 2:
            break
    return total, searches


def overdrawn(prices: Prices, budget: Budget, picks: Ints) -> bool:
    """Whether these prefixes, uncurtailed, are sure to exceed the budget."""
    use = budget.least_use(prices.full_a, prices.box.most_a)
    return bool(use[np.arange(len(picks)), picks].sum() > budget.cap)


def _best_multiplier(prices: Prices, budget: Budget) -> float:
    """The bound is concave in the multiplier, and bends where another count or curtailing starts to pay."""
    box = prices.box
    stage, column = options = np.nonzero(box.allowed)
    per_amp, full_a, at_full = budget.per_amp[options], prices.full_a[options], prices.at_full[options]
    short, over = prices.per_amp_short[options], prices.per_amp_over[options]
    use = (budget.fixed + budget.per_amp * prices.full_a)[options]
    starts = np.flatnonzero(np.diff(stage, prepend=-1))
    cheapest = np.flatnonzero(column == prices.cheapest()[1][stage])[stage]
    with np.errstate(divide="ignore", invalid="ignore"):
        bends = np.concatenate([
            -np.diff(at_full) / np.diff(use) * (np.diff(stage) == 0),
            (at_full - at_full[cheapest]) / (use[cheapest] - use),
            short / per_amp,
        ])  # fmt: skip
    bends = np.sort(bends[(bends > 0) & (bends < 1e12)])
    trials = np.append(bends[:: 1 + len(bends) // MAX_TRIALS], 0.0)[:, None]
    cost = at_full + trials * use
    cost += np.minimum(short - trials * per_amp, 0.0) * (full_a - box.least_a[options])
    cost += np.minimum(over + trials * per_amp, 0.0) * (box.most_a[options] - full_a)
    bounds = np.minimum.reduceat(cost, starts, axis=1).sum(axis=1) - trials[:, 0] * budget.cap
    return float(trials[bounds.argmax(), 0])
