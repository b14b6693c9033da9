"""Packs that are unbalanced, aged, full, hot or short of cells."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from controller.gateway import Exclude
from controller.mpc.plan import Limit, PlanStatus
from firmware_bridge.config.loader import override
from hil.inputs.cells import at_rest, draw_cells
from hil.inputs.demand import wltc
from hil.plant import Defects
from hil.sim import open_loop, run
from hil.sim.loop import requests
from hil.study.policies import FixedString
from tests.real_packs.driving import FROM_INIT, STEADY, WEIGHTED, hold, served, share_of_charge_delivered

AGED_SOH = np.random.default_rng(0).uniform(0.8, 1.0, 20)
WRONG_PLANT = {
    "plant.resistance_error": 0.3,
    "plant.capacity_error": 0.03,
    "plant.voltage_noise_v": 0.002,
    "plant.resistance_activation_k": 3000,
    "plant.r2_ohm": 0.005,
    "plant.delay_steps": 1,
    "plant.converter": "power",
}


def test_a_pack_20_points_apart_serves_wltc_and_keeps_closing_its_spread():
    cells = replace(
        draw_cells(STEADY, 0), soc=np.random.default_rng(0).permutation(np.linspace(0.7, 0.9, 20))
    )
    with open_loop(STEADY, cells) as loop:
        samples = list(run(loop, wltc(STEADY)))
    spread = np.array([np.ptp(sample.after.soc) for sample in samples])
    print(f"\nspread: {100 * spread[0]:.1f} to {100 * spread[-1]:.1f} points")
    assert all(served(sample) and not sample.violations for sample in samples)
    assert (np.diff(spread[::60]) < 0).all()  # minute by minute
    assert spread[-1] < 0.02
    assert samples[0].decision.plan.status is PlanStatus.RELAXED
    assert samples[-1].decision.plan.status is PlanStatus.OPTIMAL


@pytest.mark.parametrize("config", [STEADY, FROM_INIT], ids=["steady", "init"])
def test_an_aged_pack_gives_99_percent_of_its_charge(config):
    share = share_of_charge_delivered(config, at_rest(config, 0.8, AGED_SOH), 300.0)
    print(f"\ndelivered {share:.2%}")
    assert share >= 0.99


def test_a_fixed_string_stops_with_its_weakest_cell():
    share = share_of_charge_delivered(STEADY, at_rest(STEADY, 0.8, AGED_SOH), 300.0, FixedString(STEADY))
    print(f"\ndelivered {share:.2%}")
    assert share == pytest.approx(AGED_SOH.min() / AGED_SOH.mean(), abs=0.002)


def exhausted(sample):
    return abs(sample.operation.power_w) < 2.0


def test_three_full_cycles_break_no_limit(request):
    in_fewer_steps = {"control.period_s": 5.0, "control.horizon": 4}
    config = STEADY if request.config.getoption("full") else override(STEADY, in_fewer_steps)
    with open_loop(config, at_rest(config, 0.8, AGED_SOH)) as loop:
        for _ in range(3):
            assert hold(loop, -150.0, until=exhausted).after.soc.min() > 0.99
            assert hold(loop, 600.0, until=exhausted).after.soc.max() < 0.06


@pytest.mark.parametrize("config", [WEIGHTED, override(FROM_INIT, WRONG_PLANT)], ids=["exact", "wrong model"])
def test_both_ends_are_reached_without_crossing_them(config):
    with open_loop(config, at_rest(config, 0.95, AGED_SOH)) as loop:
        full = hold(loop, -190.0, until=exhausted)
        assert full.after.soc.min() > 0.99
        assert full.decision.plan.limited_by in (Limit.CELL_VOLTAGE, Limit.SOC)
        assert loop.step([200.0]).decision.plan.status is PlanStatus.OPTIMAL
    with open_loop(config, at_rest(config, 0.15, AGED_SOH)) as loop:
        empty = hold(loop, 700.0, until=exhausted)
        assert empty.after.soc.max() < 0.06
        assert empty.decision.plan.limited_by is Limit.SOC
        assert served(loop.step([-100.0]))


def test_the_rest_carry_on_when_two_cells_are_lost():
    demand_w, limit_a = wltc(STEADY), STEADY.limits.current_a[0]
    with open_loop(STEADY, draw_cells(STEADY, 0)) as loop:
        previews = requests(demand_w, STEADY.control.horizon)
        for preview in islice(previews, 900):
            loop.step(preview)
        loop.plant.pack.inject(Defects(faulty_cells=frozenset({3})))
        samples = [loop.step(next(previews), [Exclude(frozenset({11}))]), *map(loop.step, previews)]
    short = [sample for sample in samples if not served(sample)]
    print(f"\n{len(short)} steps of regeneration at the current limit")
    assert not any(sample.violations or sample.operation.engaged[[3, 11]].any() for sample in samples)
    assert short
    for sample in short:
        assert sample.operation.current_a == pytest.approx(limit_a, abs=1e-5)
        assert sample.operation.engaged.sum() == 18
        assert sample.step.status.limited_by == "current"


@pytest.mark.parametrize("config", [STEADY, WEIGHTED], ids=["steady", "weighted"])
def test_a_hot_cell_sits_out_until_it_has_cooled(config):
    cells = draw_cells(config, 0)
    cells.temperature_c[1] = 47.0  # the healthiest, which the weighted ranking puts first
    with open_loop(config, cells) as loop:
        samples = [loop.step([250.0]) for _ in range(150)]
    assert all(served(sample) and not sample.violations for sample in samples)
    used_at_c = [sample.after.temperature_c[1] for sample in samples if sample.operation.engaged[1]]
    assert 0 < len(used_at_c) < len(samples)
    assert max(used_at_c) <= 44.0


def test_no_cell_switches_twice_within_its_dwell_time():
    def shortest_dwell(min_dwell_s):
        config = override(STEADY, {"control.ranking.min_dwell_s": min_dwell_s})
        with open_loop(config, draw_cells(config, 0)) as loop:
            engaged = np.array([sample.operation.engaged for sample in run(loop, wltc(config), steps=300)])
        return min(np.diff(np.flatnonzero(np.diff(cell))).min(initial=999) for cell in engaged.T)

    assert shortest_dwell(0.0) < 8
    assert shortest_dwell(8.0) == 8


@pytest.mark.parametrize("soc", [0.06, 0.5, 0.997])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_published_available_power_can_be_held_over_the_horizon(soc, direction):
    cells = at_rest(STEADY, soc + np.linspace(0, 0.001, 20), AGED_SOH)
    with open_loop(STEADY, cells) as loop:
        status = loop.step([0.0]).step.status
        power_w = status.available_discharge_w if direction > 0 else -status.available_charge_w
        held = [loop.step([power_w]) for _ in range(STEADY.control.horizon)]
    assert all(served(sample) and not sample.violations for sample in held)
    with open_loop(STEADY, cells) as loop:
        assert not all(served(loop.step([1.25 * power_w])) for _ in range(STEADY.control.horizon))
