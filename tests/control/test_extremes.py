"""Whatever a problem file or a BMS may plausibly say, there is a finite plan or the safe state."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.control.planner import make_plan
from controller.engines.gurobi.wire import task_message
from controller.engines.solver import TooLarge
from controller.mpc.plan import PlanStatus
from tests.engines.cases import changed, random_case

EXTREMES = {
    "soc": [-0.1, 0.0, 0.05, 1.0, 1.1],
    "soh": [0.01, 1.5],
    "rc_current_a": [-1e4, -20.0, 100.0, 1e4],
    "temperature_c": [-80.0, 11.0, 44.0, 200.0],
}


class Silent:
    def propose(self, task):
        if isinstance(task, TooLarge):
            return
        assert np.isfinite(task.rows).all()
        assert np.isfinite(task.caps).all()
        task_message(task)


@settings(max_examples=300)
@given(seed=st.integers(0, 2**32))
def test_extreme_states_and_settings_give_a_finite_plan(seed):
    rng = np.random.default_rng(seed)
    plan_for_extremes(rng, rng.choice([2, 5, 20]), rng.choice([1, 3, 10]))


@pytest.mark.parametrize("cells", [2, 9, 129, 512])
@pytest.mark.parametrize("stages", [1, 17, 120])
def test_so_they_do_at_any_size(request, cells, stages):
    for seed in range(40 if request.config.getoption("--full") else 3):
        plan_for_extremes(np.random.default_rng([seed, cells, stages]), cells, stages)


def plan_for_extremes(rng, cells, stages):
    case = random_case(rng, cells, stages).ranked(rng.choice(["weighted", "steady"]))

    def sometimes(usual, extremes):
        odd = rng.random(np.shape(usual)) < rng.choice([0, 0, 0, 0.2, 1])
        return np.where(odd, rng.choice(extremes, np.shape(usual)), usual)[()]

    control = case.config.control
    config = changed(
        case.config,
        pack={"switch_ohm": sometimes(0.001, [0.0, 0.1]), "ambient_c": sometimes(25.0, [-40.0, 80.0])},
        cell={
            "c1_farad": sometimes(2500.0, [1e-3, 1e12]),
            "heat_capacity_j_per_k": sometimes(70.0, [1e-3, 1e9]),
        },
        control={
            "period_s": sometimes(1.0, [0.05, 3600.0]),
            "relative_gap": sometimes(1e-4, [0.0, 1.0]),
            "max_curtailment": sometimes(0.01, [0.0, 0.99]),
            "weights": control.weights.model_copy(
                update={k: sometimes(w, [0.0]) for k, w in control.weights}
            ),
        },
    )
    state = replace(
        case.state, **{key: sometimes(getattr(case.state, key), odd) for key, odd in EXTREMES.items()}
    )
    power_w = sometimes(case.power_w, [-1e8, -1e-9, 0.0, 1e-9, 1e8])
    problem = replace(
        case, config=config, state=state, power_w=power_w, spread_bound=sometimes(0.06, [1e-6, 1.0])
    ).problem

    with warnings.catch_warnings(action="error"):
        plan, _ = make_plan(problem, Silent())
    assert np.isfinite([plan.objective, plan.bound or 0.0, *plan.current_a, *plan.power_w]).all()
    assert 0 <= plan.power_w[0] * np.sign(power_w[0]) <= abs(power_w[0]) * (1 + 1e-6) + 1e-5
    assert plan.engaged[0].any() != (plan.status is PlanStatus.SAFE)
