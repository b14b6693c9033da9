"""From a problem to the plan that is commanded, by the order of fallbacks."""

import math
from typing import NamedTuple

import numpy as np

from controller.engines.micp import compact_micp
from controller.engines.prefixes import Prefixes
from controller.engines.relaxed import relaxed_plan
from controller.engines.search import search
from controller.engines.settle import Settled, settle
from controller.engines.solver import Proposal, Solver
from controller.mpc.plan import Plan, PlanStatus, safe_plan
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
    safe = safe_plan(problem.stages, problem.model.switches)
    if not problem.model.cells:
        return Planned(safe, None)
    prefixes = Prefixes(problem)
    if not prefixes.allowed.any(axis=1).all():
        return Planned(relaxed_plan(problem) or safe, None)
    found = search(prefixes)
    if found.best:
        fallback = _plan(found.best, "search", found.bound, found.nodes)
    else:
        fallback = relaxed_plan(problem) or safe

    task = compact_micp(prefixes, found) if solver and found.bound < math.inf else None
    proposal = solver.propose(task) if solver and task else None
    settled = _checked(prefixes, proposal, found.best) if proposal else None
    if not (proposal and settled):
        return Planned(fallback, proposal)

    cheapest = min(each.outcome.objective for each in (settled, found.best) if each)
    claimed = -math.inf if proposal["bound"] is None else proposal["bound"] - SOLVER_TOLERANCE
    # A bound above a plan in hand is wrong, and so is a plan well above one.
    bound = max(found.bound, claimed) if claimed <= cheapest else found.bound
    if settled.outcome.objective > cheapest * (1 + problem.control.relative_gap) + SOLVER_TOLERANCE:
        return Planned(fallback, proposal)
    return Planned(_plan(settled, "gurobi", bound, proposal["nodes"]), proposal)


def _checked(prefixes: Prefixes, proposal: Proposal, known: Settled | None) -> Settled | None:
    """The proposal's counts with exact currents, if they keep every constraint on the exact model."""
    if not len(proposal["counts"]) == len(proposal["slack_a"]) == len(prefixes.stages):
        return None
    picks, slack_a = np.array(proposal["counts"]) - 1, np.array(proposal["slack_a"])
    slack_a = np.where(slack_a > SOLVER_TOLERANCE, np.minimum(slack_a, prefixes.problem.max_slack_a), 0.0)
    same_counts = known is not None and np.array_equal(picks, known.picks)
    if known and same_counts and np.abs(slack_a - known.outcome.slack_a).max() <= SOLVER_TOLERANCE:
        return known  # this very plan has been through the check
    proposed = prefixes.only(picks)
    settled = settle(prefixes, proposed, slack_a)
    as_proposed = proposed[prefixes.stages, settled.picks].all()
    return settled if settled.feasible and as_proposed else None


def _plan(settled: Settled, engine: str, bound: float, nodes: int) -> Plan:
    outcome = settled.outcome
    bound = min(bound, outcome.objective)
    allowed_gap = outcome.problem.control.relative_gap * outcome.objective + 1e-8
    status = PlanStatus.OPTIMAL if outcome.objective - bound <= allowed_gap else PlanStatus.FEASIBLE
    return outcome.as_plan(status, engine, bound, nodes, settled.limited_by)
