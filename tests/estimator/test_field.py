"""The tutorial's pack with the real controller, on cells that are not quite as described."""

import io
from pathlib import Path

import numpy as np
import pytest

from packrank import simulate
from tests.cell.running import packrank

FIELD = Path(__file__).parents[1] / "data" / "field"
PACKS = FIELD / "packs"
USED = np.loadtxt(PACKS / "used-cells.csv", skiprows=1)
pytestmark = pytest.mark.filterwarnings("ignore:control.period_s")


class Run:
    def __init__(self, config, demand, soc, steps, **options):
        demand = PACKS / demand if isinstance(demand, str) else demand
        result = simulate(
            PACKS / config, demand, soc=soc, steps=steps, hold=isinstance(demand, Path), quick=True, **options
        )
        self.summary, self.trace = result.summary, result.trace
        self.soc, self.error = self.cells("soc"), abs(self.cells("estimated_soc") - self.cells("soc"))
        self.outside = np.mean((self.error > 3 * self.cells("estimated_sigma") + 0.01).any(axis=0))
        self.named = {(finding["cell"], finding["kind"]) for finding in self.summary["findings"]}

    def cells(self, column):
        return np.array([self.trace[f"{column}_{cell}"] for cell in range(1, 17)])


@pytest.mark.full
@pytest.mark.parametrize("config", ["quick.toml", "pybamm.toml"])
def test_five_days_teach_the_capacities_of_another_make(config):
    pytest.importorskip("casadi")
    run = Run(config, "deep-day.csv", 0.5, 5 * 2880, soh=USED)
    print(run.summary["final_capacity_error_pp"], run.outside, run.soc.min())
    assert run.summary["final_capacity_error_pp"] < 3
    assert run.outside < 0.05
    assert not any(run.trace["findings"])


def test_a_bad_joint_is_named_and_does_not_move_the_soc():
    run = Run("joint.toml", "joint.csv", 0.6, 1200)
    assert run.error.max() < 0.05
    assert run.named == {(5, "resistance")}


def test_a_load_that_leads_is_held_to_what_the_joint_allows():
    run = Run("joint-leads.toml", "charge.csv", 0.6, 900)
    assert not run.summary["violations"]
    assert run.named == {(5, "resistance")}


def test_a_cell_that_reads_low_is_named_and_the_pack_stays_level():
    run = Run("misread.toml", "days.csv", 0.6, 3 * 720)
    assert np.ptp(run.soc, axis=0).max() < 0.08
    assert run.named == {(1, "voltage_offset")}


@pytest.mark.full
def test_a_drain_on_every_cell_is_allowed_for_and_blamed_on_none():
    run = Run("drained.toml", "idle.csv", 0.25, 5 * 720)
    assert run.outside < 0.05
    assert {cell for cell, _ in run.named} <= {None}


def test_the_first_discharge_keeps_half_of_its_gain():
    def delivered_wh(hidden):
        settings = {"plant.cells": "built-in", "plant.hide_state": hidden, "control.period_s": 5.0}
        result = simulate(
            PACKS / "quick.toml",
            np.full(480, 6000.0),
            soc=0.35,
            soh=np.arange(80, 96) / 100,
            settings=settings,
            compare=not hidden,
            quick=True,
        )
        return [np.sum(result.trace[name]) for name in ("power_w", "fixed_power_w")[: 2 - hidden]]

    (known, fixed), (estimated,) = delivered_wh(False), delivered_wh(True)
    print(known / fixed, estimated / fixed)
    assert estimated - fixed > (known - fixed) / 2 > 0


def test_a_cell_that_is_colder_than_it_was_fitted_stays_within_its_doubt(tmp_path):
    time_s, *readings, soc = np.loadtxt(FIELD / "logs/cold-regen.csv", delimiter=",", skiprows=1).T
    log, header = tmp_path / "log.csv", "time_s,current_a,voltage_v,temperature_c"
    np.savetxt(log, np.column_stack([time_s, *readings]), "%.5f", ",", header=header, comments="")
    printed = packrank("estimate", "--cell", FIELD / "logs/small-cell.toml", "--soc", 1, log).stdout
    estimate, sigma = np.loadtxt(io.StringIO(printed), delimiter=",", skiprows=1, usecols=(1, 2)).T
    assert (abs(estimate - soc) <= 3 * sigma).all()
