"""From a choice of prefixes to exact currents."""

from dataclasses import dataclass

import numpy as np

from controller.engines.box import Box, Reach
from controller.engines.budgets import BUDGETED, budget_for
from controller.engines.prefixes import Prefixes, string_emf_v
from controller.mpc.bounds import LOWER, UPPER
from controller.mpc.check import TOLERANCE, Breach, Outcome, SoftLimit, evaluate
from controller.mpc.headroom import current_for
from controller.mpc.plan import Limit
from firmware_bridge.arrays import Bools, Floats, Ints

CONVERGED_V = 0.4 * TOLERANCE
INSET_V = 1e-8
"""A cell that rides its voltage limit is aimed this far inside it, for what the iteration leaves."""
MAX_REPAIRS = 8
OVERSHOOT_A = 1e-6
"""Each repair curtails this much more than its linear estimate, so that it lands inside the limit."""
MISFIT, FORBIDDEN = 1e7, 1e14
"""Costs that put a prefix behind every one that fits, and behind every one that is allowed."""


@dataclass(frozen=True, eq=False)
class Settled:
    picks: Ints
    outcome: Outcome
    breaches: tuple[Breach, ...]
    """The constraints met on the way, whether or not curtailing repaired them."""

    @property
    def feasible(self) -> bool:
        return self.outcome.breach is None

    @property
    def limited_by(self) -> Limit:
        """What the first stage curtails for, if it does."""
        outcome, problem = self.outcome, self.outcome.problem
        if outcome.slack_a[0] <= 10 * TOLERANCE:
            return Limit.NONE
        if abs(outcome.current_a[0]) >= problem.current_limit_a[0] - TOLERANCE:
            return Limit.CURRENT
        if _rides_pack_voltage(outcome, 0):
            return Limit.PACK_VOLTAGE
        if _rides_cell_voltage(outcome, 0):
            return Limit.CELL_VOLTAGE
        cause = self.breaches[-1].limit if self.breaches else Limit.SOC
        return Limit.SOC if isinstance(cause, SoftLimit) else cause


def settle(
    prefixes: Prefixes, allowed: Bools, slack_a: Floats | None = None, cutoff: float = np.inf
) -> Settled:
    """Take the cheapest allowed prefix at each stage, find its current, and check the result.

    `slack_a` is curtailment wanted beyond what the pack's own limits force. If a limit is missed by so
    little that curtailing can keep it, for less than `cutoff` in all, that is done.
    """
    slack_a = np.zeros(len(prefixes.stages)) if slack_a is None else slack_a
    breaches: list[Breach] = []
    heed_voltages, guess_a = True, _first_guess(prefixes, allowed)
    while True:
        picks, current_a = _currents(prefixes, allowed, slack_a, heed_voltages, guess_a)
        outcome = evaluate(prefixes.problem, prefixes.engaged(picks), current_a)
        guess_a = outcome.cell_current_a
        if heed_voltages and _just_over_the_cap_for_a_voltage(outcome):
            # Curtail up to the cap and let the voltage break, for earlier stages to repair.
            allowed, heed_voltages = prefixes.only(picks), False
            slack_a = np.minimum(outcome.slack_a, prefixes.problem.max_slack_a)
            continue
        if outcome.breach is None or outcome.breach[0].limit not in BUDGETED or len(breaches) == MAX_REPAIRS:
            break
        breach, excess = outcome.breach
        if breach.limit is Limit.PACK_VOLTAGE:
            breach = breach._replace(cell=int(picks[breach.stage]))
        breaches.append(breach)
        extra_a = _curtailment_to_repair(prefixes, picks, outcome, breach, excess)
        if extra_a is None or outcome.objective + prefixes.problem.slack_cost @ extra_a >= cutoff:
            break
        allowed = prefixes.only(picks)
        slack_a = np.where(extra_a > 0, outcome.slack_a + extra_a, slack_a)
    return Settled(picks, outcome, tuple(breaches))


def _rides_cell_voltage(outcome: Outcome, stage: int) -> bool:
    return bool(np.abs(outcome.cell_voltage_v[stage] - outcome.problem.bounds.cell_voltage_v).min() < 1e-6)


def _rides_pack_voltage(outcome: Outcome, stage: int) -> bool:
    return any(
        abs(outcome.pack_voltage_v[stage] - limit) < 1e-5 for limit in outcome.problem.bounds.pack_voltage_v
    )


def _just_over_the_cap_for_a_voltage(outcome: Outcome) -> bool:
    if outcome.breach is None:
        return False
    (limit, stage, *_), excess_a = outcome.breach
    near = limit is SoftLimit.CURTAILMENT and excess_a < outcome.problem.max_slack_a[stage]
    return near and (_rides_cell_voltage(outcome, stage) or _rides_pack_voltage(outcome, stage))


def _first_guess(prefixes: Prefixes, allowed: Bools) -> Floats:
    """Cell currents for the shortest strings that hold the pack voltage, if the cells stayed as they are."""
    problem = prefixes.problem
    lowest_v = problem.bounds.pack_voltage_v[LOWER]
    emf_v = problem.model.rest_voltage(problem.state.soc, problem.state.rc_current_a).cumsum()
    voltage = emf_v - prefixes.signed_ohm * np.minimum(prefixes.power_w / lowest_v, prefixes.rated_a)
    picks = (allowed * (1.0 + (voltage >= lowest_v))).argmax(axis=1)
    current_a = problem.power_w / np.maximum(voltage[prefixes.stages, picks], lowest_v)
    return np.where(prefixes.engaged(picks), current_a[:, None], 0.0)


def _currents(
    prefixes: Prefixes, allowed: Bools, slack_a: Floats, heed_voltages: bool, cell_current_a: Floats
) -> tuple[Ints, Floats]:
    """Iterate all stages at once, from a guess. A stage depends only on earlier ones, so each round settles
    at least one more; as they interact weakly, three rounds usually settle them all."""
    power_w, ohm, slack = prefixes.power_w, prefixes.signed_ohm, slack_a[:, None]
    limits_v, forecast = prefixes.problem.bounds.pack_voltage_v, prefixes.problem.forecast
    fixed_cost = prefixes.health_cost + FORBIDDEN * ~allowed
    slack_v, cap_a, aside_v = ohm * slack, prefixes.max_slack_a + TOLERANCE / 2, prefixes.direction * INSET_V
    lowest_v, highest_v = limits_v[LOWER] - TOLERANCE / 2, limits_v[UPPER] + TOLERANCE / 2
    rest_v = forecast.rest_voltage(cell_current_a)
    emf_v = string_emf_v(rest_v)
    for _ in prefixes.stages:
        ceiling_a = prefixes.ceiling_a(rest_v - aside_v, emf_v) if heed_voltages else prefixes.rated_a
        table_a = np.maximum(np.minimum(current_for(power_w, emf_v + slack_v, ohm) - slack, ceiling_a), 0.0)
        voltage = emf_v - ohm * table_a
        short_a = power_w / voltage - table_a
        misfit = (short_a > cap_a) | (voltage < lowest_v) | (voltage > highest_v)
        picks = (fixed_cost + prefixes.slack_cost * short_a + MISFIT * misfit).argmin(axis=1)
        current_a = prefixes.problem.direction * table_a[prefixes.stages, picks]
        rest_v = forecast.rest_voltage(prefixes.engaged(picks) * current_a[:, None])
        assumed_v, emf_v = emf_v, string_emf_v(rest_v)
        if np.abs(emf_v - assumed_v).max() <= CONVERGED_V:
            break
    return picks, current_a


def _curtailment_to_repair(
    prefixes: Prefixes, picks: Ints, outcome: Outcome, breach: Breach, excess: float
) -> Floats | None:
    """The cheapest further slack at each stage that removes `excess`; None if the cap allows too little."""
    problem = prefixes.problem
    amps = np.abs(outcome.current_a)
    table_a = amps[:, None] * np.ones(len(prefixes.columns))
    here = Reach(
        Box(prefixes.only(picks), table_a, table_a), np.array([outcome.cell_current_a] * 2), np.empty(0)
    )
    per_amp = budget_for(prefixes, here, breach).per_amp[prefixes.stages, picks]
    # Less current also moves the voltage, so an ampere of slack is not quite an ampere of current.
    slack_per_amp = 1 - prefixes.signed_ohm[prefixes.stages, picks] * amps / outcome.pack_voltage_v
    per_slack = per_amp / np.maximum(slack_per_amp, 1e-3)
    room_a = problem.max_slack_a - outcome.slack_a
    extra_a = np.zeros(problem.stages)
    useful = np.flatnonzero((per_slack > 0) & (room_a > TOLERANCE))
    for stage in useful[(problem.slack_cost[useful] / per_slack[useful]).argsort(kind="stable")]:
        extra_a[stage] = min(room_a[stage], excess / per_slack[stage] + OVERSHOOT_A)
        excess -= extra_a[stage] * per_slack[stage]
        if excess <= 0:
            return extra_a
    return None


def voltage_breaches(prefixes: Prefixes, outcome: Outcome, picks: Ints) -> list[Breach]:
    """The cell voltages that `picks` would break at full power, had each stage the past of `outcome`.

    `settle` keeps those limits by curtailing or by engaging more, so they never show in its own breaches.
    """
    model, stages, side = prefixes.problem.model, prefixes.stages, prefixes.side_ahead
    rest_v = model.rest_voltage(outcome.soc[:-1], outcome.rc_current_a[:-1])
    full_a = current_for(prefixes.power_w, string_emf_v(rest_v), prefixes.signed_ohm)[stages, picks]
    over_a = (full_a[:, None] - prefixes.cell_ceiling_a(rest_v)) * prefixes.engaged(picks)
    cells = over_a.argmax(axis=1)
    worst = np.argsort(-over_a[stages, cells], kind="stable")[:3].tolist()
    return [
        Breach(Limit.CELL_VOLTAGE, t, int(side[t]), int(cells[t])) for t in worst if over_a[t, cells[t]] > 0
    ]
