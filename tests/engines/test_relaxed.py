"""Plans for packs that the paper's problem gives up on."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.control.planner import make_plan, relaxed_plan
from controller.mpc.plan import Limit, PlanStatus
from tests.engines.cases import STUDY, changed, even_case, random_case

PHYSICAL = ("soc", "temperature", "cell voltage", "pack voltage", "current")


def first_stage(case):
    plan, _ = make_plan(case.problem)
    assert plan.status is PlanStatus.RELAXED
    return plan.engaged[0], plan.power_w[0], plan.limited_by


def but(usual, **cells):
    values = np.full(20, usual)
    values[[int(name[1:]) for name in cells]] = list(cells.values())
    return values


def test_a_full_cell_is_left_out_of_a_charge():
    engaged, power_w, limited_by = first_stage(even_case([-100.0], soc=but(0.9, c0=1.0)))
    assert not engaged[0]
    assert (power_w, limited_by) == (pytest.approx(-100.0), Limit.NONE)


def test_a_cell_below_the_floor_is_charged_but_not_discharged():
    assert first_stage(even_case([-100.0], soc=but(0.07, c4=0.04)))[0][4]
    assert not first_stage(even_case([100.0], soc=but(0.07, c4=0.04)))[0][4]


@pytest.mark.parametrize("request_w", [100.0, -100.0])
def test_a_cold_cell_carries_no_current_either_way(request_w):
    engaged, power_w, _ = first_stage(even_case([request_w], temperature_c=but(20.0, c0=5.0)))
    assert not engaged[0]
    assert power_w == pytest.approx(request_w)


@pytest.mark.parametrize(
    ("request_w", "values", "limit"),
    [
        (100.0, {"soc": 0.05}, Limit.SOC),
        (100.0, {"temperature_c": 46.0}, Limit.TEMPERATURE),
        (-100.0, {"soc": 0.9999, "rc_current_a": -0.2}, Limit.CELL_VOLTAGE),
    ],
)
def test_a_pack_with_nothing_to_give_stays_connected_and_says_why(request_w, values, limit):
    engaged, power_w, limited_by = first_stage(even_case([request_w], **values))
    assert engaged.sum() >= 13
    assert (power_w, limited_by) == (0.0, limit)


def test_a_sagging_pack_is_limited_by_its_voltage():
    _, power_w, limited_by = first_stage(even_case([1000.0], soc=0.06, rc_current_a=20.0))
    rest_v = 20 * (3.0875 - 0.03 * 20)
    assert (power_w, limited_by) == (pytest.approx(44.8 * (rest_v - 44.8) / 0.36), Limit.PACK_VOLTAGE)


@pytest.mark.parametrize("cells", [0, 1, 13])
def test_too_few_cells_for_the_pack_voltage_give_the_safe_state(cells):
    plan, _ = make_plan(even_case([10.0] * 3).problem.take(np.arange(cells)))
    assert (plan.status, plan.engine) == (PlanStatus.SAFE, "none")
    assert plan.engaged.shape == (3, 20)
    assert not plan.engaged.any()
    assert not plan.current_a.any()


def test_switch_losses_may_not_overheat_a_bypassed_cell():
    config = changed(STUDY, pack={"ambient_c": 43.9, "switch_ohm": 0.01})
    case = even_case([900.0], config, temperature_c=but(30.0, c0=44.0))
    engaged, power_w, limited_by = first_stage(case)
    assert not engaged[0]
    assert 0 < power_w < 400
    assert limited_by is Limit.TEMPERATURE


@settings(max_examples=150)
@given(seed=st.integers(0, 2**32), cells=st.integers(2, 6), request=st.floats(-14, 70))
def test_no_subset_of_cells_could_deliver_more(seed, cells, request):
    rng = np.random.default_rng(seed)
    case = random_case(rng, cells, 1)
    state = replace(
        case.state,
        soc=rng.choice([0.05, 0.0502, 0.051, 0.5, 0.996], cells),
        temperature_c=rng.choice([25.0, 43.99], cells),
        rc_current_a=rng.uniform(-1, 3, cells),
    )
    limits = {"pack_voltage_v": (case.config.limits.pack_voltage_v[0], 3.6 * cells)}
    config = changed(case.config, limits=limits, pack={"ambient_c": 42.0}, control={"period_s": 1.0})
    case = replace(case, config=config, state=state, power_w=np.array([request * cells]))
    paper, request_w, possible_w = case.paper, case.power_w[0], []
    for on in map(np.array, list(itertools.product([False, True], repeat=cells))[1:]):
        current_a = np.sign(request_w) * paper.largest_current(paper.start(), on, request_w)
        _, keeps, power_w = paper.step(paper.start(), on, current_a, request_w)
        possible_w += [abs(power_w[0])] * all(keeps[limit][0] for limit in PHYSICAL)

    plan = relaxed_plan(case.problem)
    assert (plan.status is PlanStatus.SAFE) == (not possible_w)
    if possible_w:
        assert not paper.judge(plan.engaged, plan.current_a)[1] & set(PHYSICAL)
        assert abs(plan.power_w[0]) == pytest.approx(max(possible_w), rel=1e-6, abs=1e-5)


@pytest.mark.filterwarnings("ignore:divide by zero")  # the slack of a stage with no string
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32), cells=st.integers(2, 12))
def test_every_stage_keeps_the_physical_limits(seed, cells):
    rng = np.random.default_rng(seed)
    case = random_case(rng, cells, 12)
    case = replace(case, config=changed(case.config, limits={"temperature_c": (11.0, 25.6)}))
    plan, paper = relaxed_plan(case.problem), case.paper
    rows = paper.start()
    for on, current_a, power_w in zip(plan.engaged, plan.current_a, case.power_w, strict=True):
        idle, _, _ = paper.step(rows, on, np.zeros(1), power_w)
        after, keeps, _ = paper.step(rows, on, np.array([current_a]), power_w)
        assert not on.any() or all(keeps[limit] for limit in PHYSICAL if limit != "temperature")
        assert (
            after.temperature <= np.maximum(np.maximum(idle.temperature, rows.temperature), 25.6) + 1e-9
        ).all()
        rows = after


def test_the_counts_of_a_problem_are_kept_or_there_is_no_plan():
    def count(counts, **values):
        plan, _ = make_plan(replace(even_case([100.0], **values).problem, counts=counts))
        return plan.status.value, plan.engaged[0].sum()

    assert count((17, 18)) == ("optimal", 17)
    assert count((17, 18), soc=but(0.9, c0=0.5)) == ("relaxed", 18)
    assert count((17, 17), soc=but(0.9, c0=0.5)) == ("relaxed", 17)
    assert count((5, 10)) == count((18, 17)) == ("safe", 0)
