"""From a problem to the plan that is commanded, by the order of fallbacks."""

import math
from typing import NamedTuple

from controller.engines.solver import Proposal, Solver
from controller.engines.workspace import Workspace, workspace_for
from controller.mpc.plan import Plan, safe_plan
from controller.mpc.problem import Problem

SOLVER_TOLERANCE = 1e-6
"""Taken off a solver's bound and slack, which are only as exact as its floating-point tolerances."""


class Planned(NamedTuple):
    plan: Plan
    proposal: Proposal | None
    """What the solver answered, if it was asked and did."""


def make_plan(problem: Problem, solver: Solver | None = None) -> Planned:
    """The first of these that exists: the solver's checked plan, the search's, a relaxed one, the safe state.

    The fallback is ready before the solver is asked, so that a late solver costs nothing more.
    """
    if not problem.model.cells:
        return Planned(safe_plan(problem.stages, problem.model.switches), None)
    workspace = ranked(problem)
    bound, nodes = workspace.search()
    own = checked(workspace, "search", bound, nodes)
    fallback = own or workspace.relaxed_plan() or safe_plan(problem.stages, problem.model.switches)

    task = workspace.micp() if solver and bound < math.inf else None
    proposal = solver.propose(task) if solver and task else None
    if not proposal:
        return Planned(fallback, proposal)
    slack_a = [each if each > SOLVER_TOLERANCE else 0.0 for each in proposal["slack_a"]]
    if not workspace.adopt(proposal["counts"], slack_a):
        return Planned(fallback, proposal)

    # A bound above a plan in hand is wrong, and so is a plan well above one.
    cheapest = min(workspace.cost(), own.objective if own else math.inf)
    if proposal["bound"] is not None and proposal["bound"] - SOLVER_TOLERANCE <= cheapest:
        bound = max(bound, proposal["bound"] - SOLVER_TOLERANCE)
    if workspace.cost() > cheapest * (1 + problem.control.relative_gap) + SOLVER_TOLERANCE:
        return Planned(fallback, proposal)
    return Planned(checked(workspace, "gurobi", bound, proposal["nodes"]) or fallback, proposal)


def ranked(problem: Problem) -> Workspace:
    """This thread's workspace, holding the problem with its cells in order."""
    workspace = workspace_for(problem)
    workspace.rank(problem)
    return workspace


def checked(workspace: Workspace, engine: str, bound: float, nodes: int) -> Plan | None:
    plan: Plan | None = workspace.checked_plan(engine, bound, nodes)
    return plan
