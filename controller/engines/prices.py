"""A lower bound on the objective that splits by stage.

The health cost splits as it stands. The balancing and curtailment costs are convex, so their tangents lie
below them, and those split too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.engines.box import Box, Reach
from controller.engines.budgets import Budget
from controller.engines.prefixes import Prefixes
from controller.mpc.bounds import UPPER
from controller.mpc.check import Outcome
from controller.mpc.headroom import current_for
from firmware_bridge.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Tangent:
    """The balancing cost's tangent at one schedule: `constant`, plus `per_amp` for each stage's current."""

    outcome: Outcome
    constant: float
    per_amp: Floats

    @classmethod
    def at(cls, prefixes: Prefixes, outcome: Outcome) -> "Tangent":
        problem = prefixes.problem
        still_to_come = outcome.deviation[::-1].cumsum(axis=0)[::-1]
        per_cell_amp = (-2 * problem.balance_weight) * problem.forecast.soc_per_amp * still_to_come
        at_outcome = float((per_cell_amp * outcome.engaged).sum(axis=1) @ outcome.current_a)
        return cls(outcome, outcome.costs.soc - at_outcome, prefixes.direction * per_cell_amp.cumsum(axis=1))


@dataclass(frozen=True, eq=False)
class Prices:
    """No plan in `box` costs less than `constant` plus, for each stage, `at_full` for its prefix and so much
    for each ampere that its current is short of `full_a`, or over it."""

    box: Box
    constant: float
    full_a: Floats
    at_full: Floats
    per_amp_short: Floats
    per_amp_over: Floats

    @cached_property
    def cost(self) -> Floats:
        """Each prefix at its cheapest current; infinite if it is not allowed."""
        short = np.minimum(self.per_amp_short, 0.0) * (self.full_a - self.box.least_a)
        over = np.minimum(self.per_amp_over, 0.0) * (self.box.most_a - self.full_a)
        return np.where(self.box.allowed, self.at_full + short + over, np.inf)

    def cheapest(self) -> tuple[float, Ints]:
        """The bound for the whole box, and the prefixes that attain it."""
        return self.constant + float(self.cost.min(axis=1).sum()), self.cost.argmin(axis=1)

    def charging(self, budget: Budget) -> "Prices":
        """Charge for using `budget`, and refund its cap. That costs a plan within the budget nothing."""
        return Prices(
            self.box,
            self.constant - budget.cap,
            self.full_a,
            self.at_full + budget.fixed + budget.per_amp * self.full_a,
            self.per_amp_short - budget.per_amp,
            self.per_amp_over + budget.per_amp,
        )

    def within(self, cutoff: float) -> Box:
        """The part of the box that could cost no more than `cutoff`."""
        box = self.box
        if cutoff == np.inf:
            return box
        least = self.cost.min(axis=1, keepdims=True)
        spare = (cutoff - self.constant - least.sum()) - (self.cost - least)
        affordable_a = np.maximum(spare, 0.0) / np.maximum(np.abs(self.per_amp_short), 1e-12)
        # The current stays near whichever end of its range is the cheap one.
        least_a = np.where(self.per_amp_short > 0, self.full_a - affordable_a, 0.0)
        most_a = box.least_a + affordable_a
        capped = (self.per_amp_short < 0) & (most_a < self.full_a)
        return Box(spare >= 0, np.maximum(box.least_a, least_a), np.where(capped, most_a, box.most_a))


def price(prefixes: Prefixes, reach: Reach, balance: Tangent) -> Prices:
    box, emf_v, power_w, ohm = reach.box, reach.emf_v[UPPER], prefixes.power_w, prefixes.signed_ohm
    # The highest voltage curtails least at any current, so curtailment is bounded there.
    full_a = np.minimum(np.maximum(current_for(power_w, emf_v, ohm), box.least_a), box.most_a)
    voltage = np.where(box.allowed, emf_v - ohm * full_a, 1.0)
    needed_a = power_w / voltage
    curtailment = prefixes.slack_cost * np.maximum(needed_a - full_a, 0.0)
    return Prices(
        box,
        balance.constant,
        full_a,
        at_full=prefixes.health_cost + curtailment + balance.per_amp * full_a,
        per_amp_short=prefixes.slack_cost * (1 - ohm * needed_a / voltage) - balance.per_amp,
        per_amp_over=balance.per_amp,
    )
