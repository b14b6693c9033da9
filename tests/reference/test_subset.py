"""Full subset selection and its tightened ranges, against enumeration and against the model as printed."""

import math
from dataclasses import replace

import numpy as np
import pytest

from controller.control.planner import make_plan
from controller.mpc.plan import Limit, PlanStatus
from hil.reference import solve_reference
from hil.reference.data import ModelData
from hil.reference.ranges import tightened_ranges
from tests.reference.packs import every_schedule, problem_of, random_problem

PATIENCE_S = 120.0


def twenty_cells():
    rng = np.random.default_rng(1)
    return problem_of(rng.normal(0.8, 0.001, 20), np.linspace(20, 110, 10), rng.normal(0.98, 0.01, 20))


@pytest.mark.parametrize("seed", range(8))
def test_printed_and_tightened_models_find_the_cheapest_of_all_patterns(seed):
    problem = random_problem(seed)
    cheapest = min(outcome.objective() for outcome in every_schedule(problem))
    for start in (None, make_plan(problem).plan):
        solved = solve_reference(problem, "subset", PATIENCE_S, start=start)
        assert solved.certified
        assert solved.plan.objective == pytest.approx(cheapest, rel=1e-4)
        assert solved.bound <= cheapest * (1 + 1e-5)


@pytest.mark.parametrize("seed", range(8, 16))
@pytest.mark.parametrize("extra_cost", [0.1, math.inf])
def test_tightened_ranges_hold_every_plan_within_the_cutoff(seed, extra_cost):
    problem = random_problem(seed)
    outcomes = list(every_schedule(problem))
    cutoff = min(outcome.objective() for outcome in outcomes) + extra_cost
    ranges = tightened_ranges(ModelData(problem), cutoff, prefixes_only=False)

    def within(values, limits, slack=0.0):
        return np.all((limits[0] - slack <= values) & (values <= limits[1] + slack))

    for outcome in (outcome for outcome in outcomes if outcome.objective() <= cutoff):
        plan, (soc, rc_a, _) = outcome.as_plan(PlanStatus.FEASIBLE, "test", Limit.NONE), outcome.states()
        amps, model = np.abs(plan.current_a), problem.model
        assert within(plan.engaged.sum(axis=1), ranges.count)
        # The ranges are for the printed model, whose reciprocal is up to 0.15 % high on so wide a range.
        assert within(amps, ranges.amps, 1.5e-3 * amps)
        assert within(plan.power_w / plan.current_a, ranges.pack_voltage_v, 1e-3)
        cell_v = (
            model.rest_voltage(soc[:-1], rc_a[:-1]) - model.r0_ohm * plan.engaged * plan.current_a[:, None]
        )
        assert within(cell_v, np.where(plan.engaged, ranges.engaged_v, ranges.bypassed_v), 1e-4)
        assert within(soc[1:], ranges.soc)


@pytest.mark.parametrize("seed", range(16, 20))
def test_the_tightened_prefix_model_keeps_its_optimum(seed):
    problem = random_problem(seed, cells=6, stages=3)
    printed = solve_reference(problem, "prefix", PATIENCE_S)
    tightened = solve_reference(problem, "prefix", PATIENCE_S, start=make_plan(problem).plan)
    assert tightened.objective == pytest.approx(printed.objective, rel=1e-4)


def test_a_temperature_limit_that_can_bind_stays_in_the_tightened_model():
    # A stage warms an engaged cell by 0.0064 K, so the two healthiest cannot serve both.
    soh, limits = [1.0, 0.99, 0.9, 0.89], {"pack_voltage_v": [6.0, 14.4]}
    cool = problem_of([0.6] * 4, [32, 32], soh, **limits)
    warm = problem_of([0.6] * 4, [32, 32], soh, **limits, temperature_c=[11, 25.009])
    plans = [solve_reference(p, "subset", PATIENCE_S, start=make_plan(p).plan).plan for p in (cool, warm)]
    assert [plan.engaged.sum(axis=0).tolist() for plan in plans] == [[2, 2, 0, 0], [1, 1, 1, 1]]


def test_twenty_cells_are_certified_and_cost_less_than_the_prefix():
    problem = twenty_cells()
    prefix = make_plan(problem).plan
    solved = solve_reference(problem, "subset", PATIENCE_S, start=prefix)
    assert solved.certified
    assert 0.99 * prefix.objective < solved.plan.objective < 0.9995 * prefix.objective


def test_a_solve_that_runs_out_of_time_is_not_certified():
    problem = twenty_cells()
    assert not solve_reference(problem, "subset", 1e-3, start=make_plan(problem).plan).certified


def test_a_relaxed_start_is_no_cutoff():
    problem = random_problem(0)
    prefix = make_plan(problem).plan
    cheap = replace(prefix, status=PlanStatus.RELAXED, costs=prefix.costs._replace(soh=0.0))
    assert solve_reference(problem, "subset", PATIENCE_S, start=cheap).certified
