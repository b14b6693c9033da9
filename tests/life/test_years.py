"""The jumps, the three packs and the end of life."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from hil.inputs.cells import at_rest
from hil.inputs.demand import SimDemand
from hil.life import draws
from hil.life.duty import Reservoir
from hil.life.packs import Contents, capacity_test, open_pack
from hil.life.years import next_year
from hil.plant.watch import Violation
from hil.settings import load_with
from hil.sim.simulation import Simulation
from tests.life.cases import HOUSEHOLD, case_of, lived
from tests.needs import needs_shared


def assert_jumps_agree(path, kind, demand, **keys):
    jumped, stepped = (lived(case_of(path, demand, every_step=each, **keys), kind) for each in (False, True))
    ours, theirs = jumped.checkups[-1], stepped.checkups[-1]
    assert stepped.sampled_days == keys["days"] > 2 * jumped.sampled_days
    assert max(theirs.soh) < 0.99
    assert ours.soh == pytest.approx(theirs.soh, abs=0.003)
    assert ours.totals.out_wh == pytest.approx(theirs.totals.out_wh, rel=0.01)


def test_the_jumps_agree_with_every_step_on_days_that_differ(packs):
    hours = np.arange(20 * 144) / 6
    sun = np.repeat(np.random.default_rng(0).uniform(0.2, 1, 20), 144) * np.sin(hours * np.pi / 12).clip(0)
    assert_jumps_agree(packs["nmc"], "balanced", 170 - 800 * sun, days=20)


@pytest.mark.full
@needs_shared("field/household-year.csv")
def test_the_jumps_agree_with_every_step_over_a_households_year(packs):
    """The benchmark does the same for the bypassed pack."""
    sixteen = {"pack__cells": 16, "limits__pack_voltage_v": [35.2, 57.6]}
    assert_jumps_agree(packs["lfp"], "fixed", HOUSEHOLD, days=365, period_s=60.0, **sixteen)


def test_a_rare_outage_is_sampled_and_not_the_idle_days_round_it():
    reservoir, asked_w = Reservoir(1000.0, 1.0, (-500.0, 500.0), 3600.0), np.full(30 * 24, -50.0)
    asked_w[17 * 24 + 3 : 17 * 24 + 6] = 200.0
    levels = reservoir.levels(asked_w, 1.0)
    assert reservoir.out_wh(levels) == pytest.approx(600.0)
    assert 17 in reservoir.typical_days(asked_w, levels, 1.0)


def test_a_balancer_takes_back_what_self_discharge_takes_from_a_fixed_string(packs):
    case = case_of(packs["lfp"], days=30, plant__self_discharge_per_month=[0.0, 0.03, 0.03, 0.06])
    fixed, balanced = (lived(case, kind).checkups for kind in ("fixed", "balanced"))
    assert fixed[0].test == balanced[0].test
    gap = (balanced[-1].test.usable_wh - fixed[-1].test.usable_wh) / fixed[0].test.usable_wh
    assert gap == pytest.approx(0.06, abs=0.015)


def test_a_capacity_test_counts_the_steps_that_break_a_limit(packs):
    case, broken = case_of(packs["nmc"]), iter([{Violation.SOC}] * 3)
    with open_pack("fixed", case.config, case.cells) as loop:

        def step(request):
            return replace(loop.step(request), violations=next(broken, set()))

        judged = SimpleNamespace(config=loop.config, pack=loop.pack, step=step)
        assert capacity_test(case, judged, Contents("fixed", case.config)).troubled_steps == 3


def test_a_jump_neither_hands_the_estimator_the_truth_nor_leaves_it_behind(packs):
    """A duty too shallow to learn from, on cells that are a tenth smaller than it believes."""
    case = case_of(
        packs["lfp"], np.repeat([20.0, -20.0], 6), days=8, pack__ambient_c=40.0, plant__capacity_ah=252.0
    )
    life = next_year(case, "bypass", None)
    with open_pack("bypass", case.config, case.cells, life.learned) as loop:
        believed = loop.pack.estimator.soh
    assert max(life.checkups[-1].soh / case.cells.soh) < 0.992
    assert believed == pytest.approx(life.checkups[-1].soh / case.cells.soh, abs=0.003)


@pytest.mark.parametrize(("model", "lost"), [(None, 0.0), ("lfp", 0.0022)])
def test_simulate_ages_the_cells_only_if_a_law_is_named(packs, model, lost):
    """A day at 25 °C and half full takes 0.22 points, by the law's formula."""
    config = load_with(
        packs["lfp"], {"control.period_s": 3600.0, "control.engine": "search", "plant.ageing.model": model}
    )
    with Simulation(
        config, at_rest(config, 0.5), SimDemand(np.zeros(1), "w", ""), 25, quick=True
    ) as simulation:
        *_, (last, _) = simulation.samples()
    assert 1 - last.after.soh.mean() == pytest.approx(lost, abs=5e-5)


@pytest.mark.parametrize(("swing_s", "period_s"), [(3600, 60), (30, 30), (1, 1)])
def test_the_period_is_as_long_as_the_demands_detail_allows(packs, swing_s, period_s):
    fine = np.tile(np.repeat([100.0, -100.0], swing_s), 3600 // swing_s)

    def read(config):
        return SimDemand(fine.reshape(-1, round(config.control.period_s)).mean(axis=1), "w", "")

    assert draws.at_longest_period(load_with(packs["lfp"], {}), read)[0].control.period_s == period_s
