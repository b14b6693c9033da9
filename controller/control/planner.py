"""From a problem to a checked plan."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.engines.solver import Proposal, Solver
from controller.engines.workspace import Workspace, workspace_for
from controller.mpc.model import CellStates
from controller.mpc.plan import Limit, Plan, PlanStatus, safe_plan
from controller.mpc.prices import POWER_FIRST, Pricer
from controller.mpc.problem import Problem
from controller.mpc.schedule import Schedule
from controller.mpc.tolerances import SOLVER_TOLERANCE


class Planned(NamedTuple):
    plan: Plan
    proposal: Proposal | None
    """What the solver answered, if it was asked and did."""


def make_plan(problem: Problem, solver: Solver | None = None) -> Planned:
    """For a problem on its own, with no governor: its best plan, or a relaxed one, or the safe state."""
    plan, proposal = optimise(problem, solver)
    return Planned(relaxed_plan(problem) if plan.status is PlanStatus.SAFE else plan, proposal)


def optimise(problem: Problem, solver: Solver | None = None) -> Planned:
    """The first of these that exists: the solver's checked plan, the search's, the safe state.

    The fallback is ready before the solver is asked, so that a late solver costs nothing more.
    """
    if not problem.model.cells:
        return Planned(safe_plan(problem.stages, problem.model.switches), None)
    workspace = ranked(problem)
    bound, nodes = workspace.search()
    own = checked(workspace, "search", bound, nodes)
    fallback = own or safe_plan(problem.stages, problem.model.switches)

    task = workspace.micp() if solver and bound < math.inf else None
    proposal = solver.propose(task) if solver and task else None
    if not proposal:
        return Planned(fallback, proposal)
    slack_a = [each if each > SOLVER_TOLERANCE else 0.0 for each in proposal["slack_a"]]
    if not workspace.adopt(proposal["counts"], slack_a):
        return Planned(fallback, proposal)

    # A bound above a plan in hand is wrong, and so is a plan well above one.
    cheapest = min(workspace.cost(), own.objective if own else math.inf)
    doubt = SOLVER_TOLERANCE * max(cheapest, 1.0)
    if proposal["bound"] is not None and proposal["bound"] - doubt <= cheapest:
        bound = max(bound, proposal["bound"] - doubt)
    if workspace.cost() > cheapest * (1 + problem.control.relative_gap) + SOLVER_TOLERANCE:
        return Planned(fallback, proposal)
    return Planned(checked(workspace, "gurobi", bound, proposal["nodes"]) or fallback, proposal)


def relaxed_plan(problem: Problem) -> Plan:
    """As much of each stage's request as the physical limits allow, by a soft problem for each in turn.

    So a later stage that is impossible costs this one nothing: it engages no cell.
    """
    if not problem.model.cells:
        return safe_plan(problem.stages, problem.model.switches)
    pricer = Pricer(problem.control, problem.model, problem.bounds, None)
    schedule, engaged, limited_by = Schedule(problem), problem.was_engaged, Limit.NONE
    for stage in range(problem.stages):
        soc, rc_current_a, temperature_c = schedule.states()[:, -1]
        ceilings, power_w = schedule.ceilings(), problem.power_w[stage : stage + 1]
        soft = replace(
            problem,
            bounds=replace(problem.bounds, ceilings=ceilings),
            state=CellStates(soc, problem.state.soh, rc_current_a, temperature_c),
            power_w=power_w,
            was_engaged=engaged,
            dwelling=np.zeros_like(engaged),
            soft=True,
            needed_a=min(abs(power_w[0]) / problem.bounds.pack_voltage_v[0], max(ceilings.string_a)),
        )
        soft.prices = soft.priced(pricer)._replace(unserved=POWER_FIRST)
        plan = optimise(soft).plan
        if not stage:
            if plan.status is PlanStatus.SAFE:
                return safe_plan(problem.stages, problem.model.switches)
            limited_by = plan.limited_by
        engaged = plan.engaged[0, problem.positions]
        schedule.advance(engaged, plan.current_a[0])
    return schedule.as_plan(PlanStatus.RELAXED, "search", limited_by)


def ranked(problem: Problem) -> Workspace:
    """This thread's workspace, holding the problem with its cells in order."""
    workspace = workspace_for(problem)
    workspace.rank(problem)
    return workspace


def checked(workspace: Workspace, engine: str, bound: float, nodes: int) -> Plan | None:
    plan: Plan | None = workspace.checked_plan(engine, bound, nodes)
    return plan
