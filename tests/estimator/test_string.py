"""The estimator on simulated strings, whose cells differ from what it is told."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.config.estimator import Estimator
from firmware_bridge.estimator.string import StringEstimator
from tests.cell.presets import LFP, NCA, NMC
from tests.estimator.strings import Bench

SOH = [0.8, 0.9, 1.0, 0.85]


def test_charge_is_counted_against_each_cells_own_capacity(study_config):
    estimator = StringEstimator(study_config.cell, 3, Estimator(initial_soc=0.9, soh=(1.0, 0.8, 1.0)))
    estimator.advance(3600.0, 1.0, np.array([True, True, False]), np.full(3, np.nan))
    assert estimator.soc == pytest.approx([0.9 - 1 / 3, 0.9 - 1 / 2.4, 0.9])
    assert estimator.soc_sigma[0] > 3 * estimator.soc_sigma[2]


@pytest.mark.parametrize("cell", [LFP, NMC], ids=["lfp", "nmc"])
@pytest.mark.parametrize("period_s", [5.0, 60.0])
def test_three_cycles_teach_capacity_resistance_and_offset(cell, period_s):
    resistance, offset_a = np.array([1.5, 1.0, 0.8, 1.2]), 0.005 * cell.capacity_ah
    bench = Bench(cell, 1.0, SOH, resistance=resistance, offset_a=offset_a, period_s=period_s)
    for _ in range(3):
        bench.sweep(0.5, 0.05)
        bench.sweep(-0.3, 0.995)
    assert bench.estimator.soh == pytest.approx(SOH, rel=0.01)
    assert bench.estimator.resistance == pytest.approx(resistance, abs=0.15)
    assert bench.estimator.current_offset_a == pytest.approx(offset_a, rel=0.3)
    assert bench.worst_sigmas < 3


@pytest.mark.parametrize("cell", [LFP, NMC], ids=["lfp", "nmc"])
def test_a_cell_far_weaker_than_believed_is_learned_too(cell):
    bench = Bench(cell, 1.0, [0.5, 1.0], period_s=20.0)
    for _ in range(3):
        bench.sweep(0.3, 0.04)
        bench.sweep(-0.2, 0.995)
    assert bench.estimator.soh == pytest.approx([0.5, 1.0], rel=0.02)


def test_with_every_cell_bypassed_the_sensor_reads_its_offset():
    bench = Bench(LFP, 0.5, SOH, offset_a=0.02)
    bench.hold(0.0, 600, engaged=False)
    assert bench.estimator.current_offset_a == pytest.approx(0.02, rel=0.1)


def test_with_no_soc_given_it_starts_from_voltage():
    bench = Bench(NCA, np.array([0.08, 0.3, 0.6, 0.97]), SOH, Estimator())
    assert np.isnan(bench.estimator.soc).all()
    bench.hold(0.0, 5)
    assert bench.estimator.soc == pytest.approx(bench.soc, abs=0.01)


def test_a_week_at_rest_on_the_plateau_does_not_make_it_sure():
    bench = Bench(LFP, 0.6, SOH, Estimator(initial_soc=0.4, initial_soc_sigma=0.2), period_s=600.0)
    bench.hold(0.0, 7 * 86400, error_v=-0.008)
    assert (bench.estimator.soc_sigma > 0.06).all()
    assert bench.worst_sigmas < 3


def test_an_error_on_the_plateau_does_not_drag_a_known_soc():
    bench = Bench(LFP, 0.55, SOH, period_s=60.0)
    bench.hold(0.0, 86400, engaged=False, error_v=0.01)
    assert bench.estimator.soc == pytest.approx(0.55, abs=0.002)


@pytest.mark.parametrize("cell", [LFP, NCA], ids=["lfp", "nca"])
@pytest.mark.parametrize(("error_v", "seconds"), [(-3.3, 1), (60.0, 900), (0.3, 60), (-0.3, 60), (np.inf, 5)])
@pytest.mark.parametrize("sigma", [0.01, 0.2])
def test_wild_readings_do_not_move_it(cell, error_v, seconds, sigma):
    settings = Estimator(initial_soc=0.6, initial_soc_sigma=sigma)
    clean, wild = (Bench(cell, 0.6, SOH, settings, period_s=1.0) for _ in range(2))
    for bench, spoilt_v in ((clean, np.nan), (wild, error_v)):
        bench.hold(0.2, 400)
        bench.hold(0.2, seconds, error_v=spoilt_v)
        bench.hold(0.2, 10)
    assert wild.estimator.soc == pytest.approx(clean.estimator.soc, abs=0.001)
    assert wild.estimator.soh == pytest.approx(clean.estimator.soh, abs=0.001)


@pytest.mark.parametrize("wild", [(3.75, 25.0, 6553.5), (3.75, 200.0, 3.0), (3.75, -273.0, 3.0)])
def test_nor_does_a_wild_current_or_temperature(wild):
    usual, socs = (3.75, 25.0, 3.0), []
    for odd in (usual, wild):
        estimator = StringEstimator(NCA, 1, Estimator(initial_soc=0.8, initial_soc_sigma=0.1))
        for volts, celsius, amperes in [usual] * 300 + [odd] + [usual] * 300:
            estimator.step(1.0, np.array([volts]), np.array([celsius]), amperes, np.ones(1, bool))
        socs.append(estimator.soc[0])
    assert socs[1] == pytest.approx(socs[0], abs=0.002)


def test_a_wild_first_reading_is_not_the_start():
    bench = Bench(NCA, 0.6, SOH, Estimator())
    bench.hold(0.0, 5, error_v=0.3)
    bench.hold(0.0, 5)
    assert bench.estimator.soc == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize(("cell", "soc"), [(NCA, 0.9), (LFP, 1.0), (LFP, 0.03)])
def test_a_pack_charged_elsewhere_is_found_out_without_harm_to_its_capacity(cell, soc):
    bench = Bench(cell, soc, np.ones(4), Estimator(initial_soc=0.4))
    bench.hold(0.0, 900)
    assert bench.estimator.soc == pytest.approx(soc, abs=0.015)
    assert bench.estimator.soh == pytest.approx(1.0, abs=0.005)


def test_an_estimate_that_runs_ahead_stays_short_of_full_until_the_cell_is():
    bench = Bench(LFP, 0.6, np.ones(4), Estimator(initial_soc=0.75, initial_soc_sigma=0.1))
    bench.sweep(-0.2, 0.93)
    assert (bench.estimator.soc < 1).all()
    bench.sweep(-0.05, 0.998)
    assert bench.estimator.soc == pytest.approx(0.998, abs=0.004)


def test_polarisation_from_before_a_restart_is_not_taken_for_an_empty_cell(study_config):
    estimator = StringEstimator(study_config.cell, 1, Estimator(initial_soc=0.6))
    for second in range(600):
        voltage_v = 3.303 - 18 * 0.03 * np.exp(-second / 75)
        estimator.step(1.0, np.array([voltage_v]), np.array([25.0]), 0.0, np.zeros(1, bool))
    assert estimator.soc == pytest.approx(0.6, abs=0.002)


def test_a_capacity_that_is_known_is_not_learned():
    bench = Bench(NMC, 1.0, SOH, Estimator(initial_soc=1.0, soh=0.95, soh_sigma=0.0))
    bench.sweep(0.5, 0.1)
    assert bench.estimator.soh == pytest.approx(0.95)


READING = st.one_of(st.floats(2.0, 4.3), st.floats(-1e6, 1e6), st.sampled_from([np.nan, np.inf, -np.inf]))


@given(st.lists(st.tuples(st.floats(0, 1e6), READING, READING, READING, st.booleans()), max_size=40))
def test_no_readings_make_it_give_nonsense(steps):
    estimator = StringEstimator(NCA, 1, Estimator(initial_soc=0.5))
    for dt_s, volts, celsius, amperes, engaged in steps:
        estimator.step(dt_s, np.array([volts]), np.array([celsius]), amperes, np.array([engaged]))
        assert 0 <= estimator.soc[0] <= 1
        assert 0 <= estimator.soc_sigma[0] <= 0.5
        assert 0.19 < estimator.soh[0] < 1.21


def test_the_service_and_the_bridge_import_neither_scipy_nor_pybamm():
    program = (
        "import sys, controller.cli.run, controller.service.assembly, firmware_bridge.bridge.assembly;"
        "sys.exit(bool({'scipy', 'pybamm'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
