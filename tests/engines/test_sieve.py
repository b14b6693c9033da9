"""The sieve never drops a plan that keeps the limits. Wrong, it would certify plans that are too dear."""

from dataclasses import replace

import numpy as np
import pytest

from controller.control.planner import make_plan, ranked
from tests.engines.cases import STUDY, changed, even_case

CELLS = 20


def on_the_floor(case, counts, curtailed):
    """A plan's cost, and the case with its lowest pack voltage raised to what that plan ends at."""
    paper, engaged, currents_a = case.paper, [np.arange(CELLS) < count for count in counts], []
    rows = paper.start()
    for on, power_w in zip(engaged, case.power_w, strict=True):
        current_a = np.sign(power_w) * paper.largest_current(rows, on, power_w) * (1 - curtailed)
        end_v = paper.rest(rows)[0] @ on - (paper.r0 * on + STUDY.pack.switch_ohm).sum() * current_a[0]
        rows, currents_a = paper.step(rows, on, current_a, power_w)[0], [*currents_a, current_a[0]]
    window_v = (end_v - 1e-9, case.config.limits.pack_voltage_v[1])
    case = replace(case, config=changed(case.config, limits={"pack_voltage_v": window_v}))
    cost, broken, _ = case.paper.judge(engaged, currents_a)
    assert not broken
    return cost, case


@pytest.mark.parametrize("curtailed", [0.0, 0.005])
@pytest.mark.parametrize("last_w", [-100.0, 0.0, 10.0])
@pytest.mark.parametrize("earlier_w", [-180.0, 0.0, 100.0])
@pytest.mark.parametrize("rc_current_a", [-2.0, 0.0, 3.0])
@pytest.mark.parametrize("r1_ohm", [1e-6, 0.03])
def test_a_string_that_only_just_holds_the_pack_voltage_is_kept(
    r1_ohm, rc_current_a, earlier_w, last_w, curtailed
):
    config = changed(STUDY, cell={"r1_ohm": r1_ohm}, limits={"pack_voltage_v": (30.0, 80.0)})
    case = even_case([earlier_w] * 3 + [last_w], config, soc=0.09, rc_current_a=rc_current_a)
    counts = [19, 20, 19, 14]
    cost, case = on_the_floor(case, counts, curtailed)
    left = ranked(case.problem).sieved(cost)
    assert all(count in among for count, among in zip(counts, left, strict=True))
    assert 12 not in left[-1]


def test_few_counts_are_left_on_an_easy_step():
    problem = even_case([100.0] * 10).problem
    plan = make_plan(problem).plan
    left = ranked(problem).sieved(plan.objective)
    assert all(on.sum() in among and len(among) <= 2 for on, among in zip(plan.engaged, left, strict=True))
