"""Exact currents for any switch pattern, ranked prefix or not."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from controller.mpc.bounds import LOWER, UPPER
from controller.mpc.check import TOLERANCE, Outcome, evaluate
from controller.mpc.headroom import CELL_LIMITS, current_for, headroom, voltage_ceiling_a
from controller.mpc.model import CellStates
from controller.mpc.plan import Limit
from controller.mpc.problem import Problem
from firmware_bridge.arrays import Bools, Floats


class Served(NamedTuple):
    """What one string does for one stage's request."""

    engaged: Bools
    current_a: float
    limited_by: Limit
    holds_voltage: bool


class Schedule(NamedTuple):
    outcome: Outcome
    first: Served


def serve(problem: Problem, state: CellStates, stage: int, engaged: Bools, slack_a: float = 0.0) -> Served:
    """The current that meets the request less `slack_a`, or else the most that the weakest cell allows."""
    direction, limits_v = problem.direction[stage], problem.bounds.pack_voltage_v
    room = headroom(problem, state, direction)
    emf_v = np.maximum(room.emf_v @ engaged, TOLERANCE)
    ohm = direction * (room.ohm @ engaged + problem.model.string_ohm)
    wanted_a = current_for(abs(problem.power_w[stage]), emf_v + ohm * slack_a, ohm) - slack_a
    ceilings = [
        (float(wanted_a), Limit.NONE),
        (room.rated_a, Limit.CURRENT),
        (room.switch_heat_a, Limit.TEMPERATURE),
        *zip(room.by_limit_a.min(axis=1, where=engaged, initial=np.inf).tolist(), CELL_LIMITS, strict=True),
        (float(voltage_ceiling_a(emf_v, ohm, limits_v)), Limit.PACK_VOLTAGE),
    ]
    amps, limit = min(ceilings, key=lambda ceiling: ceiling[0])
    amps = max(amps, 0.0)
    holds = limits_v[LOWER] - TOLERANCE <= emf_v - ohm * amps <= limits_v[UPPER] + TOLERANCE
    return Served(engaged, float(direction * amps), limit, bool(holds))


def follow(problem: Problem, rule: Callable[[CellStates, int], Served]) -> Schedule:
    """Apply a rule stage by stage, and put what it did through the plan check."""
    state, stages = problem.state, []
    for stage in range(problem.stages):
        stages.append(served := rule(state, stage))
        state = problem.model.advance(state, served.engaged, served.current_a, problem.control.period_s)
    engaged, current_a = np.array([s.engaged for s in stages]), np.array([s.current_a for s in stages])
    return Schedule(evaluate(problem, engaged, current_a), stages[0])


def settle(problem: Problem, engaged: Bools, slack_a: Floats) -> Schedule | None:
    """A solver's switches with exact currents, if they keep every constraint on the exact model.

    Within its gap a solver may curtail for nothing, so its slack is kept only where that costs less.
    """

    def curtailing(slack_a: Floats) -> Schedule:
        return follow(problem, lambda state, at: serve(problem, state, at, engaged[at], slack_a[at]))

    schedules = [curtailing(0 * slack_a)]
    if slack_a.max() > TOLERANCE:
        schedules.append(curtailing(slack_a.clip(0.0, problem.max_slack_a)))
    feasible = (schedule for schedule in schedules if schedule.outcome.breach is None)
    return min(feasible, key=lambda schedule: schedule.outcome.objective, default=None)
