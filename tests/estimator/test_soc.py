from dataclasses import replace

import numpy as np
import pytest

from firmware_bridge.bridge.assembly import open_bridge
from firmware_bridge.config.bms import Estimator
from firmware_bridge.estimator.soc import Evidence, SocFilter
from hil.config import load_sim_config
from hil.inputs.cells import at_rest
from tests.bridge.bench import Bench, rig_config
from tests.bridge.devices import example_bms


def after_resting(config, estimate, voltage_v, seconds):
    soc = SocFilter(config, Estimator(), np.full(20, estimate))
    for second in range(seconds):
        soc.correct(0, Evidence(voltage_v, 0.0, 0.0), float(second))
    return soc.soc[0]


def test_charge_is_counted_against_each_cells_own_capacity(study_config):
    soc = SocFilter(study_config, Estimator(), np.full(20, 0.9))
    soc.count(np.array([3600.0, 3600.0, -360.0] + [0.0] * 17), soh=np.array([1.0, 0.8] + [1.0] * 18))
    assert soc.soc[:4] == pytest.approx([0.9 - 1 / 3, 0.9 - 1 / 2.4, 0.9 + 1 / 30, 0.9])


def test_hysteresis_on_the_plateau_never_moves_the_estimate(study_config):
    # Read straight off the table, these 10 mV would be 19 points.
    assert after_resting(study_config, 0.54, 3.3008 + 0.010, seconds=7200) == 0.54


def test_on_the_plateau_a_wrong_estimate_moves_only_to_what_the_voltage_allows(study_config):
    assert after_resting(study_config, 0.2, 3.2936 + 0.015, seconds=600) == pytest.approx(0.42, abs=0.001)


@pytest.mark.parametrize(("voltage_v", "truth", "estimate"), [(3.0875, 0.06, 0.11), (3.4943, 0.998, 0.95)])
def test_at_either_end_the_voltage_decides(study_config, voltage_v, truth, estimate):
    assert after_resting(study_config, estimate, voltage_v, seconds=120) == pytest.approx(truth, abs=0.001)


def test_one_wild_reading_does_little_harm(study_config):
    soc = SocFilter(study_config, Estimator(), np.full(20, 0.5))
    soc.correct(0, Evidence(3.3, 0.0, 0.0), 0.0)
    soc.correct(0, Evidence(0.0, 0.0, 0.0), 0.5)
    assert soc.soc[0] == pytest.approx(0.495)


def test_with_nothing_saved_it_starts_from_voltage():
    sim, truth = load_sim_config(), np.linspace(0.06, 0.3, 20)
    bench = Bench(rig_config(), sim, at_rest(sim, truth, np.ones(20)))
    with open_bridge(bench.config, bench.equipment) as loop:
        bench.run(loop, 1.5)
    assert bench.state.soc == pytest.approx(truth, abs=0.002)


def test_polarisation_left_from_before_a_restart_is_not_taken_for_an_empty_cell():
    sim = load_sim_config()
    cells = replace(at_rest(sim, np.full(20, 0.6), np.ones(20)), rc_current_a=np.full(20, 10.0))
    bench = Bench(rig_config({"bridge.estimator.initial_soc": 0.6}), sim, cells)
    with open_bridge(bench.config, bench.equipment) as loop:
        bench.run(loop, 30.0)
    assert bench.state.voltage_v.max() < 3.12
    assert bench.state.soc == pytest.approx(0.6)


@pytest.mark.parametrize("slowness", [1, 7])
def test_swept_voltages_are_referred_to_the_present_load(slowness):
    """Cells switch under 15 A each second, so the last reading of one is often 0.25 V from the truth."""
    config = rig_config(
        {"bridge.bms.voltage.frame_period_s": 0.1 * slowness, "bridge.estimator.initial_soc": 0.6}
    )

    def slow_bms(measured, tick):
        frames = example_bms(measured, tick // slowness)
        return [frame for frame in frames if frame.can_id != 0x301 or tick % slowness == 0]

    bench, rng = Bench(config, bms=slow_bms), np.random.default_rng(0)
    with open_bridge(config, bench.equipment) as loop:
        bench.run(loop, 5.1)
        for second in range(15):
            bench.hold(loop, rng.permutation(20)[:18], 15.0 if second % 3 else 1.0, periods=1)
            truth = bench.pack.measure()
            if second:
                assert bench.state.current_a == truth.current_a != 0
                assert bench.state.voltage_v == pytest.approx(truth.voltage_v, abs=0.005)
                assert bench.state.pack_voltage_v == pytest.approx(truth.pack_voltage_v, abs=0.05)
    assert bench.state.soc == pytest.approx(bench.pack.state.soc, abs=0.001)


def test_a_reading_outside_the_limits_is_passed_on_as_it_is():
    def overvoltage(measured, tick):
        return example_bms(replace(measured, voltage_v=np.full(20, 3.9 if tick >= 25 else 3.3)), tick)

    bench = Bench(rig_config(), bms=overvoltage)
    with open_bridge(bench.config, bench.equipment) as loop:
        bench.run(loop, 3.05)
    assert bench.state.voltage_v == pytest.approx(3.9)


@pytest.mark.parametrize("resistance_factor", [0.75, 1.25])
@pytest.mark.parametrize("start_error", [0.05, -0.05])
def test_a_hard_discharge_learns_the_resistance_on_the_way(study_config, resistance_factor, start_error):
    """At 6 A a quarter of the drop is 70 mV, which left unlearned is 2 to 4 points at the steep end."""
    table_soc, table_v = np.array(study_config.cell.ocv_table).T
    soc = SocFilter(study_config, Estimator(), np.full(20, 0.95 + start_error))
    ohmic_v, polarisation_v = 6 * 0.017, 6 * 0.030
    for second, truth in enumerate(np.arange(0.95, 0.05, -1 / 1800)):
        voltage_v = np.interp(truth, table_soc, table_v) - resistance_factor * (ohmic_v + polarisation_v)
        soc.count(np.full(20, 6.0), soh=np.ones(20))
        soc.correct(0, Evidence(voltage_v, ohmic_v, polarisation_v), float(second))
    assert soc.soc[0] == pytest.approx(0.05, abs=0.005)
