"""Both engines against trying every plan of a small pack, on the paper's equations written out apart."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.control.planner import make_plan
from controller.mpc.plan import PlanStatus
from tests.engines.cases import LATE_LIMITS, binding_late, changed, random_case

GAP = 1e-4


def judged(case, gurobi):
    """Both engines' plans and the least cost known, once each plan and each bound has been verified."""
    (by_search, _), (by_gurobi, proposal) = make_plan(case.problem), make_plan(case.problem, gurobi)
    plans = [plan for plan in (by_search, by_gurobi) if plan.bound is not None]
    least = case.paper.enumerate(case.order) if case.config.pack.cells < 10 else math.inf
    assert len(plans) == 2 or least == math.inf
    for plan in plans:
        objective, broken, _ = case.paper.judge(plan.engaged, plan.current_a)
        assert not broken
        assert plan.objective == pytest.approx(objective, rel=1e-8)
        least = min(least, objective)
    for plan in plans:
        assert plan.bound <= least + 1e-9
        assert plan.status is PlanStatus.FEASIBLE or plan.objective <= least * (1 + GAP) + 1e-8
    if proposal and plans:
        assert proposal["bound"] <= least * (1 + 1e-6), "the MICP must admit every exact plan"
    return by_search, by_gurobi, least


@settings(max_examples=80)
@given(seed=st.integers(0, 2**32), cells=st.integers(2, 6), stages=st.integers(1, 4))
def test_small_packs_are_solved_to_optimality(gurobi, seed, cells, stages):
    by_search, by_gurobi, least = judged(random_case(np.random.default_rng(seed), cells, stages), gurobi)
    if least < math.inf:
        assert by_search.status is by_gurobi.status is PlanStatus.OPTIMAL


@pytest.mark.parametrize("limit", LATE_LIMITS)
def test_a_limit_that_binds_late_is_planned_for(gurobi, limit):
    seen = Counter()
    for seed in range(100):
        rng = np.random.default_rng(seed)
        case = binding_late(rng, random_case(rng, rng.integers(3, 7), rng.integers(2, 5)), limit)
        if case is None:
            continue
        *plans, least = judged(case, gurobi)
        if least == math.inf:
            seen["infeasible"] += 1
            continue
        assert all(plan.status is PlanStatus.OPTIMAL for plan in plans)
        seen["curtails"] += plans[0].slack_a[:-1].max() > 1e-5
        seen["myopia fails"] += case.paper.enumerate(case.order, shares=(0.0,), width=1) > least * (
            1 + 10 * GAP
        )
    assert seen["myopia fails"] >= 5
    assert seen["infeasible"]
    assert seen["curtails"]


def test_earlier_stages_can_lift_a_pack_voltage_that_is_just_missed(gurobi):
    lifted = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        case = random_case(rng, 6, 3)
        case = replace(case, power_w=np.array([120.0, 120.0, rng.choice([-1.0, 0.0, 2.0])]))
        plan, _ = make_plan(case.problem)
        if plan.bound is None:
            continue
        before = case.paper.judge(plan.engaged, plan.current_a)[2][1]
        last_v = case.paper.rest(before)[0] @ plan.engaged[2]
        pack_voltage_v = (last_v + 10 ** rng.uniform(-4, -2), case.config.limits.pack_voltage_v[1])
        case = replace(case, config=changed(case.config, limits={"pack_voltage_v": pack_voltage_v}))
        by_search, *_ = judged(case, gurobi)
        assert by_search.status is PlanStatus.OPTIMAL
        lifted += by_search.objective < case.paper.enumerate(case.order, shares=(0.0,), width=1) * (1 - GAP)
    assert lifted >= 5


@pytest.mark.parametrize("limit", LATE_LIMITS)
def test_the_engines_bound_each_other_on_the_study_pack(gurobi, limit):
    statuses = Counter()
    for seed in range(12):
        rng = np.random.default_rng(seed)
        if case := binding_late(rng, random_case(rng, 20, 10, one_way=True), limit):
            statuses.update(plan.status for plan in judged(case, gurobi)[:2])
    assert statuses[PlanStatus.OPTIMAL] >= 6
    assert not statuses[PlanStatus.FEASIBLE]


def test_a_search_cut_short_keeps_its_bound_and_still_gives_a_plan():
    statuses = Counter()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        if case := binding_late(rng, random_case(rng, 6, 4, one_way=True), "temperature"):
            plan, _ = make_plan(
                replace(case, config=changed(case.config, control={"deadline_fraction": 1e-4})).problem
            )
            statuses[plan.status] += 1
            assert plan.bound is None or plan.bound <= case.paper.enumerate(case.order) + 1e-9
    assert statuses[PlanStatus.FEASIBLE]
    assert not statuses[PlanStatus.SAFE]
