"""Both nodes: measurements that stop the pack, and those that must not."""

import math
from dataclasses import replace

import numpy as np
import pytest

from firmware_bridge.protocol import NodeFault, NodeMode


def misread(bench, name, value, cell=0):
    """Change one reading, and return a function that puts it right."""
    before = dict(bench.rig.readings)
    per_cell = name in ("voltage_v", "temperature_c")
    bench.rig.readings[name] = np.where(np.arange(8) == cell, value, before[name]) if per_cell else value
    return lambda: setattr(bench.rig, "readings", before)


TRIPS = [
    # reading, the last value that holds, the first that trips, current, fault
    ("voltage_v", 1.9, 1.8999, 5.0, NodeFault.CELL_UNDERVOLTAGE),
    ("voltage_v", 3.7, 3.7001, -2.0, NodeFault.CELL_OVERVOLTAGE),
    ("temperature_c", 47.0, 47.02, 5.0, NodeFault.OVERTEMPERATURE),
    ("temperature_c", 8.0, 7.98, 5.0, NodeFault.UNDERTEMPERATURE),
    ("current_a", 21.06, 21.060001, 5.0, NodeFault.OVERCURRENT),
    ("current_a", -3.81, -3.810001, -2.0, NodeFault.OVERCURRENT),
    ("pack_voltage_v", 29.92, 29.9201, 5.0, NodeFault.PACK_VOLTAGE),
    ("pack_voltage_v", 2.7, 2.6999, 5.0, NodeFault.PACK_VOLTAGE),
]


@pytest.mark.parametrize(("name", "holds", "trips", "current_a", "fault"), TRIPS)
def test_a_reading_past_its_margin_latches_until_reset(running, name, holds, trips, current_a, fault):
    put_right = misread(running, name, holds)
    running.run(4, current_a=current_a)
    assert (running.node.mode, running.node.faults) == (NodeMode.CONNECTED, 0)
    misread(running, name, trips)
    running.run(3, current_a=current_a)
    assert running.rig.safe
    put_right()
    running.run(2)
    assert (running.state.mode, running.state.faults) == (NodeMode.SAFE, fault)
    assert running.connect(reset=True).node.faults == 0


@pytest.mark.parametrize(
    ("name", "value", "lasts_s"),
    [("temperature_c", 60.0, 1.9), ("current_a", 30.0, 0.09), ("voltage_v", math.nan, 0.09)],
)
def test_spikes_shorter_than_the_delay_do_not_add_up(running, name, value, lasts_s):
    for _ in range(3):
        put_right = misread(running, name, value)
        running.send(current_a=5.0)
        running.wait(lasts_s)
        put_right()
        running.run(1, current_a=5.0)
    assert not running.rig.calls


def test_overcurrent_does_not_wait_for_the_slow_delay(running):
    misread(running, "current_a", 30.0)
    running.step()
    running.wait(0.1)
    assert running.node.faults == NodeFault.OVERCURRENT


@pytest.mark.parametrize(
    ("name", "value"), [("temperature_c", 70.0), ("temperature_c", -10.0), ("voltage_v", 1.2)]
)
def test_a_cell_that_the_controller_bypasses_in_time_does_not_stop_the_pack(running, name, value):
    misread(running, name, value)
    running.send(current_a=5.0)
    running.wait(1.5)
    running.run(5, [1, 2, 3, 4], 5.0)
    assert (running.rig.current_a, running.node.faults) == (5.0, 0)


def test_a_bypassed_cell_that_runs_away_stops_the_pack(running):
    misread(running, "temperature_c", 85.0, cell=7)
    running.run(3)
    assert running.rig.safe
    assert running.node.faults == NodeFault.OVERTEMPERATURE


@pytest.mark.parametrize(("voltage_v", "current_a"), [(1.5, -2.0), (3.9, 5.0)])
def test_current_that_brings_a_cell_back_is_allowed(running, voltage_v, current_a):
    misread(running, "voltage_v", voltage_v)
    running.run(5, current_a=current_a)
    assert (running.rig.current_a, running.node.faults) == (current_a, 0)


TRANSIENT = [
    ("voltage_v", math.nan, NodeFault.MEASUREMENT_INVALID),
    ("voltage_v", 0.0, NodeFault.MEASUREMENT_INVALID),
    ("voltage_v", 65.535, NodeFault.MEASUREMENT_INVALID),
    ("temperature_c", -273.0, NodeFault.MEASUREMENT_INVALID),
    ("current_a", 2000.0, NodeFault.MEASUREMENT_INVALID),
    ("current_a", math.nan, NodeFault.MEASUREMENT_INVALID),
    ("pack_voltage_v", math.nan, NodeFault.MEASUREMENT_INVALID),
    ("age_s", 2.001, NodeFault.MEASUREMENT_STALE),
    ("age_s", math.inf, NodeFault.MEASUREMENT_STALE),
    ("alarm", True, NodeFault.BMS_ALARM),
]


@pytest.mark.parametrize(("name", "value", "fault"), TRANSIENT)
def test_trouble_in_the_bms_stops_the_pack_and_clears_by_itself(running, name, value, fault):
    put_right = misread(running, name, value)
    running.run(1, current_a=5.0)
    assert running.rig.safe
    running.run(3, current_a=5.0)
    assert running.state.faults == fault
    put_right()
    assert running.reconnect().node.faults == 0


@pytest.mark.parametrize(("name", "value", "fault"), TRANSIENT)
def test_a_stop_between_two_state_sets_is_reported_and_not_undone(running, name, value, fault):
    put_right = misread(running, name, value)
    running.send(current_a=5.0)
    running.wait(0.15)
    put_right()
    running.run(3, current_a=5.0)
    assert running.rig.safe
    assert running.state.faults == fault
    assert ("contactor", True) not in [call[1:] for call in running.rig.calls]


@pytest.mark.parametrize(("name", "value"), [case[:2] for case in TRANSIENT])
def test_nothing_is_energised_on_readings_that_cannot_be_trusted(bench, name, value):
    misread(bench, name, value)
    bench.run(2)
    assert not any(any(given[0]) for _, output, given in bench.rig.calls if output == "switches")
    assert bench.rig.safe


def test_a_dead_short_is_closed_into_once_more_and_then_latches(running):
    measure = running.rig.measure
    shorted = {"current_a": 900.0, "voltage_v": np.full(8, 0.2)}
    running.rig.measure = lambda: replace(measure(), **shorted if running.rig.closed("contactor") else {})
    for _ in range(3):
        running.run(3, current_a=5.0)
        running.send(connect=False)
    assert [call[1:] for call in running.rig.calls].count(("contactor", True)) == 1
    assert running.node.faults == NodeFault.OVERCURRENT
    assert running.rig.safe


def test_a_bms_may_restart_again_and_again(running):
    for _ in range(3):
        put_right = misread(running, "current_a", 2000.0)
        running.run(2, current_a=5.0)
        put_right()
        running.send(connect=False)
        running.run(3, current_a=5.0)
        assert (running.node.mode, running.node.faults) == (NodeMode.CONNECTED, 0)


def test_the_node_asks_for_a_step_as_its_readings_go_stale(running):
    misread(running, "age_s", 1.75)
    running.send(current_a=5.0)
    assert running.node.next_step_s == pytest.approx(running.now_s + 0.25, abs=1e-5)


def test_readings_always_about_to_go_stale_do_not_make_the_node_spin(running):
    misread(running, "age_s", 2.0)
    running.send(current_a=5.0)
    assert running.node.next_step_s == pytest.approx(running.now_s + 0.002)


def test_stale_readings_are_published_as_not_measured(running):
    misread(running, "age_s", 5.0)
    running.run(1)
    state = running.state
    assert np.isnan([*state.voltage_v, *state.soc, *state.temperature_c, state.current_a]).all()


def test_absurd_readings_are_published_as_the_ends_of_the_range(bench):
    misread(bench, "voltage_v", 65.535)
    misread(bench, "temperature_c", -273.0)
    bench.step()
    assert (bench.state.voltage_v[0], bench.state.temperature_c[0]) == (10.107, -100.0)


def test_a_pack_with_no_soc_runs(bench):
    bench.rig.readings["soc"][:] = math.nan
    assert np.isnan(bench.connect().state.soc).all()


def test_the_emergency_stop_opens_the_contactor_at_once_and_latches(running):
    running.rig.emergency_stop = True
    running.step()
    assert running.rig.when("contactor", False) == running.now_s
    running.run(2, reset=True)
    assert running.rig.safe
    running.rig.emergency_stop = False
    running.run(2, reset=True)
    assert running.rig.safe, "a reset that is held down must not clear anything"
    running.run(1)
    assert running.node.faults == NodeFault.EMERGENCY_STOP
    running.connect(reset=True)
