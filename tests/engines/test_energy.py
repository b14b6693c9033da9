"""Both engines on the energy objective, against trying every plan of a small pack."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from controller.control.planner import make_plan, ranked
from controller.engines.solver import Task
from controller.mpc.plan import PlanStatus
from controller.mpc.schedule import evaluate
from firmware_bridge.config.loader import override
from hil.config import with_cells
from tests.engines.cases import LATE_LIMITS, STUDY, binding_late, changed, even_case, random_case
from tests.engines.joules import Joules

ENERGY = override(STUDY, {"control.objective": "energy"})


def priced(case, switch_j):
    prices = case.config.control.prices.model_copy(update={"switch_j": switch_j})
    return replace(case, config=changed(case.config, control={"objective": "energy", "prices": prices}))


def judged(case, was_engaged, gurobi):
    """The best counts, or None, once both engines have found their cost and neither has a bound above it."""
    problem = replace(case.problem, was_engaged=was_engaged)
    joules = Joules(case.paper, problem.prices, was_engaged)
    least, counts = joules.enumerate(ranked(problem).order()[0])
    for plan, proposal in make_plan(problem), make_plan(problem, gurobi):
        if least == math.inf:
            assert plan.bound is None
            continue
        assert plan.status is PlanStatus.OPTIMAL
        assert plan.objective == pytest.approx(joules.cost(plan.engaged, plan.current_a), rel=1e-4)
        assert plan.bound <= least * (1 + 1e-9) + 1e-9
        assert plan.objective <= least * (1 + 1e-4) + 1e-9
        assert not proposal or proposal["bound"] <= least * (1 + 1e-6) + 1e-6
    return counts if least < math.inf else None


def drawn(seed):
    rng = np.random.default_rng(seed)
    cells = rng.integers(3, 7)
    case = priced(random_case(rng, cells, rng.integers(2, 4)), 10 ** rng.uniform(-3, 2))
    if seed % 2:  # a window that the longest strings leave on charge and the shortest on discharge
        count = rng.integers(2, cells)
        window_v = (count * rng.uniform(3.0, 3.25), (count + 1) * rng.uniform(3.3, 3.4))
        case = replace(case, config=changed(case.config, limits={"pack_voltage_v": window_v}))
    return rng, case, rng.random(cells) < 0.7


def test_small_packs_are_solved_to_optimality(gurobi, request):
    seen = Counter()
    for seed in range(1000 if request.config.getoption("full") else 120):
        _, case, was_engaged = drawn(seed)
        counts = judged(case, was_engaged, gurobi)
        seen["no plan" if counts is None else "changes" if len(set(counts)) > 1 else "stays"] += 1
    assert min(seen[each] for each in ("no plan", "changes", "stays")) >= 3


@pytest.mark.parametrize("limit", [each for each in LATE_LIMITS if each != "spread"])
def test_a_limit_that_binds_late_is_planned_for(gurobi, request, limit):
    planned = 0
    for seed in range(600 if request.config.getoption("full") else 40):
        rng, case, _ = drawn(seed)
        none = np.zeros(case.config.pack.cells, bool)
        if tight := binding_late(rng, case, limit):
            planned += judged(tight, none, gurobi) is not None
    assert planned >= 3


def test_the_count_is_held_through_a_dip_only_if_the_horizon_sees_its_end():
    """Cell 1 lags so far that it should sit out, but the peak to come needs every cell."""
    soc = np.r_[0.55, np.full(19, 0.6)]

    def first_count(power_w):
        problem = even_case(power_w, ENERGY, soc=soc).problem
        return make_plan(replace(problem, was_engaged=soc > 0)).plan.engaged[0].sum()

    assert first_count([200.0] * 10) == 19
    assert first_count([200.0] + [1040.0] * 9) == 20


@pytest.mark.parametrize("cells", [20, 200, 512])
def test_the_model_fits_the_trial_licence(cells):
    rng = np.random.default_rng(cells)
    case = even_case(
        cells * rng.uniform(-5, 20, 10), with_cells(ENERGY, cells), soc=rng.normal(0.6, 0.01, cells)
    )
    workspace = ranked(case.problem)
    workspace.search()
    task = workspace.micp()
    assert isinstance(task, Task)
    assert len(task.upper) <= 200


@pytest.mark.parametrize("above_v", [5e-10, 9e-10, 2e-9, 7e-8])
def test_a_floor_within_the_checks_tolerance_of_a_string_gives_no_false_bound(above_v):
    case = even_case([0.0] * 10)
    floor_v = case.paper.rest(case.paper.start())[0, :14].sum() + above_v
    problem = replace(case, config=changed(STUDY, limits={"pack_voltage_v": (floor_v, 72.0)})).problem
    fourteen = evaluate(problem, np.tile(np.arange(20) < 14, (10, 1)), np.zeros(10))
    plan, _ = make_plan(problem)
    assert bool(fourteen.breaches()) == (above_v > 1e-9)
    assert plan.status is PlanStatus.OPTIMAL
    assert plan.bound <= plan.objective == pytest.approx(6.0 if fourteen.breaches() else 5.6)


def test_a_bound_above_the_plan_is_shown_and_certifies_nothing():
    workspace = ranked(even_case([100.0] * 3).problem)
    bound, nodes = workspace.search()
    assert workspace.checked_plan("search", bound, nodes).status is PlanStatus.OPTIMAL
    plan = workspace.checked_plan("search", bound + 0.4, nodes)
    assert (plan.status, plan.bound) == (PlanStatus.FEASIBLE, bound + 0.4)
