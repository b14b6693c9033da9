"""What the bridge makes of a slow BMS's readings, and what it keeps from the estimator."""

from dataclasses import replace

import numpy as np
import pytest

from firmware_bridge.bridge.assembly import open_bridge
from firmware_bridge.protocol import NodeMode
from hil.config import load_sim_config
from hil.inputs.cells import at_rest
from tests.bridge.bench import Bench, rig_config
from tests.bridge.devices import example_bms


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
                assert bench.state.voltage_v == pytest.approx(truth.voltage_v, abs=0.007)
                assert bench.state.pack_voltage_v == pytest.approx(truth.pack_voltage_v, abs=0.05)
    assert bench.state.soc == pytest.approx(bench.pack.state.soc, abs=0.001)


def test_a_reading_outside_the_limits_is_passed_on_as_it_is():
    def overvoltage(measured, tick):
        return example_bms(replace(measured, voltage_v=np.full(20, 3.9 if tick >= 25 else 3.3)), tick)

    bench = Bench(rig_config(), bms=overvoltage)
    with open_bridge(bench.config, bench.equipment) as loop:
        bench.run(loop, 3.05)
    assert bench.state.voltage_v == pytest.approx(3.9)


def misreading(offsets_v=(), frozen=()):
    first_v = []

    def bms(measured, tick):
        voltage_v = measured.voltage_v.copy()
        first_v.append(first_v[0] if first_v else measured.voltage_v)
        voltage_v[list(frozen)] = first_v[0][list(frozen)]
        for cell, offset_v in dict(offsets_v).items():
            voltage_v[cell] += offset_v
        return example_bms(replace(measured, voltage_v=voltage_v), tick)

    return bms


@pytest.mark.parametrize("soc", [0.12, 0.6])
@pytest.mark.parametrize("current_a", [0.0, 6.0])
@pytest.mark.parametrize(
    "fault", [{"offsets_v": {4: 0.3, 5: -0.3}}, {"frozen": [4, 5]}], ids=["loose", "frozen"]
)
def test_a_loose_or_frozen_sense_wire_does_not_move_the_soc(fault, current_a, soc):
    sim = load_sim_config()
    config = rig_config({"bridge.estimator.initial_soc": soc})
    bench = Bench(config, sim, at_rest(sim, np.full(20, soc), np.ones(20)))
    with open_bridge(config, bench.equipment) as loop:
        bench.run(loop, 1.0)
        bench.hold(loop, range(20), current_a, periods=3)
        bench.bms = misreading(**fault)
        for _ in range(60):
            bench.hold(loop, np.flatnonzero(~bench.state.lost), current_a, periods=1)
        assert loop.node.mode is NodeMode.CONNECTED
    assert bench.state.soc == pytest.approx(bench.pack.state.soc, abs=0.002)


def test_a_dead_temperature_sensor_costs_only_its_own_cells():
    def one_dead(measured, tick):
        return example_bms(replace(measured, temperature_c=np.where(np.arange(20) < 5, 999, 25.0)), tick)

    bench = Bench(rig_config(), bms=one_dead)
    with open_bridge(bench.config, bench.equipment) as loop:
        bench.run(loop, 1.0)
        bench.hold(loop, range(5, 20), 2.0, periods=3)
    assert bench.state.lost.tolist() == [True] * 5 + [False] * 15
    assert bench.state.current_a == 2.0


def test_the_gateway_is_told_how_sure_each_estimate_is():
    sim = load_sim_config()
    bench = Bench(rig_config(), sim, at_rest(sim, np.repeat([0.06, 0.55], 10), np.ones(20)))
    with open_bridge(bench.config, bench.equipment) as loop:
        bench.run(loop, 4.5)
    assert bench.state.soc_sigma[:10].max() < 0.05 < 0.1 < bench.state.soc_sigma[10:].min()
