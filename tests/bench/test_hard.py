from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from controller.config import load_config
from controller.control.planner import make_plan
from controller.mpc.plan import PlanStatus
from firmware_bridge.config.loader import override
from hil.bench.hard import KINDS, hard_states
from hil.bench.staging import inputs_for, limits_bind, memory_for, problem_for
from hil.bench.stopwatch import Stopwatch, TimedGateway
from hil.config import with_cells

NMC = Path(__file__).parents[2] / "examples" / "nmc" / "pack.toml"
NARROW = {"limits.soc": [0.3, 0.7], "limits.temperature_c": [15.0, 30.0], "control.margins.soc": 0.01}


def decide(state):
    step = TimedGateway(state.config, None, Stopwatch(), memory_for(state)).step(inputs_for(state))
    assert step.data_problem is None
    return step.decision


def test_the_seed_alone_fixes_the_states(study_config):
    def socs(each, seed):
        return [state.cells.soc.tolist() for state in hard_states(study_config, each, seed)]

    assert socs(1, 0) == socs(2, 0)[: len(KINDS)]
    assert all(a != b for a, b in zip(socs(1, 0), socs(1, 1), strict=True))


def test_states_follow_the_configured_limits(study_config):
    states = {state.kind: state for state in hard_states(override(study_config, NARROW), 1)}
    assert 0.31 < states["near_empty"].cells.soc.min() < 0.33
    assert 0.68 < states["near_full"].cells.soc.max() < 0.69
    assert 29 < states["hot"].cells.temperature_c.max() < 30
    assert states["near_empty"].request_w[0] > 0 > states["near_full"].request_w[0]


@pytest.mark.parametrize("pack", ["study", "nmc"])
def test_limits_bind_in_every_kind_and_plans_exist_beside_them(study_config, pack):
    binding, with_plan = Counter(), 0
    for state in hard_states(study_config if pack == "study" else load_config(NMC), 10):
        problem = problem_for(state)
        binds, status = limits_bind(problem), make_plan(problem).plan.status
        assert status is PlanStatus.RELAXED or state.kind != "infeasible"
        binding[state.kind] += binds
        with_plan += binds and status in (PlanStatus.OPTIMAL, PlanStatus.FEASIBLE)
    assert min(binding[kind] for kind in KINDS) >= 1
    assert binding.total() >= 25
    assert with_plan >= 5


def test_no_limit_binds_in_an_easy_state(study_config):
    state = next(hard_states(study_config, 1))
    state.cells.soc[:] = 0.6
    state.request_w[:] = 100.0
    assert not limits_bind(problem_for(state))


def test_the_problem_is_the_state_as_drawn(study_config):
    state = next(hard_states(study_config, 1))
    problem = problem_for(state)
    np.testing.assert_allclose(problem.state.soc, state.cells.soc, atol=1e-6)
    np.testing.assert_allclose(problem.state.rc_current_a, state.cells.rc_current_a)
    np.testing.assert_allclose(problem.power_w, state.request_w, atol=1e-6)
    assert problem.spread_bound == 0.03


@pytest.mark.parametrize(
    ("cells", "changes"),
    [(2, {"control.horizon": 1}), (4, {"control.period_s": 600.0}), (512, {"control.period_s": 0.05})],
)
def test_any_size_and_period_gives_states_that_the_gateway_believes(study_config, cells, changes):
    for state in hard_states(override(with_cells(study_config, cells), changes), 2):
        assert decide(state) is not None
