"""Each engine from ranking to checked plan, against the paper's model on SCIP, on WLTC states."""

import statistics

import pytest

from controller.control.planner import make_plan
from controller.control.step import Controller
from controller.engines.supervisor import open_solver
from controller.mpc.plan import PlanStatus
from firmware_bridge.config.loader import override
from hil.config import load_sim_config
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.reference import solve_reference
from hil.sim import ClosedLoop, run

EVERY = 60
REPEATS = 20
PATIENCE_S = 60.0
LEAST_RATIO = {"search": 10_000, "gurobi": 100}


@pytest.fixture(scope="module")
def problems():
    config = load_sim_config()
    with ClosedLoop(config, initial_cells(config), Controller(config)) as loop:
        return [sample.decision.problem for sample in run(loop, wltc(config))][EVERY // 2 :: EVERY]


@pytest.fixture(scope="module")
def printed_s(problems):
    """SCIP with default settings and no start. Its CPU time leaves out model building and other load."""
    solves = [solve_reference(problem, "prefix", PATIENCE_S) for problem in problems]
    for problem, solved in zip(problems, solves, strict=True):
        assert solved.objective == pytest.approx(make_plan(problem).plan.objective, rel=2e-4)
    return statistics.median(solved.cpu_s for solved in solves)


@pytest.fixture(scope="module")
def tightened_s(problems):
    """The same, started from the search's plan and with the ranges that this plan proves."""
    solves = [solve_reference(each, "prefix", PATIENCE_S, start=make_plan(each).plan) for each in problems]
    return statistics.median(solved.cpu_s for solved in solves)


@pytest.mark.parametrize("engine", LEAST_RATIO)
def test_planning_is_far_faster_than_the_printed_model(
    benchmark, capsys, problems, printed_s, tightened_s, engine
):
    waiting, plans = iter(problems * REPEATS), []

    def next_problem():
        return (next(waiting),), {}

    with open_solver(override(load_sim_config(), {"control.engine": engine}), PATIENCE_S) as solver:
        benchmark.pedantic(
            lambda problem: plans.append(make_plan(problem, solver).plan),
            setup=next_problem,
            rounds=len(problems) * REPEATS,
        )

    step_s = benchmark.stats["median"]
    ratio = printed_s / step_s
    with capsys.disabled():
        print(
            f"\n{engine}: {1e3 * step_s:.3f} ms a step; printed model on SCIP: {1e3 * printed_s:,.0f} ms;"
            f" {ratio:,.0f} times faster at the median (at least {LEAST_RATIO[engine]:,} required);"
            f" tightened model: {1e3 * tightened_s:,.0f} ms, {tightened_s / step_s:,.0f} times"
        )
    assert {(plan.engine, plan.status) for plan in plans} == {(engine, PlanStatus.OPTIMAL)}
    assert ratio >= LEAST_RATIO[engine]
