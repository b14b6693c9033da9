"""One problem through a reference model, and its answer through the exact one."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.control.planner import ranked
from controller.mpc.plan import Plan, PlanStatus
from controller.mpc.problem import Problem
from hil.reference.backends import RefusedError, SolverName, open_backend
from hil.reference.data import ModelData
from hil.reference.micp import PrintedModel
from hil.reference.ranges import printed_ranges, tightened_ranges
from hil.reference.settle import settle

Selection = Literal["prefix", "subset"]

CUTOFF_MARGIN = 1e-4
"""The known plan was priced on the exact model, and may cost a little more on the printed one."""


@dataclass(frozen=True, eq=False)
class Solved:
    plan: Plan | None
    """With exact currents. None if the solver found nothing that keeps the constraints of the exact model."""
    objective: float | None
    """On the printed model, like `bound`."""
    bound: float
    nodes: int
    cpu_s: float
    """The solver's own time, without building the model."""

    @property
    def certified(self) -> bool:
        return self.plan is not None and self.plan.status is PlanStatus.OPTIMAL


def solve_reference(
    problem: Problem,
    selection: Selection,
    limit_s: float,
    *,
    start: Plan | None = None,
    solver: SolverName = "scip",
) -> Solved:
    """Solve the model just as printed or, given a plan to `start` from, with its ranges tightened.

    A plan is `optimal` if its cost on the exact model is within the configured gap of the solver's bound.
    """
    held = 0
    if selection == "prefix":
        order, held = ranked(problem).order()
        problem = problem.take(order)
    data = ModelData(problem)
    usable = start if start and start.status in (PlanStatus.OPTIMAL, PlanStatus.FEASIBLE) else None
    cutoff = usable.objective + CUTOFF_MARGIN if usable else math.inf
    ranges = tightened_ranges(data, cutoff, selection == "prefix") if start else printed_ranges(data)
    if ranges is None:
        return Solved(None, None, cutoff, 0, 0.0)

    backend = open_backend(solver, tight=start is not None)
    model = PrintedModel(backend, data, ranges)
    if selection == "prefix":
        model.restrict_to_prefixes(held)
        if start:
            model.fix_by_counts()
    binaries = [on for stage in model.engaged for on in stage]
    known = usable.engaged[:, problem.positions].ravel().astype(float).tolist() if usable else []
    gap = problem.control.relative_gap
    found = backend.solve(gap, limit_s, list(zip(binaries, known, strict=False)))
    # What the ranges left out costs more than the cutoff.
    bound, plan = min(found.bound, cutoff), None
    if found.objective is not None:
        engaged = np.array([backend.value(on) > 0.5 for on in binaries]).reshape(data.stages, data.cells)
        if exact := settle(problem, engaged, np.array([backend.value(slack) for slack in model.slack_a])):
            cost = exact.schedule.objective()
            status = PlanStatus.OPTIMAL if cost - bound <= gap * cost + 1e-6 else PlanStatus.FEASIBLE
            proven = min(bound, cost) if math.isfinite(bound) else None
            plan = exact.schedule.as_plan(status, solver, exact.first.limited_by, proven, found.nodes)
    return Solved(plan, found.objective, bound, found.nodes, found.cpu_s)


def gurobi_refusal(problem: Problem) -> str | None:
    """Why Gurobi cannot take problems of this size, or None if it can."""
    try:
        solve_reference(problem, "prefix", 0.01, solver="gurobi")
    except RefusedError as error:
        return str(error)
    return None
