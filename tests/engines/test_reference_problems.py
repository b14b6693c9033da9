import itertools

import numpy as np
import pytest

from controller.control.planner import make_plan
from controller.mpc.plan import Limit, PlanStatus
from tests.engines.cases import reference_cases

FEASIBLE = reference_cases("problems.jsonl")
INFEASIBLE = reference_cases("problems-infeasible.jsonl")


@pytest.mark.parametrize("name", FEASIBLE)
def test_the_best_known_objective_is_reached_and_certified(name, engine, solver):
    case, best_known = FEASIBLE[name]
    plan, _ = make_plan(case.problem, solver)
    objective, broken, _ = case.paper.judge(plan.engaged, plan.current_a)
    assert (plan.status, plan.engine) == (PlanStatus.OPTIMAL, engine)
    assert not broken
    assert plan.objective == pytest.approx(objective, abs=1e-8)
    assert objective <= best_known + 2e-4
    assert objective * (1 - 1e-4) <= plan.bound <= best_known + 1e-7
    in_rank_order = plan.engaged[:, case.order].astype(int)
    assert (np.diff(in_rank_order) <= 0).all()


def test_a_little_curtailment_is_cheaper_than_one_more_cell(solver):
    case, _ = FEASIBLE["edge 1"]
    plan, _ = make_plan(case.problem, solver)
    assert 0 < plan.slack_a[0] < 0.01
    assert plan.limited_by is Limit.PACK_VOLTAGE
    assert plan.power_w[0] / plan.current_a[0] == pytest.approx(44.8)


def physically_possible_w(case, left_out=2):
    """The most of the first request that any string lacking up to `left_out` cells can give."""
    paper, request_w, best_w = case.paper, case.power_w[0], 0.0
    too_hot = case.state.temperature_c > paper.limits.temperature_c[1]
    paper.limits = paper.limits.model_copy(update={"temperature_c": (-99.0, 99.0)})
    for size in range(left_out + 1):
        for out in itertools.combinations(range(paper.n), size):
            on = ~np.isin(np.arange(paper.n), out) & ~too_hot
            current_a = paper.largest_current(paper.start(), on, request_w)
            best_w = max(best_w, paper.step(paper.start(), on, current_a, request_w)[2][0])
    return best_w


@pytest.mark.parametrize("name", INFEASIBLE)
@pytest.mark.parametrize("kind", ["weighted", "steady"])
def test_an_infeasible_problem_still_gets_the_power_that_is_possible(name, kind, solver):
    case = INFEASIBLE[name][0].ranked(kind)
    plan, _ = make_plan(case.problem, solver)
    paper, start = case.paper, case.state
    after, keeps, power_w = paper.step(paper.start(), plan.engaged[0], plan.current_a[:1], case.power_w[0])
    too_hot = start.temperature_c > 44

    assert (plan.status, plan.bound) == (PlanStatus.RELAXED, None)
    assert all(keeps[limit] for limit in ("soc", "cell voltage", "pack voltage", "current"))
    assert not plan.engaged[0, too_hot].any()
    assert (after.temperature[0] <= np.maximum(start.temperature_c, 44)).all()
    assert power_w[0] == pytest.approx(plan.power_w[0])
    assert case.power_w[0] * (1 + 1e-9) >= power_w[0] >= 0.9999 * physically_possible_w(case)
    assert plan.limited_by is (Limit.CURRENT if name == "overload 1" else Limit.NONE)
    assert plan.shortfall_w(case.power_w[0]) == pytest.approx(case.power_w[0] - power_w[0], abs=1e-6)
