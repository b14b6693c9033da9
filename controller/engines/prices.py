"""A lower bound on the objective that splits by stage.

The health cost splits as it stands. The balancing and curtailment costs are convex, so their tangents lie
below them, and those split too.
"""

from dataclasses import dataclass

import numpy as np

from controller.engines.box import Box, Reach
from controller.engines.prefixes import Prefixes
from controller.mpc.bounds import UPPER
from controller.mpc.check import Outcome
from controller.mpc.headroom import current_for
from firmware_bridge.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Tangent:
    """The balancing cost's tangent at one schedule: `constant`, plus `per_amp` for each stage's current."""

    constant: float
    per_amp: Floats

    @classmethod
    def at(cls, prefixes: Prefixes, outcome: Outcome) -> "Tangent":
        problem = prefixes.problem
        still_to_come = outcome.deviation[::-1].cumsum(axis=0)[::-1]
        per_cell_amp = (-2 * problem.balance_weight) * problem.forecast.soc_per_amp * still_to_come
        at_outcome = float((per_cell_amp * outcome.engaged).sum(axis=1) @ outcome.current_a)
        return cls(outcome.costs.soc - at_outcome, prefixes.direction * per_cell_amp.cumsum(axis=1))


@dataclass(frozen=True, eq=False)
class Prices:
    """No plan in `box` costs less than `constant` plus, for each stage, the `cost` of its prefix and
    `per_amp_short` for each ampere that its current lies below `full_a`."""

    box: Box
    constant: float
    cost: Floats
    full_a: Floats
    per_amp_short: Floats

    def cheapest(self) -> tuple[float, Ints]:
        """The bound for the whole box, and the prefixes that attain it."""
        return self.constant + float(self.cost.min(axis=1).sum()), self.cost.argmin(axis=1)

    def within(self, cutoff: float) -> Box:
        """The part of the box that could cost no more than `cutoff`."""
        if cutoff == np.inf:
            return self.box
        least = self.cost.min(axis=1, keepdims=True)
        spare = (cutoff - self.constant - least.sum()) - (self.cost - least)
        affordable_a = np.maximum(spare, 0.0) / np.maximum(self.per_amp_short, 1e-12)
        return Box(spare >= 0, np.maximum(self.box.least_a, self.full_a - affordable_a), self.box.most_a)


def price(prefixes: Prefixes, reach: Reach, balance: Tangent) -> Prices:
    box, emf_v, power_w, ohm = reach.box, reach.emf_v[UPPER], prefixes.power_w, prefixes.signed_ohm
    # The highest voltage curtails least at any current, so curtailment is bounded there.
    full_a = np.minimum(np.maximum(current_for(power_w, emf_v, ohm), box.least_a), box.most_a)
    voltage = np.where(box.allowed, emf_v - ohm * full_a, 1.0)
    needed_a = power_w / voltage
    slack_a = needed_a - full_a
    per_amp_short = prefixes.slack_cost * (1 - ohm * needed_a / voltage) - balance.per_amp
    cost = prefixes.health_cost + prefixes.slack_cost * np.maximum(slack_a, 0.0) + balance.per_amp * full_a
    # Where another current within the range is cheaper still, credit all that it could save.
    cost += np.minimum(per_amp_short, 0.0) * (full_a - box.least_a)
    cost += np.minimum(balance.per_amp, 0.0) * (box.most_a - full_a)
    return Prices(
        box, balance.constant, np.where(box.allowed, cost, np.inf), full_a, np.maximum(per_amp_short, 0.0)
    )
