import json
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from controller.cli.root import main
from controller.control.planner import make_plan
from controller.mpc.plan import Limit, PlanStatus
from firmware_bridge.config.loader import override
from hil.config import load_sim_config, with_cells
from hil.inputs.cells import at_rest, draw_cells
from hil.sim import ClosedLoop, run
from hil.study.policies import Cyclic, FixedString, FullSubset
from tests.reference.packs import problem_of, random_problem

PACK = override(with_cells(load_sim_config(), 6), {"control.engine": "search", "control.horizon": 3})


def drive(controller, cells, demand_w):
    with ClosedLoop(PACK, cells, controller) as loop:
        samples = list(run(loop, np.array(demand_w, dtype=float)))
    assert not any(sample.violations for sample in samples)
    return samples


def patterns(samples):
    return ["".join(map(str, sample.operation.engaged.astype(int))) for sample in samples]


def powers(samples):
    return [sample.operation.power_w for sample in samples]


def test_the_window_moves_after_each_discharge_step_and_charge_takes_every_cell():
    demand_w = [20, 20, -20, 20, 0, 20, 20]
    samples = drive(Cyclic(PACK), at_rest(PACK, 0.7), demand_w)
    assert patterns(samples) == ["111110", "011111", "111111", "101111", "101111", "110111", "111011"]
    assert powers(samples) == pytest.approx(demand_w, abs=1e-3)


def test_the_window_widens_for_a_request_that_needs_it():
    assert patterns(drive(Cyclic(PACK), at_rest(PACK, 0.7), [20, 290])) == ["111110", "111111"]


def test_a_fixed_string_stops_when_its_weakest_cell_is_empty():
    samples = drive(FixedString(PACK), at_rest(PACK, np.array([0.051, *[0.07] * 5])), [60] * 6)
    assert set(patterns(samples)) == {"111111"}
    # 0.1 % of 3 Ah is 10.8 A s, and 60 W draws 3.3 A.
    assert powers(samples)[:3] == pytest.approx([60] * 3, abs=0.01)
    assert powers(samples)[4:] == pytest.approx([0, 0], abs=0.5)
    assert samples[-1].decision.plan.limited_by is Limit.SOC
    assert samples[-1].shortfall_w == pytest.approx(60, abs=0.5)


def test_a_fixed_string_stops_charging_when_its_fullest_cell_does():
    samples = drive(FixedString(PACK), at_rest(PACK, np.array([0.998, *[0.97] * 5])), [-50] * 12)
    assert powers(samples)[0] == pytest.approx(-50, abs=0.01)
    assert samples[-1].decision.plan.limited_by is Limit.CELL_VOLTAGE
    assert samples[-1].shortfall_w > 25


@pytest.mark.parametrize("policy", [FixedString, Cyclic, FullSubset])
def test_a_string_that_cannot_hold_the_pack_voltage_goes_safe(policy):
    problem = problem_of([0.6] * 6, [10], pack_voltage_v=[21.0, 21.6])
    assert policy(PACK).plan(problem).plan.status is PlanStatus.SAFE
    assert policy(PACK).plan(problem.take(np.arange(0))).plan.status is PlanStatus.SAFE


def test_the_full_subset_leaves_out_the_most_worn_cell_though_it_is_the_fullest():
    cells = at_rest(PACK, np.array([0.8, 0.8, 0.801, 0.8, 0.8, 0.8]), np.array([1, 0.9, 0.89, 1, 1, 1]))
    samples = drive(FullSubset(PACK, "scip", limit_s=60), cells, [20, 40, -20])
    assert patterns(samples) == ["110111"] * 3
    assert {sample.decision.plan.status for sample in samples} == {PlanStatus.OPTIMAL}
    assert not make_plan(samples[0].decision.problem).plan.engaged[0, 1]


def test_a_full_subset_solve_with_no_time_keeps_the_prefix_plan_and_is_not_certified():
    samples = drive(FullSubset(PACK, "scip", limit_s=1e-9), draw_cells(PACK, 0), [20, 40])
    assert {sample.decision.plan.status for sample in samples} == {PlanStatus.FEASIBLE}
    assert powers(samples) == pytest.approx([20, 40], abs=1e-3)


def test_the_full_subset_runs_on_gurobi_where_the_licence_admits_it():
    tiny = override(with_cells(PACK, 4), {"control.horizon": 2})
    assert FullSubset(tiny, limit_s=60).plan(random_problem(3)).plan.engine == "gurobi"


def test_with_neither_solver_simulate_says_what_to_install(monkeypatch):
    for module in ("pyscipopt", "gurobipy"):
        monkeypatch.setitem(sys.modules, module, None)
    outcome = CliRunner().invoke(main, ["simulate", "--policy", "subset"])
    assert outcome.exit_code == 2
    assert "-m pip install 'pyscipopt" in outcome.stderr


@pytest.mark.parametrize(("policy", "engaged_fraction"), [("fixed", 1.0), ("cyclic", 0.7), ("subset", 0.7)])
def test_simulate_runs_each_policy(policy, engaged_fraction):
    outcome = CliRunner().invoke(main, ["simulate", "--policy", policy, "--steps", "2", "--json"])
    summary = json.loads(outcome.stdout)
    assert summary["engaged_fraction"] == engaged_fraction
    assert summary["statuses"].keys() <= {"optimal", "feasible"}
    assert summary["faults"] == {}


def test_a_policy_is_not_recorded_since_replay_could_not_repeat_it(tmp_path):
    outcome = CliRunner().invoke(
        main, ["simulate", "--policy", "fixed", "--record", str(tmp_path / "flight")]
    )
    assert (outcome.exit_code, list(tmp_path.iterdir())) == (2, [])
