"""The pack model against figures worked out by hand from the paper's equations."""

import math
from dataclasses import replace

import numpy as np
import pytest

from controller.mpc.plan import Limit, PlanStatus
from controller.mpc.schedule import Schedule, evaluate
from tests.engines.cases import even_case, random_case

FIRST_14 = np.arange(20) < 14


def as_plan(schedule):
    return schedule.as_plan(PlanStatus.FEASIBLE, "test", Limit.NONE)


def test_voltage_is_ocv_less_the_ohmic_rc_and_switch_drops():
    problem = even_case([0.0], soc=0.5, rc_current_a=2.0).problem
    cell_v = problem.model.cell_voltages(problem.state, FIRST_14, 10.0)
    assert cell_v[[0, 19]] == pytest.approx([3.29935 - 0.17 - 0.06, 3.29935 - 0.06])
    assert problem.model.pack_voltage(cell_v, FIRST_14, 10.0) == pytest.approx(14 * 3.06935 - 0.2)


def test_an_hour_at_one_ampere_takes_one_ampere_hour_from_engaged_cells():
    problem = even_case([0.0], soc=0.9, soh=0.8).problem
    after = problem.model.advance(problem.state, FIRST_14, 1.0, 3600.0)
    assert after.soc[[0, 19]] == pytest.approx([0.9 - 1 / 2.4, 0.9])


def test_a_bypassed_cell_is_warmed_by_its_switch_alone():
    problem = even_case([0.0], rc_current_a=FIRST_14 * 10.0).problem
    after = problem.model.advance(problem.state, FIRST_14, 10.0, 70 / 1.35)
    rise_k = np.array([1.7 + 3.0 + 0.1, 0.1]) / 1.35 * (1 - 1 / math.e)
    assert after.temperature_c[[0, 19]] == pytest.approx(25 + rise_k)


@pytest.mark.parametrize("stages", [1, 2, 7, 120])
def test_the_check_follows_the_model(stages):
    rng = np.random.default_rng(stages)
    problem = random_case(rng, 6, stages).problem
    engaged, current_a = rng.random((stages, 6)) < 0.7, rng.uniform(-3, 18, stages)
    schedule, state = evaluate(problem, engaged, current_a), problem.state
    power_w = as_plan(schedule).power_w
    for stage, (on, amps) in enumerate(zip(engaged, current_a, strict=True)):
        pack_v = problem.model.pack_voltage(problem.model.cell_voltages(state, on, amps), on, amps)
        state = problem.model.advance(state, on, amps, problem.control.period_s)
        expected = np.array([state.soc, state.rc_current_a, state.temperature_c])
        assert power_w[stage] == pytest.approx(pack_v * amps, abs=1e-9)
        assert schedule.states()[:, stage + 1] == pytest.approx(expected, abs=1e-11)


def test_the_three_costs():
    soc = np.array([0.53, 0.55] * 10)
    outcome = evaluate(even_case([90.0], soc=soc, soh=0.9).problem, FIRST_14[None], np.zeros(1))
    assert as_plan(outcome).costs == pytest.approx(
        (10 * 0.7 * 0.8 / 0.9, 4 / 36, 1000 * 90 / (14 * 3.3008) / 18), 1e-5
    )


def test_the_count_floor_follows_voltage_and_power():
    floors = [Schedule(even_case([w]).problem).count_floor() for w in (0, 842.4, 843, -141, -5000)]
    assert floors == [13, 13, 14, 14, 463]


@pytest.mark.parametrize(
    ("request_w", "count", "current_a", "values", "breach"),
    [
        (100, 16, 1.9, {"soc": 0.0501}, ("soc", -1)),
        (0, 14, 0.0, {"temperature_c": 10.0}, ("temperature", -1)),
        (-150, 14, -3.0, {"soc": 0.9995}, ("cell_voltage", 1)),
        (0, 13, 0.0, {}, ("pack_voltage", -1)),
        (1200, 20, 18.1, {}, ("current", 1)),
        (100, 14, -1.0, {}, ("current", -1)),
        (0, 14, 0.0, {"soc": np.linspace(0.6, 0.5, 20)}, ("spread", 1)),
        (100, 14, 2.1, {}, ("curtailment", 1)),
        (100, 14, 2.3, {}, ("curtailment", -1)),
    ],
)
def test_the_check_names_the_broken_constraint(request_w, count, current_a, values, breach):
    engaged = np.arange(20)[None] < count
    constraint, side = breach
    found = evaluate(even_case([request_w], **values).problem, engaged, [current_a]).breaches()
    assert found[constraint] == (0, side, 0)


def test_nan_fails_the_check():
    problem = even_case([0.0]).problem
    assert evaluate(problem, FIRST_14[None], np.zeros(1)).breaches() == {}
    assert evaluate(problem, FIRST_14[None], np.array([np.nan])).breaches()
    unknown = replace(problem, state=replace(problem.state, temperature_c=np.where(FIRST_14, 25.0, np.nan)))
    assert evaluate(unknown, FIRST_14[None], np.zeros(1)).breaches()


@pytest.mark.parametrize("part", ["soc", "soh", "rc_current_a", "temperature_c"])
def test_an_array_of_the_wrong_length_is_refused_before_compiled_code_reads_it(part):
    problem = even_case([0.0]).problem
    with pytest.raises(ValueError, match="19 values where 20"):
        Schedule(replace(problem, state=replace(problem.state, **{part: np.ones(19)})))
