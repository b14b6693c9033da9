"""What the ranked prefix is compared with. Each policy takes the controller's place in the closed loop."""

from dataclasses import replace
from typing import Literal

import numpy as np

from controller.config import Config
from controller.control.planner import Planned, optimise
from controller.control.step import Controller
from controller.mpc.plan import Limit, Plan, PlanStatus, safe_plan
from controller.mpc.problem import Problem
from controller.mpc.schedule import Schedule
from firmware_bridge.errors import InputError
from hil.inputs.cells import at_rest
from hil.reference.backends import SolverName, require_scip
from hil.reference.settle import Served, follow, serve
from hil.reference.solve import gurobi_refusal, solve_reference

PolicyName = Literal["prefix", "subset", "cyclic", "fixed"]


class FixedString(Controller):
    """An ordinary pack: every cell carries the current, so the weakest sets the limit for all."""

    whole_string = True

    def plan(self, problem: Problem) -> Planned:
        plan = optimise(problem).plan
        if plan.status is PlanStatus.SAFE:
            return _safe(problem)
        status = PlanStatus.FEASIBLE if plan.status is PlanStatus.OPTIMAL else plan.status
        return Planned(replace(plan, status=status, engine="fixed", bound=None, nodes=0), None)


class Cyclic(Controller):
    """A window that moves on by one cell after each discharge step, and every cell when charging.

    It is blind to SOC and SOH. The window is the shortest that serves the request.
    """

    _moves = 0

    def plan(self, problem: Problem) -> Planned:
        cells = problem.model.cells
        if problem.soft or not cells:  # at a limit or at rest, every policy does as the controller does
            return optimise(problem)
        discharging = problem.power_w > 0
        moves = self._moves + discharging.cumsum() - discharging
        self._moves += int(discharging[0])

        def window(schedule: Schedule, stage: int) -> Served:
            places = (np.arange(cells) - moves[stage]) % cells
            fewest = cells if problem.power_w[stage] < 0 else max(schedule.count_floor(), problem.counts[0])
            tried = []
            for count in range(min(fewest, cells), cells + 1):
                tried.append(served := serve(schedule, places < count))
                if served.holds_voltage and served.limited_by is Limit.NONE:
                    return served
            return max(tried, key=lambda s: (s.holds_voltage, abs(s.current_a) * s.engaged.sum()))

        schedule, first = follow(problem, window)
        if not first.holds_voltage:
            return _safe(problem)
        status = PlanStatus.RELAXED if schedule.breaches() else PlanStatus.FEASIBLE
        return Planned(schedule.as_plan(status, "cyclic", first.limited_by), None)


class FullSubset(Controller):
    """The paper's baseline: any cells may be engaged. By default on Gurobi, if its licence allows."""

    def __init__(
        self, config: Config, solver: SolverName | None = None, limit_s: float | None = None
    ) -> None:
        super().__init__(config)
        self._name, self._limit_s = solver or choose_solver(config), limit_s or config.control.period_s
        if self._name == "scip":
            require_scip()
        self.solver_s = 0.0
        """The solver's CPU time in the last step."""

    def plan(self, problem: Problem) -> Planned:
        start = optimise(problem).plan
        if problem.prices or start.status is PlanStatus.SAFE:  # the printed model has no such problem
            self.solver_s = 0.0
            return Planned(start, None)
        plan, self.solver_s = best_subset(problem, start, self._limit_s, self._name)
        return Planned(plan, None)


def best_subset(problem: Problem, start: Plan, limit_s: float, solver: SolverName) -> tuple[Plan, float]:
    """The full-subset plan, and the solver's CPU time. Where it finds none, `start` stands, uncertified."""
    solved = solve_reference(problem, "subset", limit_s, start=start, solver=solver)
    status = PlanStatus.FEASIBLE if start.status is PlanStatus.OPTIMAL else start.status
    return solved.plan or replace(start, status=status, bound=None, nodes=solved.nodes), solved.cpu_s


def choose_solver(config: Config, asked: SolverName | None = None) -> SolverName:
    """Gurobi where its licence admits this pack's model, unless a solver is asked for."""
    if asked == "scip":
        return asked
    problem = Problem.from_config(config, at_rest(config, 0.5), np.ones(config.control.horizon), 1.0)
    refusal = gurobi_refusal(problem)
    if refusal and asked:
        raise InputError(f"--solver gurobi: {refusal}")
    return "scip" if refusal else "gurobi"


def policy_controller(name: PolicyName, config: Config) -> Controller:
    """`prefix` is the product's own controller, on the `search` engine."""
    kinds: dict[PolicyName, type[Controller]] = {"subset": FullSubset, "cyclic": Cyclic, "fixed": FixedString}
    return kinds.get(name, Controller)(config)


def _safe(problem: Problem) -> Planned:
    return Planned(safe_plan(problem.stages, problem.model.switches), None)
