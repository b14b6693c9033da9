"""Both nodes: starting, stopping and publishing."""

import numpy as np
import pytest

from firmware_bridge.protocol import NodeFault, NodeMode
from tests.firmware.rig import FAST, LEADING, SLOW, pack_config

NO_CURRENT = (0.0, 0.0)


def test_a_node_with_no_commands_stays_safe_and_reports_no_fault(bench):
    bench.wait(10)
    assert bench.rig.safe
    assert (bench.state.mode, bench.state.faults) == (NodeMode.SAFE, 0)


def test_the_start_is_pattern_then_precharge_then_contactor_then_current(bench):
    bench.wait(0.1)
    bench.run(1, current_a=5.0)
    rig = bench.rig
    pattern_s = max(at for at, name, _ in rig.calls if name == "switches")
    assert pattern_s + 0.0005 <= rig.when("precharge", True)
    assert rig.when("precharge", True) + 0.5 <= rig.when("contactor", True)
    assert rig.when("contactor", True) + 0.008 <= rig.when("converter", (5.0, 50.0))
    assert (rig.engaged, rig.current_a, rig.closed("precharge")) == ({0, 1, 2, 3}, 5.0, False)


def test_the_pattern_is_held_during_precharge(bench):
    bench.send()
    bench.wait(0.2)
    bench.send(range(8))
    bench.wait(0.2)
    assert (bench.node.mode, bench.rig.engaged) == (NodeMode.PRECHARGE, {0, 1, 2, 3})
    bench.wait(0.3)
    assert (bench.node.mode, bench.rig.engaged) == (NodeMode.CONNECTED, set(range(8)))


def test_the_contactor_waits_for_the_link_to_charge(bench):
    bench.rig.readings["link_voltage_v"] = 12.5
    bench.run(1)
    assert bench.node.mode is NodeMode.PRECHARGE
    assert not bench.rig.closed("contactor")
    bench.rig.readings["link_voltage_v"] = 12.6
    bench.run(1)
    assert bench.node.mode is NodeMode.CONNECTED


def test_a_link_that_never_charges_latches_a_fault(bench):
    bench.rig.readings["link_voltage_v"] = 0.0
    bench.run(7)
    assert bench.node.faults == NodeFault.PRECHARGE_FAILED
    assert bench.rig.safe
    assert ("contactor", True) not in [call[1:] for call in bench.rig.calls]


def test_a_stop_during_precharge_never_closes_the_contactor(bench):
    bench.send()
    bench.wait(0.2)
    bench.run(1, connect=False)
    assert bench.rig.safe
    assert ("contactor", True) not in [call[1:] for call in bench.rig.calls]


@pytest.mark.parametrize("cause", ["command", "timeout", "shutdown"])
def test_the_safe_sequence_is_current_then_contactor_then_bypass(running, cause):
    if cause == "command":
        running.send(connect=False)
    elif cause == "shutdown":
        running.node.shutdown()
    running.wait(2)
    rig = running.rig
    assert rig.when("converter", NO_CURRENT) + 0.003 <= rig.when("contactor", False)
    assert rig.when("contactor", False) + 0.008 <= min(at for at, name, _ in rig.calls if name == "switches")
    assert rig.safe
    assert running.node.mode is NodeMode.SAFE


@pytest.mark.parametrize(
    ("config", "reading", "waits_s"),
    [
        (pack_config(), {"current_a": 0.360001}, 0.75),
        (pack_config(), {"current_a": -0.36}, 0.0),
        (pack_config(), {"current_a": 0.0, "age_s": 0.5}, 0.5),
        (pack_config(), {"current_a": 30.0}, 0.1),
        (pack_config(), {"current_a": 30.0, "age_s": 3.0}, 0.75),
        (LEADING, {"current_a": 5.0}, 2.0),
        (SLOW, {"current_a": 5.0}, 9.0),
    ],
)
def test_the_contactor_waits_for_a_new_reading_of_no_current_but_not_for_ever(
    new_bench, config, reading, waits_s
):
    bench = new_bench(config).connect(current_a=5.0)
    bench.rig.readings |= {"current_a": 5.0}
    bench.send(connect=False)
    bench.rig.readings |= {"current_a": 0.0} | reading
    bench.step()
    bench.polls_in_vain = "age_s" in reading  # which here, unlike a real age, does not grow
    bench.run(3, connect=False)
    assert bench.rig.when("contactor", False) - bench.rig.when("converter", NO_CURRENT) == pytest.approx(
        waits_s
    )
    assert bench.rig.safe


@pytest.mark.parametrize("cells_v", [3.3, 0.0], ids=["dead sensor", "restarting BMS"])
def test_a_false_reading_of_no_current_does_not_open_the_contactor_under_load(new_bench, cells_v):
    bench = new_bench(converter_lag_s=0.4).connect(current_a=5.0)
    bench.rig.readings |= {"current_a": 0.0, "voltage_v": np.full(8, cells_v)}
    bench.run(5, current_a=5.0)
    assert bench.rig.when("contactor", False) - bench.rig.when("converter", NO_CURRENT) == pytest.approx(0.75)


@pytest.mark.parametrize("current_a", [5.0, -2.0])
def test_a_set_point_that_is_still_on_its_way_is_waited_out(new_bench, current_a):
    bench = new_bench(converter_lag_s=0.4).connect(current_a=0.0)
    bench.send(current_a=current_a)
    bench.wait(0.1)
    bench.run(2, connect=False)
    sent_s = bench.rig.when("converter", (current_a, 10 * current_a))
    assert bench.rig.when("contactor", False) - sent_s == pytest.approx(0.85, abs=0.003)


@pytest.mark.parametrize(("asked_a", "reading_a", "waits"), [(0.36, 0.0, False), (5.0, 0.36, True)])
def test_the_idle_current_itself_is_none_as_a_set_point_and_as_a_reading(
    new_bench, asked_a, reading_a, waits
):
    bench = new_bench(converter_lag_s=0.4).connect(current_a=0.0)
    bench.rig.readings |= {"current_a": reading_a}
    bench.send(current_a=asked_a)
    bench.wait(0.1)
    stopped_s = bench.rig.now_s
    bench.run(2, connect=False)
    assert bench.rig.when("contactor", False) - stopped_s == pytest.approx(0.75 * waits, abs=0.003)


def test_a_slow_converter_is_never_cut_off_under_load(new_bench):
    bench = new_bench(converter_lag_s=0.4).connect(current_a=5.0)
    bench.run(1, current_a=5.0)
    bench.run(1, connect=False)
    assert 0.399 <= bench.rig.when("contactor", False) - bench.rig.when("converter", NO_CURRENT) <= 0.403


@pytest.mark.parametrize("cause", ["command", "broken wire", "emergency stop"])
def test_a_slow_contactor_with_a_broken_feedback_wire_shorts_nothing(new_bench, cause):
    bench = new_bench(relay_lag_s=0.05).connect(current_a=5.0)
    rig = bench.rig
    rig.lies["contactor"], rig.emergency_stop = False, cause == "emergency stop"
    bench.run(1, connect=cause != "command")
    first_move_s = min(at for at, name, _ in rig.calls if name == "switches")
    assert first_move_s - rig.when("contactor", False) == pytest.approx(0.100001, abs=1e-7)
    assert rig.safe


def test_a_slow_precharge_relay_with_a_broken_feedback_wire_shorts_nothing(new_bench):
    bench = new_bench(relay_lag_s=0.05)
    bench.rig.lies["precharge"] = False
    bench.run(6)
    assert (bench.node.faults, bench.rig.safe) == (NodeFault.PRECHARGE_FAILED, True)
    assert True not in bench.rig.given("contactor"), "nothing showed that the link was charged"


def test_the_arc_is_timed_from_the_moment_that_a_late_contactor_lets_go(running):
    running.rig.lag_s["contactor"] = 0.15
    running.run(1, connect=False)
    first_move_s = min(at for at, name, _ in running.rig.calls if name == "switches")
    assert 0.19 <= first_move_s - running.rig.when("contactor", False) <= 0.193


def test_a_late_step_does_not_shorten_the_wait_for_the_contactor(running):
    running.rig.emergency_stop = True
    running.step()
    running.rig.advance(running.now_s + 0.5)
    running.step()
    running.wait(0.099)
    assert not running.rig.given("switches")


def test_feedback_that_shows_the_contactor_closed_too_soon_starts_no_current(new_bench):
    bench = new_bench(relay_lag_s=0.05)
    bench.send(current_a=5.0)
    while True not in bench.rig.given("contactor"):
        bench.wait(0.01)
    bench.rig.lies["contactor"] = True
    bench.run(1, current_a=5.0)
    assert bench.rig.when("converter", (5.0, 50.0)) - bench.rig.when("contactor", True) >= 0.06


def test_a_stop_comes_before_the_pattern_that_arrives_with_it(running):
    running.rig.readings["alarm"] = True
    running.send(range(4, 8), 2.0)
    assert [call[1:] for call in running.rig.calls] == [("converter", NO_CURRENT)]


def test_a_safe_pack_whose_contactor_reports_closed_opens_its_bypass_switches(bench):
    bench.wait(0.5)
    bench.rig.lies["contactor"] = True
    bench.step()
    bench.wait(0.3)
    assert (bench.node.mode, bench.rig.closed("bypass").any()) == (NodeMode.STOPPING, False)
    assert bench.node.next_step_s == 1.0, "a welded contactor is not polled"


def test_a_safe_node_sleeps_from_one_state_set_to_the_next(bench):
    bench.send(connect=False)
    bench.wait(2)
    assert bench.node.next_step_s == 3.0


def test_the_contactor_never_closes_on_cells_that_were_all_lost_during_precharge(bench):
    bench.send([0])
    bench.wait(0.3)
    bench.rig.readings["faulty"] = np.arange(8) == 0
    bench.send([1])
    assert bench.node.mode is NodeMode.STOPPING


def test_a_fault_that_comes_as_precharge_fails_is_reported_too(bench):
    bench.rig.readings["link_voltage_v"] = 0.0
    bench.run(5)
    bench.send()
    bench.rig.advance(5.2)
    bench.rig.readings["alarm"] = True
    bench.step()
    bench.rig.readings["alarm"] = False
    bench.run(1)
    assert bench.node.faults == NodeFault.BMS_ALARM | NodeFault.PRECHARGE_FAILED


def test_after_shutdown_no_command_connects(running):
    running.node.shutdown()
    running.run(3, reset=True)
    assert running.rig.safe
    assert running.state.faults == NodeFault.SHUTDOWN


@pytest.mark.parametrize("config", [pack_config(), FAST], ids=["1s", "50ms"])
class TestTimeout:
    def test_the_pack_is_safe_within_three_periods(self, new_bench, config):
        bench = new_bench(config).connect(current_a=5.0)
        bench.send(current_a=5.0)
        sent_s = bench.now_s
        bench.wait(3 * bench.period_s)
        assert bench.rig.when("converter", NO_CURRENT) - sent_s == pytest.approx(2.6 * bench.period_s)
        assert bench.rig.safe
        assert bench.node.faults == NodeFault.COMMAND_TIMEOUT

    def test_one_lost_command_and_a_late_next_one_are_survived(self, new_bench, config):
        bench = new_bench(config).connect(current_a=5.0)
        bench.wait(1.5 * bench.period_s)
        bench.run(2, current_a=5.0)
        assert not bench.rig.calls

    def test_commands_that_return_reconnect_only_by_way_of_the_safe_state(self, new_bench, config):
        bench = new_bench(config).connect()
        bench.wait(4)
        bench.run(3, current_a=5.0)
        assert bench.rig.safe
        assert bench.state.faults == NodeFault.COMMAND_TIMEOUT
        assert bench.reconnect().node.faults == 0


def test_a_node_started_connected_applies_a_command_within_its_step(new_bench):
    bench = new_bench(FAST, connected=range(4), switch_lag_s=0.0, converter_lag_s=0.0)
    bench.step()
    assert (bench.state.mode, bench.state.contactor_closed) == (NodeMode.CONNECTED, True)
    bench.send(range(3, 8), 0.053001)
    assert (bench.rig.engaged, bench.rig.current_a) == (set(range(3, 8)), 0.053001)


def test_a_node_started_connected_times_out_too(new_bench):
    bench = new_bench(connected=range(4))
    bench.wait(3)
    assert bench.rig.safe


def test_a_node_that_wakes_on_a_live_pack_opens_the_contactor_before_it_moves_a_cell(bench):
    engaged = np.arange(8) < 5
    bench.rig.actual |= {"series": engaged, "bypass": ~engaged, "contactor": True}
    bench.wait(0.099)
    assert bench.rig.engaged == set(range(5))
    bench.wait(0.1)
    assert bench.rig.safe


def test_state_comes_at_the_first_step_and_then_every_period(running):
    running.run(3, current_a=5.0)
    assert [at for at, _ in running.states] == [0, 1, 2, 3, 4]
    state = running.state
    assert (state.current_a, state.pack_voltage_v, state.contactor_closed) == (5.0, 13.2, True)
    assert state.engaged.tolist() == [True] * 4 + [False] * 4
    for name in running.rig.readings:
        assert getattr(state, name).tolist() == getattr(running.rig.measure(), name).tolist()


def test_missed_state_sets_are_skipped(bench):
    bench.step()
    bench.rig.advance(5.5)
    bench.step()
    bench.wait(1)
    assert [at for at, _ in bench.states] == [0, 5.5, 6]


def test_a_state_set_waits_for_a_changing_pattern(running):
    running.wait(0.999)
    running.run(1, range(4, 8))
    published_s, state = running.states[-1]
    assert 2 < published_s < 2.1
    assert state.engaged.tolist() == [False] * 4 + [True] * 4


def test_a_state_set_waits_no_longer_than_a_tenth_of_its_period(new_bench):
    bench = new_bench(FAST).connect()
    bench.rig.stuck["bypass", 5] = True
    bench.wait(0.049)
    bench.send(range(6))
    bench.wait(0.03)
    assert bench.states[-1][0] == 0.855
