"""Exact currents for any switch pattern, ranked prefix or not."""

from collections.abc import Callable
from typing import NamedTuple

from controller.mpc.plan import Limit
from controller.mpc.problem import Problem
from controller.mpc.schedule import Schedule
from firmware_bridge.arrays import Bools, Floats

NO_SLACK_A = 1e-7


class Served(NamedTuple):
    """What one string does for one stage's request."""

    engaged: Bools
    current_a: float
    limited_by: Limit
    holds_voltage: bool


class Followed(NamedTuple):
    schedule: Schedule
    first: Served


def serve(schedule: Schedule, engaged: Bools, slack_a: float = 0.0) -> Served:
    return Served(engaged, *schedule.serve(engaged, slack_a))


def follow(problem: Problem, rule: Callable[[Schedule, int], Served]) -> Followed:
    """Apply a rule stage by stage, through the plan check."""
    schedule, stages = Schedule(problem), []
    for stage in range(problem.stages):
        stages.append(served := rule(schedule, stage))
        schedule.advance(served.engaged, served.current_a)
    return Followed(schedule, stages[0])


def settle(problem: Problem, engaged: Bools, slack_a: Floats) -> Followed | None:
    """A solver's switches with exact currents, if they keep every constraint on the exact model.

    Within its gap a solver may curtail for nothing, so its slack is kept only where that costs less.
    """

    def curtailing(slack_a: Floats) -> Followed:
        return follow(problem, lambda schedule, at: serve(schedule, engaged[at], slack_a[at]))

    tried = [curtailing(0 * slack_a)]
    if slack_a.max() > NO_SLACK_A:
        tried.append(curtailing(slack_a.clip(0.0)))
    feasible = (each for each in tried if not each.schedule.breaches())
    return min(feasible, key=lambda each: each.schedule.objective(), default=None)
