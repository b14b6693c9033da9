"""What a search leaves when its work runs out."""

from dataclasses import replace

import pytest

from controller.control.planner import make_plan
from controller.mpc.plan import PlanStatus
from hil.bench.hard import hard_states
from hil.bench.staging import problem_for
from hil.config import load_sim_config


def test_it_finds_a_plan_two_exchanges_away_that_needs_other_curtailment():
    problem = problem_for(list(hard_states(load_sim_config(), 19, seed=4))[91])
    patient = replace(problem, control=problem.control.model_copy(update={"search_effort": 100}))
    plan, best = make_plan(problem).plan, make_plan(patient).plan
    assert plan.status in (PlanStatus.FEASIBLE, PlanStatus.OPTIMAL)
    assert best.status is PlanStatus.OPTIMAL
    assert plan.objective == pytest.approx(best.objective, rel=1e-4)
