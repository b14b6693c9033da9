"""`control.objective = "energy"`, as `packrank init` writes it."""

import numpy as np
import pytest

from firmware_bridge.config.loader import override
from hil.config import with_cells
from hil.inputs.cells import draw_cells
from hil.inputs.demand import wltc
from hil.sim import Metrics, open_loop, run
from hil.study.policies import FixedString
from tests.needs import SHARED, needs_shared
from tests.real_packs.driving import FROM_INIT
from tests.real_packs.duties import aged, driven, household, totals, tutorial

BY_THE_RULES = {
    aged: (1350, 122.113, 9.7286),
    tutorial: (610, 3441.19, 293.235),
    household: (585_942, 2_454_085, 90_313),
}
"""Transitions, Wh out and Wh lost on 5401547, where rules chose the string, as `duties.py` printed them."""
YEAR = pytest.param(household, marks=[pytest.mark.full, needs_shared("field/household-year.csv")])


def on_wltc(config, seed, policy=None):
    metrics = Metrics(config)
    with open_loop(config, draw_cells(config, seed), policy=policy) as loop:
        for sample in run(loop, wltc(config)):
            metrics.add(sample)
    return metrics.summary()


def test_a_young_pack_loses_little_more_than_a_fixed_string_and_hardly_switches(request):
    seeds = range(20 if request.config.getoption("full") else 1)
    runs = [on_wltc(FROM_INIT, seed) for seed in seeds]
    fixed_wh = on_wltc(FROM_INIT, 0, FixedString(FROM_INIT)).energy.cell_loss_wh
    fewest_wh = on_wltc(override(FROM_INIT, {"control.objective": "paper"}), 0).energy.cell_loss_wh
    above = max(run.energy.cell_loss_wh for run in runs) / fixed_wh - 1
    moves, apart_pp = max(run.transitions.mean for run in runs), max(run.soc_std_pp.mean for run in runs)
    print(f"\n>> at worst: losses {above:+.1%}, {moves:.3f} transitions a step, SOC std {apart_pp:.3f} pp")
    print(f">> with the fewest cells: losses {fewest_wh / fixed_wh - 1:+.1%}")
    assert above <= 0.10
    assert moves <= 0.05
    assert not any(run.limits_broken or run.faults or run.shortfall_wh > 0.01 for run in runs)


def test_a_long_string_runs_near_its_full_voltage():
    config = with_cells(FROM_INIT, 108)
    with open_loop(config, draw_cells(config, 0)) as loop:
        engaged = [sample.operation.engaged.sum() for sample in run(loop, wltc(config), steps=300)]
    assert np.mean(engaged) == pytest.approx(106, abs=2)


def shown(duty, changes=None):
    result = totals(duty, SHARED, changes)
    print(f"\n>> {duty.__name__} {changes or ''}: {result}")
    assert not result["limits_broken"]
    return result


@pytest.mark.parametrize("duty", [aged, tutorial, YEAR])
def test_a_quarter_of_the_rules_transitions_give_the_same_energy(duty):
    result, (transitions, out_wh, loss_wh) = shown(duty), BY_THE_RULES[duty]
    assert result["transitions"] <= transitions / 4
    assert result["out_wh"] >= 0.998 * out_wh
    assert result["loss_wh"] <= 1.02 * loss_wh
    assert result["certified"] >= 0.995
    assert not result["faults"]


def test_the_price_of_a_transition_sets_how_many_there_are():
    prices_j = FROM_INIT.control.switch_j * np.array([0.1, 1, 10])
    cheap, usual, dear = (shown(aged, {"control.prices.switch_j": each})["transitions"] for each in prices_j)
    assert cheap / 2 > usual > 2 * dear


@pytest.mark.full
def test_the_horizon_saves_transitions_in_a_narrow_window_and_none_under_a_steady_load():
    narrow = {"limits.pack_voltage_v": [52.0, 62.0]}
    blind, seeing = (shown(driven, narrow | {"control.horizon": each})["transitions"] for each in (1, 10))
    assert seeing < 0.8 * blind
    blind, seeing = (shown(aged, {"control.horizon": each})["transitions"] for each in (1, 10))
    assert seeing == pytest.approx(blind, rel=0.1)


@pytest.mark.full
@pytest.mark.parametrize("changes", [{"control.ranking.min_dwell_s": 60.0}, {"control.objective": "paper"}])
def test_other_settings_empty_the_pack_too(changes):
    assert shown(aged, changes)["out_wh"] > 0.95 * BY_THE_RULES[aged][1]
