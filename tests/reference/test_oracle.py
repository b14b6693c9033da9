"""The engines against the paper's own model, with which they share no formulation."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from controller.control.planner import make_plan
from controller.control.problem_file import read_problems
from controller.engines.supervisor import open_solver
from controller.mpc.plan import PlanStatus
from hil.reference import solve_reference
from tests.reference.packs import STUDY, problem_of

DATA = Path(__file__).parents[1] / "data"
PATIENCE_S = 120.0

SOC = [0.60, 0.62, 0.59, 0.61, 0.605, 0.615]
SOH = [0.99, 0.90, 0.97, 0.94, 1.00, 0.86]
SMALL = {
    "discharge": problem_of(SOC, [20, 90, 150], SOH, rc_current_a=[0, 1, 2, 3, 2, 1]),
    "charge": problem_of(SOC, [-10, -45, -55], SOH),
    "sign changes": problem_of(SOC, [60, -50, 0, 120], SOH),
    "charge first, then discharge": problem_of(SOC, [-30, 80, -30], SOH),
    "no request": problem_of(SOC, [0, 0], SOH),
}


@pytest.fixture(scope="module")
def gurobi():
    with open_solver(STUDY, PATIENCE_S) as solver:
        yield solver


def assert_both_engines_agree(problem, gurobi):
    oracle = solve_reference(problem, "prefix", PATIENCE_S)
    assert oracle.certified
    assert oracle.plan.objective == pytest.approx(oracle.objective, rel=1e-4)
    for engine, solver in (("search", None), ("gurobi", gurobi)):
        plan = make_plan(problem, solver).plan
        assert (plan.engine, plan.status) == (engine, PlanStatus.OPTIMAL)
        assert plan.objective == pytest.approx(oracle.objective, rel=2e-4)
        assert plan.bound <= oracle.plan.objective + 1e-9
    return oracle


@pytest.mark.parametrize("name", SMALL)
def test_small_packs(name, gurobi):
    oracle = assert_both_engines_agree(SMALL[name], gurobi)
    np.testing.assert_allclose(oracle.plan.power_w, SMALL[name].power_w, atol=1e-6)


@pytest.mark.parametrize("name", ["drive 1", "full 1", "reversing 1"])
def test_the_study_pack(name, gurobi):
    path = DATA / "problems.jsonl"
    best_known = {line["name"]: line["best_known"] for line in map(json.loads, path.read_text().splitlines())}
    oracle = assert_both_engines_agree(dict(read_problems(path, STUDY))[name], gurobi)
    assert oracle.objective == pytest.approx(best_known[name], rel=1e-4)


def test_a_little_curtailment_is_cheaper_than_one_more_cell(gurobi):
    # Two cells at 3.3 V and 38 mΩ in all hold 6.4 V up to 5.26 A, which is 33.7 W.
    problem = problem_of([0.52] * 4, [33.75], pack_voltage_v=[6.4, 14.4])
    oracle = solve_reference(problem, "prefix", PATIENCE_S)
    assert oracle.plan.engaged.sum() == 2
    assert oracle.plan.costs.curtailment > 0
    for solver in (None, gurobi):
        assert make_plan(problem, solver).plan.objective == pytest.approx(oracle.plan.objective, rel=1e-4)


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(problem_of([0.60, 0.60, 0.60, 0.70], [10, 10]), id="spread"),
        pytest.param(problem_of([0.0501] * 4, [20, 20]), id="empty"),
        pytest.param(problem_of([0.6] * 4, [150, 150], temperature_c=[11, 25.05]), id="hot"),
        pytest.param(problem_of([0.6] * 4, [10, -60]), id="too much charge, later"),
    ],
)
def test_where_the_printed_model_has_no_solution_the_engines_relax(problem):
    oracle = solve_reference(problem, "prefix", PATIENCE_S)
    assert (oracle.plan, oracle.bound) == (None, math.inf)
    assert make_plan(problem).plan.status is PlanStatus.RELAXED
