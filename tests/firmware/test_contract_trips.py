"""Both nodes: measurements that stop the pack, and those that must not."""

import math
from dataclasses import replace

import numpy as np
import pytest

from firmware_bridge.protocol import NodeFault, NodeMode
from tests.firmware.rig import FAST, LEADING

MOST = range(5)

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
def test_a_reading_past_its_margin_latches_until_reset(new_bench, name, holds, trips, current_a, fault):
    # Only where the load leads is a current so far from its set-point no fault in itself.
    running = (new_bench(LEADING) if name == "current_a" else new_bench()).connect(current_a=current_a)
    put_right = running.rig.misread(name, holds)
    running.run(4, current_a=current_a)
    assert (running.node.mode, running.node.faults) == (NodeMode.CONNECTED, 0)
    running.rig.misread(name, trips)
    running.run(3, current_a=current_a)
    assert running.rig.safe
    put_right()
    running.run(2)
    assert (running.state.mode, running.state.faults) == (NodeMode.SAFE, fault)
    assert running.connect(reset=True).node.faults == 0


@pytest.mark.parametrize(
    ("name", "value", "lasts_s"),
    [("temperature_c", 60.0, 1.9), ("current_a", 30.0, 0.09), ("current_a", math.nan, 0.09)],
)
def test_spikes_shorter_than_the_delay_do_not_add_up(running, name, value, lasts_s):
    for _ in range(3):
        put_right = running.rig.misread(name, value)
        running.send(current_a=5.0)
        running.wait(lasts_s)
        put_right()
        running.run(1, current_a=5.0)
    assert not running.rig.calls


def test_overcurrent_does_not_wait_for_the_slow_delay(running):
    running.rig.misread("current_a", 30.0)
    running.step()
    running.wait(0.1)
    assert running.node.faults == NodeFault.OVERCURRENT


@pytest.mark.parametrize(
    ("name", "value"), [("temperature_c", 70.0), ("temperature_c", -10.0), ("voltage_v", 1.2)]
)
def test_a_cell_that_the_controller_bypasses_in_time_does_not_stop_the_pack(running, name, value):
    running.rig.misread(name, value)
    running.send(current_a=5.0)
    running.wait(1.5)
    running.run(5, [1, 2, 3, 4], 5.0)
    assert (running.rig.current_a, running.node.faults) == (5.0, 0)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("temperature_c", 84.0),
        ("temperature_c", -30.0),
        ("voltage_v", 1.5),
        ("voltage_v", 3.9),
        ("pack_voltage_v", 2.0),
    ],
)
def test_a_pack_past_a_limit_may_rest_connected(bench, name, value):
    bench.rig.misread(name, value)
    bench.connect().run(5)
    assert bench.untroubled


def test_a_string_under_its_floor_may_be_charged(bench):
    bench.rig.misread("pack_voltage_v", 2.0)
    bench.connect().run(5, current_a=-2.0, power_w=-4.0)
    assert bench.untroubled


def test_a_string_over_its_ceiling_trips_even_at_rest(running):
    running.rig.misread("pack_voltage_v", 30.0)
    running.run(3)
    assert running.node.faults == NodeFault.PACK_VOLTAGE


@pytest.mark.parametrize(
    ("name", "value", "current_a", "fault"),
    [
        ("voltage_v", 1.5, 0.000001, NodeFault.CELL_UNDERVOLTAGE),
        ("voltage_v", 3.9, -0.000001, NodeFault.CELL_OVERVOLTAGE),
        ("temperature_c", 0.0, -0.000001, NodeFault.UNDERTEMPERATURE),
    ],
)
def test_a_set_point_too_small_to_measure_counts_as_current(bench, name, value, current_a, fault):
    bench.connect().rig.misread(name, value)
    bench.run(3, current_a=current_a)
    assert bench.node.faults == fault


@pytest.mark.parametrize(
    ("voltage_v", "asked_a", "measured_a", "fault"),
    [
        (1.5, 5.0, 0.36, 0),
        (1.5, -2.0, 0.360001, NodeFault.CELL_UNDERVOLTAGE),
        (3.9, -2.0, -0.36, 0),
        (3.9, 5.0, -0.360001, NodeFault.CELL_OVERVOLTAGE),
    ],
)
def test_when_the_load_leads_only_the_measured_current_counts(
    new_bench, voltage_v, asked_a, measured_a, fault
):
    bench = new_bench(LEADING).connect()
    bench.rig.misread("voltage_v", voltage_v)
    bench.rig.converter = lambda _: measured_a
    bench.run(6, current_a=asked_a)
    assert bench.node.faults == fault


def test_cold_cells_may_join_while_a_late_converter_winds_down(new_bench):
    bench = new_bench(FAST, converter_lag_s=0.4).connect(current_a=5.0)
    bench.rig.misread("temperature_c", 0.0, [7])
    bench.run(20, current_a=5.0)
    bench.run(30, [1, 2, 3, 7])
    assert bench.untroubled


@pytest.mark.parametrize(
    ("steps_v", "fault"),
    [
        ([3.61, 3.66, 3.701], NodeFault.CELL_OVERVOLTAGE),
        ([1.99, 1.94, 1.899], NodeFault.CELL_UNDERVOLTAGE),
        ([3.9, 3.8, 3.851], NodeFault.CELL_OVERVOLTAGE),
        ([1.5, 1.6, 1.549], NodeFault.CELL_UNDERVOLTAGE),
        ([3.8, 3.849], 0),
        ([1.6, 1.551], 0),
        ([3.61, 3.7], 0),
        ([3.61, 3.6, 3.9], 0),
        ([1.99, 2.0, 1.5], 0),
    ],
)
def test_a_cell_that_keeps_getting_worse_at_no_measured_current_trips(bench, steps_v, fault):
    bench.connect()
    for voltage_v in steps_v:
        bench.rig.misread("voltage_v", voltage_v)
        bench.run(1)
    bench.run(2)
    assert bench.node.faults == fault


@pytest.mark.parametrize(("first_v", "then_v", "away_a"), [(1.8, 1.5, -2.0), (3.75, 3.9, 2.0)])
def test_getting_worse_is_judged_anew_after_a_current_or_a_change_of_cells(bench, first_v, then_v, away_a):
    bench.rig.misread("voltage_v", [first_v, then_v], [0, 7])
    bench.connect().run(1)
    bench.run(3, [1, 2, 3, 7])
    bench.rig.misread("voltage_v", first_v, [7])
    bench.run(1, [1, 2, 3, 7], away_a)
    bench.rig.misread("voltage_v", then_v, [7])
    bench.run(3, [1, 2, 3, 7], away_a)
    bench.run(3, [1, 2, 3, 7])
    assert bench.untroubled


def test_a_cell_that_is_flagged_faulty_but_hot_counts_as_hot(running):
    running.rig.readings["faulty"] = np.arange(8) == 7
    running.rig.misread("temperature_c", 90.0, [7])
    running.run(3)
    assert running.node.faults == NodeFault.OVERTEMPERATURE


@pytest.mark.parametrize("then_c", [math.nan, 250.0])
def test_a_cell_whose_sensor_fails_in_a_runaway_stays_hot_until_a_reset(running, then_c):
    running.rig.misread("temperature_c", 90.0, [7])
    running.run(1)
    running.rig.misread("temperature_c", then_c, [7])
    running.run(2)
    assert running.node.faults == NodeFault.OVERTEMPERATURE
    running.connect(reset=True).run(3)
    assert (running.untroubled, running.lost) == (True, [7])


def test_a_bypassed_cell_that_runs_away_stops_the_pack(running):
    running.rig.misread("temperature_c", 84.02, cells=[7])
    running.run(3)
    assert running.rig.safe
    assert running.node.faults == NodeFault.OVERTEMPERATURE


@pytest.mark.parametrize(("voltage_v", "current_a"), [(1.5, -2.0), (3.9, 5.0)])
def test_current_that_brings_a_cell_back_is_allowed(running, voltage_v, current_a):
    running.rig.misread("voltage_v", voltage_v)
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
    ("converter_fault", True, NodeFault.CONVERTER_FAULT),
]


@pytest.mark.parametrize(("name", "value", "fault"), TRANSIENT)
def test_trouble_in_the_bms_stops_the_pack_and_clears_by_itself(running, name, value, fault):
    put_right = running.rig.misread(name, value, MOST)
    running.run(1, current_a=5.0)
    assert running.rig.safe
    running.run(3, current_a=5.0)
    assert running.state.faults == fault
    put_right()
    assert running.reconnect().node.faults == 0


@pytest.mark.parametrize(("name", "value", "fault"), TRANSIENT)
def test_a_stop_between_two_state_sets_is_reported_and_not_undone(running, name, value, fault):
    put_right = running.rig.misread(name, value, MOST)
    running.send(current_a=5.0)
    running.wait(0.15)
    put_right()
    running.run(3, current_a=5.0)
    assert running.rig.safe
    assert running.state.faults == fault
    assert ("contactor", True) not in [call[1:] for call in running.rig.calls]


@pytest.mark.parametrize(("name", "value"), [case[:2] for case in TRANSIENT])
def test_nothing_is_energised_on_readings_that_cannot_be_trusted(bench, name, value):
    bench.rig.misread(name, value, MOST)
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


@pytest.mark.parametrize(("connected_s", "latches"), [(1.999999, True), (2.0, False)])
def test_an_absurd_current_is_forgiven_once_the_pack_has_run_for_the_trip_delay(
    running, connected_s, latches
):
    rig = running.rig
    put_right = rig.misread("current_a", 2000.0)
    running.run(2)
    put_right()
    running.send(connect=False)
    running.run(1)
    running.send()
    running.wait(rig.when("precharge", False) + connected_s - running.now_s)
    running.send()
    put_right = rig.misread("current_a", 2000.0)
    for _ in range(3):
        running.send()
        running.wait(0.04)
    put_right()
    running.run(1)
    assert running.node.faults == NodeFault.MEASUREMENT_INVALID | latches * NodeFault.OVERCURRENT


def test_a_short_that_shows_late_after_reconnecting_still_latches(running):
    put_right = running.rig.misread("current_a", 2000.0)
    running.run(2)
    put_right()
    running.send(connect=False)
    running.run(2)
    running.rig.misread("current_a", 2000.0)
    running.run(3)
    assert running.node.faults == NodeFault.OVERCURRENT | NodeFault.MEASUREMENT_INVALID


def test_a_warm_cell_does_not_turn_a_bms_restart_into_a_short(running):
    running.run(2, current_a=5.0)
    running.rig.misread("temperature_c", 60.0)
    running.send(current_a=5.0)
    running.rig.misread("current_a", 2000.0)
    running.run(1, current_a=5.0)
    assert running.node.faults == NodeFault.MEASUREMENT_INVALID


def test_a_bms_may_restart_again_and_again(running):
    for _ in range(3):
        put_right = running.rig.misread("current_a", 2000.0)
        running.run(2, current_a=5.0)
        put_right()
        running.send(connect=False)
        running.run(3, current_a=5.0)
        assert (running.node.mode, running.node.faults) == (NodeMode.CONNECTED, 0)


def test_the_node_asks_for_a_step_as_its_readings_go_stale(running):
    running.rig.misread("age_s", 1.75)
    running.send(current_a=5.0)
    assert running.node.next_step_s == pytest.approx(running.now_s + 0.250001, abs=1e-7)


def test_readings_always_about_to_go_stale_do_not_make_the_node_spin(running):
    running.rig.misread("age_s", 2.0)
    running.send(current_a=5.0)
    assert running.node.next_step_s == pytest.approx(running.now_s + 0.002)


def test_stale_readings_are_published_as_not_measured(running):
    running.rig.misread("age_s", 5.0)
    running.run(1)
    state = running.state
    assert np.isnan([*state.voltage_v, *state.soc, *state.temperature_c, state.current_a]).all()


def test_absurd_readings_are_published_as_the_ends_of_the_range(bench):
    bench.rig.misread("voltage_v", 65.535)
    bench.rig.misread("temperature_c", -273.0)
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
