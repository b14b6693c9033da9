"""The search's CPU time and certificates with more cells, a longer horizon and hard states."""

import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from controller.control.planner import make_plan
from controller.engines.supervisor import Supervisor
from controller.mpc.plan import PlanStatus
from firmware_bridge.config.loader import override
from hil.bench.hard import KINDS, hard_states
from hil.bench.staging import limits_bind, problem_for
from hil.config import load_sim_config, with_cells
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.sim import open_loop, run
from tests.real_packs.driving import FROM_INIT

SEARCH = override(load_sim_config(), {"control.engine": "search"})
SEEDS, EACH = range(5), 60
LARGER_EACH = 30
REPEATS = 3
ORDINARY = (PlanStatus.OPTIMAL, PlanStatus.FEASIBLE)


def closed_loop(config):
    with open_loop(config, initial_cells(config)) as loop:
        return [sample.decision for sample in run(loop, wltc(config))]


def outcomes(decisions):
    return Counter((decision.plan.engine, decision.plan.status.value) for decision in decisions)


def cpu_ms(problem):
    """The least of its repeats, so that other work on the machine counts for little."""
    spent_s = []
    for _ in range(REPEATS):
        started_s = time.thread_time()
        make_plan(problem)
        spent_s.append(time.thread_time() - started_s)
    return 1e3 * min(spent_s)


def percentiles(name, spent_ms):
    return "{:24} p50 {:.3f}  p95 {:.3f}  max {:.3f} ms".format(name, *np.percentile(spent_ms, [50, 95, 100]))


def with_effort(problem, times):
    effort = times * problem.control.search_effort
    return replace(problem, control=problem.control.model_copy(update={"search_effort": effort}))


def timed_wltc(show, cells, horizon):
    decisions = closed_loop(override(with_cells(SEARCH, cells), {"control.horizon": horizon}))
    spent_ms = [cpu_ms(decision.problem) for decision in decisions]
    show(f"{percentiles(f'{cells} cells, horizon {horizon}', spent_ms)}  {dict(outcomes(decisions))}")
    return decisions


@pytest.mark.parametrize("cells", [20, 96, 200])
def test_the_search_certifies_every_wltc_step(show, cells):
    assert outcomes(timed_wltc(show, cells, 10)) == {("search", "optimal"): 1800}


def test_only_its_allowance_keeps_the_search_from_a_certificate_at_a_horizon_of_100(show):
    left = [each for each in timed_wltc(show, 20, 100) if each.plan.status is not PlanStatus.OPTIMAL]
    assert len(left) <= 2
    for decision in left:
        plan = make_plan(with_effort(decision.problem, 2)).plan
        assert plan.status is PlanStatus.OPTIMAL
        assert decision.plan.objective <= 1.0001 * plan.objective


def best_known(problem, plan, gurobi):
    """Unless the plan is certified, the least cost that either engine finds with twenty times the effort."""
    if plan.status is PlanStatus.OPTIMAL:
        return plan.objective
    patient = with_effort(problem, 20)
    plans = [plan, make_plan(patient).plan, make_plan(patient, gurobi).plan]
    return min((each.objective for each in plans if each.status in ORDINARY), default=None)


def test_hard_states_are_certified_well_within_the_deadline(show):
    states = [(state.kind, problem_for(state)) for seed in SEEDS for state in hard_states(SEARCH, EACH, seed)]
    kinds, problems = np.array([kind for kind, _ in states]), [problem for _, problem in states]
    plans, spent_ms = [make_plan(problem).plan for problem in problems], np.array([*map(cpu_ms, problems)])
    with Supervisor(timeout_s=60.0) as gurobi:
        assert gurobi.wait_ready(), gurobi.unusable
        known = [best_known(problem, plan, gurobi) for problem, plan in zip(problems, plans, strict=True)]

    lines = []
    for kind in KINDS:
        members = np.flatnonzero(kinds == kind)
        statuses = Counter(plans[index].status.value for index in members)
        binding = sum(limits_bind(problems[index]) for index in members)
        lines.append(f"{percentiles(kind, spent_ms[members])}  limits bind in {binding}; {dict(statuses)}")
    solvable = [(plan, cost) for plan, cost in zip(plans, known, strict=True) if cost is not None]
    certified = sum(plan.status is PlanStatus.OPTIMAL for plan, _ in solvable)
    share = spent_ms.max() / (1e3 * SEARCH.control.deadline_s)
    show(
        *lines,
        f"{certified} of {len(solvable)} plans certified; the slowest takes {share:.0%} of the deadline",
    )
    assert certified >= 0.98 * len(solvable)
    assert all(plan.status in ORDINARY and plan.objective <= 1.005 * cost for plan, cost in solvable)
    assert share < 0.2


@pytest.mark.parametrize("settings", [SEARCH, FROM_INIT], ids=["paper", "init"])
@pytest.mark.parametrize(("cells", "horizon"), [(96, 10), (20, 30)])
def test_larger_hard_states_are_nearly_optimal_within_half_the_deadline(show, settings, cells, horizon):
    config = override(with_cells(settings, cells), {"control.horizon": horizon})
    statuses, dear, slowest_s = Counter(), [], 0.0
    for problem in map(problem_for, hard_states(config, LARGER_EACH)):
        started_s = time.thread_time()
        plan = make_plan(problem).plan
        slowest_s = max(slowest_s, time.thread_time() - started_s)
        statuses[plan.status.value] += 1
        best = plan if plan.status is PlanStatus.OPTIMAL else make_plan(with_effort(problem, 4)).plan
        if best.status in ORDINARY:
            dear.append(plan.objective / best.objective - 1 if plan.status in ORDINARY else np.inf)
    share, over = slowest_s / config.control.deadline_s, [each for each in dear if each > 0.01]
    show(f"{cells} cells, horizon {horizon}: {dict(statuses)}; too dear by {over}; slowest {share:.0%}")
    assert not over
    assert share < 0.5


def test_gurobi_decides_every_wltc_step_at_96_cells():
    config = override(with_cells(SEARCH, 96), {"control.engine": "gurobi"})
    assert outcomes(closed_loop(config)) == {("gurobi", "optimal"): 1800}
