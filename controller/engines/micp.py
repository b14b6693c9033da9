"""The ranked-prefix MICP in compact form, for the `gurobi` engine.

There is one binary and one current for each count that interval bounds cannot rule out, and the states are
substituted out, so the size does not depend on the number of cells. Every curve is replaced by lines that
enclose it. The model therefore admits every plan of the exact one, and its bound holds for the exact model.
"""

import itertools

import numpy as np

from controller.engines.box import Reach, tighten, whole_box
from controller.engines.budgets import budget_for, ocv_band, possible_breaches
from controller.engines.prefixes import Prefixes
from controller.engines.prices import price
from controller.engines.search import GAP_SHARE, Found
from controller.engines.solver import Task, TooLarge
from controller.mpc.bounds import LOWER, UPPER
from controller.mpc.check import Breach
from controller.mpc.forecast import fading
from firmware_bridge.arrays import Floats

TRIAL_VARIABLES = 200
"""The most that the licence shipped with gurobipy admits in a quadratic model."""
NEGLIGIBLE_COST = 1e-5
MAX_OPTIONS = 600
MAX_CELL_ROWS = 400
"""Leaving a row out only relaxes the model; the plan check still holds its limit."""
RIVALS = 1.5
"""Counts up to this many cells' cost above the search's plan stay in, so the choice is the solver's own."""


def compact_micp(prefixes: Prefixes, found: Found) -> Task | TooLarge | None:
    """None if there is provably no plan."""
    reach = _surviving(prefixes, found, RIVALS)
    if reach and found.best and 2 * reach.box.size[0] + len(prefixes.stages) > TRIAL_VARIABLES:
        reach = _surviving(prefixes, found, 0.0)
    if reach is None:
        return None
    if reach.box.size[0] > MAX_OPTIONS:
        return TooLarge(f"the model is too large: it has over {MAX_OPTIONS} counts to choose from")
    return _Builder(prefixes, reach, found).task()


def _surviving(prefixes: Prefixes, found: Found, rivals: float) -> Reach | None:
    cutoff = np.inf
    if found.best:
        cutoff = found.best.outcome.objective + rivals * prefixes.problem.health_cost.mean() + 1e-6
    reach = tighten(prefixes, whole_box(prefixes))
    for _ in range(min(found.nodes, 2)):  # a box that the search closed at once needs no second narrowing
        box = reach.box if reach.box.empty else price(prefixes, reach, found.balance).within(cutoff)
        if box.empty:
            return None
        reach = tighten(prefixes, box)
    return None if reach.box.empty else reach


class _Builder:
    """Each array here has one entry, or one row, for each option."""

    def __init__(self, prefixes: Prefixes, reach: Reach, found: Found) -> None:
        self.prefixes, self.reach = prefixes, reach
        self.near = found.best.outcome if found.best else None
        self.stage, self.column = self.options = np.nonzero(reach.box.allowed)
        self.least_a, self.most_a = reach.box.least_a[self.options], reach.box.most_a[self.options]
        self.direction = prefixes.problem.direction[self.stage]
        self.in_start = self.column == (found.best.picks[self.stage] if found.best else -1)
        self.balance_per_amp = found.balance.per_amp[self.options]
        self.own = np.eye(len(self.stage))
        self.in_stage = (self.stage[:, None] == prefixes.stages).astype(float)
        self.rows: list[Floats] = []
        self.caps: list[Floats] = []

    def task(self) -> Task:
        problem, options = self.prefixes.problem, len(self.stage)
        none = np.zeros(options)
        self._add(np.diag(self.least_a), -self.own, 0 * self.in_stage, none)
        self._add(np.diag(-self.most_a), self.own, 0 * self.in_stage, none)
        breaches = list(itertools.islice(possible_breaches(self.prefixes, self.reach), MAX_CELL_ROWS))
        self._add_cell_limits(breaches)
        self._add_power_and_pack_voltage(cell_limits_may_bind=bool(breaches))
        constant, per_amp, quadratic = self._balancing_cost()
        return Task(
            stage=self.stage,
            count=self.column + 1,
            constant=constant,
            linear=np.concatenate([self.prefixes.health_cost[self.column], per_amp, problem.slack_cost]),
            quadratic=quadratic,
            rows=np.concatenate(self.rows),
            caps=np.concatenate(self.caps),
            upper=np.concatenate([np.ones(options), self.most_a, problem.max_slack_a]),
            start=np.flatnonzero(self.in_start),
            relative_gap=GAP_SHARE * problem.control.relative_gap,
        )

    def _add(self, binaries: Floats, currents: Floats, slacks: Floats, caps: Floats) -> None:
        self.rows.append(np.hstack([binaries, currents, slacks]))
        self.caps.append(caps)

    def _balancing_cost(self) -> tuple[float, Floats, Floats]:
        problem = self.prefixes.problem
        drained = self.direction[:, None] * problem.forecast.soc_per_amp * self.prefixes.engaged(self.column)
        drained -= drained.mean(axis=1, keepdims=True)
        deviation = problem.state.soc - problem.state.soc.mean()
        # A stage's current shows in the deviation after that stage and after every later one.
        lasting = problem.balance_weight * (problem.stages - self.stage)
        return (
            problem.balance_weight * problem.stages * float(deviation @ deviation),
            -2 * lasting * (drained @ deviation),
            np.minimum.outer(lasting, lasting) * (drained @ drained.T),
        )

    def _string_emf(self) -> tuple[Floats, Floats]:
        """Each option's open-circuit string voltage lies within `idle_v - sag_ohm @ a`, low and high."""
        problem = self.prefixes.problem
        model, forecast, state = problem.model, problem.forecast, problem.state
        soc = forecast.soc(self.reach.cell_current_a[::-1])[:, :-1]
        slope, intercepts = ocv_band(model, soc[LOWER], soc[UPPER])
        stages = self.prefixes.stages[:, None]
        idle_v = intercepts + slope * state.soc + model.offset_v
        idle_v -= model.r1_ohm * state.rc_current_a * forecast.rc_decay**stages
        # An earlier option's current sags this one's voltage through the cells that both engage.
        shared = np.minimum.outer(self.column, self.column)
        age = self.stage[:, None] - self.stage - 1
        by_soc = (slope * forecast.soc_per_amp).cumsum(axis=1)[self.stage[:, None], shared]
        by_rc = (model.r1_ohm * fading(forecast.rc_decay, stages)).cumsum(axis=1)[age, shared]
        sag_ohm = (age >= 0) * (by_soc + by_rc) * self.direction
        return idle_v.cumsum(axis=2)[:, self.stage, self.column], sag_ohm

    def _add_power_and_pack_voltage(self, cell_limits_may_bind: bool) -> None:
        idle_v, sag_ohm = self._string_emf()
        ohm, power_w = self.prefixes.signed_ohm[self.options], self.prefixes.power_w[self.stage, 0]
        lowest_v, highest_v = self.prefixes.problem.bounds.pack_voltage_v
        drop_v = np.sort([ohm * self.least_a, ohm * self.most_a], axis=0)
        reachable_v = self.reach.emf_v[:, self.stage, self.column] - drop_v[::-1]
        low_v, high_v = reachable_v.clip(lowest_v, highest_v)
        first_options = np.searchsorted(self.stage, self.prefixes.stages)

        def if_chosen(
            per_volt: Floats, per_amp: float, per_slack: float, cap: Floats, needed: Floats
        ) -> None:
            """per_volt * voltage + per_amp * current + per_slack * slack <= cap, for a chosen option."""
            earlier = -per_volt[:, None] * sag_ohm
            cap = cap - np.minimum(per_volt * idle_v[LOWER], per_volt * idle_v[UPPER])
            # When it is not chosen, the row must hold whatever the earlier stages do.
            largest = np.maximum(earlier * self.least_a, earlier * self.most_a)
            big = np.maximum.reduceat(largest, first_options, axis=1).sum(axis=1)
            currents = earlier + np.diag(per_amp - per_volt * ohm)
            keep = np.flatnonzero(needed)
            self._add(np.diag(big - cap)[keep], currents[keep], per_slack * self.in_stage[keep], big[keep])

        one = np.ones(len(ohm))
        may_sag, may_rise = reachable_v[LOWER] < lowest_v, reachable_v[UPPER] > highest_v
        if_chosen(-one, 0, 0, -lowest_v * one, may_sag)
        if_chosen(one, 0, 0, highest_v * one, may_rise)
        limits_may_bind = cell_limits_may_bind or (may_sag | may_rise).any()
        # Current plus slack is power / voltage: at least its tangent, and current alone at most its chord.
        touch_v = (low_v + high_v) / 2
        if self.near:
            touch_v = np.where(self.in_start, self.near.pack_voltage_v[self.stage], touch_v)
        if_chosen(-power_w / touch_v**2, -1, -1, -2 * power_w / touch_v, power_w)
        # The chord is needed only where more current could pay: to keep some limit, or for balance.
        tempting = limits_may_bind | (self.balance_per_amp * (self.least_a - self.most_a) > NEGLIGIBLE_COST)
        if_chosen(power_w / (low_v * high_v), 1, 0, power_w * (1 / low_v + 1 / high_v), power_w * tempting)

    def _add_cell_limits(self, breaches: list[Breach]) -> None:
        for breach in breaches:
            budget = budget_for(self.prefixes, self.reach, breach, self.near)
            per_amp = budget.per_amp[self.options]
            fixed = np.broadcast_to(budget.fixed, budget.per_amp.shape)[self.options]
            scale = np.abs(per_amp).max() or 1.0  # to amperes, which the solver's tolerances suit
            self._add(
                fixed[None] / scale,
                per_amp[None] / scale,
                0 * self.in_stage[:1],
                np.array([budget.cap / scale]),
            )
