"""The study's units of work. Each runs in a worker process, and returns what JSON can hold."""

import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from controller.control.planner import Planned, make_plan
from controller.control.step import Controller
from controller.mpc.model import CellStates
from controller.mpc.plan import Costs, Limit, Plan, PlanStatus
from controller.mpc.problem import Problem
from hil.config import SimConfig
from hil.reference.solve import solve_reference
from hil.sim import ClosedLoop, Metrics, run
from hil.study.policies import FullSubset, PolicyName, best_subset, policy_controller
from hil.study.settings import Case, Settings

Record = dict[str, Any]


def closed_loop(case: Case, policy: PolicyName, states: int = 0) -> Record:
    """Run a policy, and keep so many of the states it meets, evenly spaced over the active steps."""
    timed = _Timed(case.config, policy_controller(policy, case.config))
    active = case.active_steps
    return _drive(case, timed, case.steps, set(evenly(active, states))) | {"solves": timed.solves}


def subset_stretch(case: Case, settings: Settings, until: int, *earlier: Record) -> Record:
    """Take the full-subset loop on to step `until`.

    That loop is the longest job by far, so it is saved in stretches. The earlier ones are played back from
    their commands, which brings plant and gateway to exactly where they were.
    """
    policy = FullSubset(case.config, settings.solver, settings.online_limit_s)
    played = [command for stretch in earlier for command in stretch["commands"]]
    resumed = _Resumed(case.config, policy, played, settings)
    return _drive(case, resumed, until, set()) | {"solves": resumed.solves, "commands": resumed.commands}


def same_state(config: SimConfig, settings: Settings, share: slice, trajectory: Record) -> Record:
    """Solve both formulations from each of these states of a trajectory."""
    pairs = []
    for state in trajectory["states"][share]:
        problem = _problem(config, state)
        prefix = make_plan(problem).plan
        subset, cpu_s = best_subset(problem, prefix, settings.reference_limit_s, settings.solver)
        pairs.append({"prefix": _solve(prefix, None), "subset": _solve(subset, _saved(cpu_s, settings))})
    return {"pairs": pairs}


def prefix_on_solver(
    config: SimConfig, settings: Settings, tightened: bool, share: list[int], trajectory: Record
) -> Record:
    """The prefix model as printed, or with the very help that the full-subset model gets."""
    solves, states = [], trajectory["states"]
    limit_s = settings.online_limit_s if tightened else settings.reference_limit_s
    for problem in (_problem(config, states[index]) for index in share if index < len(states)):
        start = make_plan(problem).plan if tightened else None
        solved = solve_reference(problem, "prefix", limit_s, start=start, solver=settings.solver)
        solves.append(
            {"ms": _saved(solved.cpu_s, settings), "nodes": solved.nodes, "certified": solved.certified}
        )
    return {"solves": solves}


def evenly(items: list[int], count: int) -> list[int]:
    """The middle item of each of `count` equal shares."""
    count = min(count, len(items))
    return [items[(2 * share + 1) * len(items) // (2 * count)] for share in range(count)]


class _Timed(Controller):
    def __init__(self, config: SimConfig, policy: Controller) -> None:
        self.whole_string = policy.whole_string  # type: ignore[misc]
        super().__init__(config)
        self._policy = policy
        self.solves: list[Record] = []

    def plan(self, problem: Problem) -> Planned:
        started_s = time.thread_time()
        planned = self._policy.plan(problem)
        if problem.power_w[0]:
            self.solves.append(_solve(planned.plan, 1e3 * (time.thread_time() - started_s)))
        return planned


class _Resumed(Controller):
    def __init__(
        self, config: SimConfig, policy: FullSubset, played: list[Record], settings: Settings
    ) -> None:
        super().__init__(config)
        self._policy, self._played, self._settings = policy, iter(played), settings
        self.solves: list[Record] = []
        self.commands: list[Record] = []

    def plan(self, problem: Problem) -> Planned:
        if (command := next(self._played, None)) is None:
            plan = self._policy.plan(problem).plan
            self.commands.append(command := _command(plan))
            if problem.power_w[0]:
                self.solves.append(_solve(plan, _saved(self._policy.solver_s, self._settings)))
        return Planned(_commanded(command), None)


def _drive(case: Case, controller: Controller, steps: int, kept: set[int]) -> Record:
    metrics, states = Metrics(case.config), []
    with ClosedLoop(case.config, case.cells, controller) as loop:
        for sample in run(loop, case.demand_w, steps=steps):
            metrics.add(sample)
            problem = sample.decision.problem if sample.decision else None
            if sample.number in kept and problem and problem.model.cells == problem.model.switches:
                states.append(_state(problem))
    summary = asdict(metrics.summary())
    del summary["step_ms"], summary["late_steps"]  # wall time, and perhaps Gurobi's
    return {"summary": summary, "states": states}


def _saved(cpu_s: float, settings: Settings) -> float | None:
    """Gurobi's trial licence forbids publishing benchmarks, so its times are never stored."""
    return None if settings.solver == "gurobi" else 1e3 * cpu_s


def _solve(plan: Plan, ms: float | None) -> Record:
    return {
        "ms": ms,
        "nodes": plan.nodes,
        "certified": plan.status is PlanStatus.OPTIMAL,
        "bound": plan.bound,
        "costs": plan.costs._asdict(),
        "slack_a": float(plan.slack_a.max()),
    }


def _state(problem: Problem) -> Record:
    return {
        "cells": {name: values.tolist() for name, values in asdict(problem.state).items()},
        "power_w": problem.power_w.tolist(),
        "spread_bound": problem.spread_bound,
        "was_engaged": problem.was_engaged.tolist(),
        "dwelling": problem.dwelling.tolist(),
    }


def _problem(config: SimConfig, state: Record) -> Problem:
    cells = CellStates(**{name: np.array(values) for name, values in state["cells"].items()})
    problem = Problem.from_config(config, cells, np.array(state["power_w"]), state["spread_bound"])
    return replace(problem, was_engaged=np.array(state["was_engaged"]), dwelling=np.array(state["dwelling"]))


_STAGED = ("engaged", "current_a", "power_w", "slack_a")


def _command(plan: Plan) -> Record:
    """A plan, cut down to the stage that is commanded."""
    return asdict(plan) | {name: getattr(plan, name)[:1].tolist() for name in _STAGED}


def _commanded(command: Record) -> Plan:
    typed: Record = {
        "status": PlanStatus(command["status"]),
        "limited_by": Limit(command["limited_by"]),
        "costs": Costs(*command["costs"]),
    }
    typed |= {name: np.array(command[name]) for name in _STAGED}
    return Plan(**command | typed)
