"""The energy objective written out again from the manual, for every prefix plan of a small pack."""

import itertools
import math

import numpy as np


class Joules:
    """The cells' equations are those of `Paper`. Only the prices are taken from the problem."""

    def __init__(self, paper, prices, was_engaged):
        self.paper, self.prices, self.was_engaged = paper, prices, was_engaged
        self.rest_v = paper.rest(paper.start())[0]

    def string_cost(self, stage, on):
        paper, prices, (floor_v, top_v) = self.paper, self.prices, self.paper.limits.pack_voltage_v
        period_s, charging = paper.config.control.period_s, paper.power_w[stage] < 0
        emf_v, ohm = self.rest_v @ on, (on * paper.r0).sum() + paper.n * paper.config.pack.switch_ohm
        amps = prices.nominal_a[stage] * prices.nominal_v / emf_v
        price_v = prices.charge_v[int(charging)]
        cost = period_s * (
            ohm * amps**2 + prices.nominal_a[stage] * (price_v @ on - price_v.clip(max=0).sum())
        )
        rooms_v = np.array([emf_v - floor_v, top_v - emf_v]) - ohm * amps * np.array([not charging, charging])
        on_edge = (1 - rooms_v / (0.15 * emf_v / on.sum())).clip(0, 1).sum() if amps else 0.0
        return cost + 8 * prices.switch_j * on_edge / len(paper.power_w)

    def current_a(self, rows, on, p):
        """All that the request, the rated current and the voltage limits allow."""
        paper, limits, d = self.paper, self.paper.limits, 1 if p >= 0 else -1
        side, rest = int(d < 0), paper.rest(rows)[0]
        e, r = rest @ on, (on * paper.r0).sum() + paper.n * paper.config.pack.switch_ohm
        by_cell = (d * (rest - limits.cell_voltage_v[side]) / paper.r0)[on].min()
        wanted = d * (e - math.sqrt(max(e * e - 4 * r * p, 0))) / (2 * r)
        return d * max(0.0, min(wanted, d * (e - limits.pack_voltage_v[side]) / r, paper.scale(p), by_cell))

    def cost(self, engaged, current_a=None):
        """Infinite for a plan that breaks a constraint."""
        paper, prices, rows, before, total = (
            self.paper,
            self.prices,
            self.paper.start(),
            self.was_engaged,
            0.0,
        )
        for stage, (on, p) in enumerate(zip(engaged, paper.power_w, strict=True)):
            amps = self.current_a(rows, on, p) if current_a is None else current_a[stage]
            rows, keeps, power_w = paper.step(rows, on, np.array([amps]), p)
            if not all(kept[0] for kept in keeps.values()):
                return math.inf
            unserved_j = abs(p - power_w[0]) * paper.config.control.period_s
            total += self.string_cost(stage, on) + prices.switch_j * np.count_nonzero(on != before)
            total += prices.unserved[int(p < 0)] * unserved_j * (abs(p - power_w[0]) > 1e-5)
            before = on
        return total

    def enumerate(self, order):
        """The least cost, and the counts that have it."""
        places = np.argsort(order)
        plans = itertools.product(range(1, self.paper.n + 1), repeat=len(self.paper.power_w))
        long_enough = (counts for counts in plans if min(counts) >= self.paper.floor(0.0))
        costs = ((self.cost([places < count for count in counts]), counts) for counts in long_enough)
        return min(costs, default=(math.inf, ()))
