"""What only the Python node has: its interface to a program, and steps that it can skip."""

import math
from dataclasses import replace

import numpy as np
import pytest

from firmware_bridge.node import PackNode
from firmware_bridge.protocol import Frame, NodeFault, NodeMode, Rejection
from tests.firmware.rig import Bench, pack_config


@pytest.fixture
def make_node():
    return PackNode


def hold_still(rig):
    """Give the node the same objects again, and count how often it asks."""
    feedback, measured, asked = rig.feedback(), rig.measure(), []
    rig.feedback = lambda: feedback
    rig.measure = lambda: asked.append(rig.now_s) or measured
    return asked


def test_a_step_on_the_same_feedback_and_readings_is_skipped_until_a_timer_or_a_frame(running, monkeypatch):
    hold_still(running.rig)
    running.step()
    judged, judge = [], running.node._readings.judge
    monkeypatch.setattr(running.node._readings, "judge", lambda *args: judged.append(args) or judge(*args))
    running.wait(0.5)
    running.step()
    assert (judged, running.node.next_step_s) == ([], 2.0)
    running.wait(0.5)
    assert (len(judged), running.states[-1][0]) == (1, 2.0)
    running.send(current_a=4.0)
    assert running.rig.given("converter") == [(4.0, 40.0)]


@pytest.mark.parametrize(
    ("news", "change", "fault"),
    [
        ("feedback", {"emergency_stop": True}, NodeFault.EMERGENCY_STOP),
        ("measure", {"alarm": True}, NodeFault.BMS_ALARM),
        (None, None, NodeFault.SHUTDOWN),
    ],
)
def test_any_news_is_acted_on_at_once(running, news, change, fault):
    hold_still(running.rig)
    running.step()
    if news:
        changed = replace(getattr(running.rig, news)(), **change)
        setattr(running.rig, news, lambda: changed)
    else:
        running.node.shutdown()
        assert running.node.next_timer_s == running.node.next_step_s == 1.000001
    running.step()
    assert running.node.faults == fault


def test_only_next_step_polls_and_a_skipped_step_keeps_it_polling(running):
    hold_still(running.rig)
    running.send(connect=False)
    assert (running.node.next_step_s, running.node.next_timer_s) == (1.002, 1.1)
    running.rig.advance(1.002)
    running.step()
    assert (running.node.next_step_s, running.node.next_timer_s) == (1.004, 1.1)


def test_a_new_node_is_due_at_once_and_has_touched_nothing(bench):
    node = bench.node
    assert (node.next_step_s, node.next_timer_s) == (-math.inf, -math.inf)
    assert (node.mode, node.faults, node.distrusted.any()) == (NodeMode.STOPPING, 0, False)
    assert not bench.rig.calls


@pytest.mark.parametrize("start_s", [-1000.0, 1e6])
def test_the_clock_may_start_anywhere(start_s):
    def story(start_s):
        bench = Bench(PackNode, pack_config(), relay_lag_s=0.05)
        bench.rig.now_s = bench.rig.moved_s = start_s
        bench.run(3, current_a=5.0)
        bench.run(4, range(2, 8), -1.0)
        bench.wait(4)
        return [(round(at - start_s, 6), *rest) for at, *rest in bench.rig.calls], bench.sent

    assert story(start_s) == story(0.0)


@pytest.mark.parametrize("first", [{"connect": False}, {"engaged": []}, {"current_a": 99.0}])
def test_a_node_cannot_start_connected_under_a_command_that_it_would_refuse(bench, first):
    with pytest.raises(ValueError, match=r"^a node cannot start connected under a command that it would not"):
        PackNode(pack_config(), bench.rig, connected=bench.command(**first))


def test_a_node_started_connected_keeps_its_first_set_point(new_bench):
    bench = new_bench(connected=range(4))
    node = PackNode(pack_config(), bench.rig, connected=bench.command(current_a=2.0))
    node.step([], 0.0)
    assert bench.rig.given("converter") == [(2.0, 20.0)]


def test_it_names_its_identifiers_and_counts_what_it_rejects(running):
    assert running.node.can_ids == set(range(0x110, 0x115))
    running.step([Frame(0x110, b"short")])
    assert running.node.rejected == {Rejection.LENGTH: 1}


def test_distrusted_cells_are_named_for_the_estimator(running):
    running.rig.misread("voltage_v", [3.6, 3.0, math.nan], [4, 5, 7])
    running.rig.readings["faulty"] = np.arange(8) == 6
    running.run(1, current_a=5.0)
    assert np.flatnonzero(running.node.distrusted).tolist() == [4, 5, 7]


def test_a_model_cannot_hide_frozen_readings(bench):
    bench.rig.readings["reported_v"] = np.full(8, 3.3)
    bench.connect().run(12)
    bench.run(7, current_a=5.0)
    assert NodeFault.MEASUREMENT_FROZEN in bench.node.faults


def test_readings_that_are_updated_in_place_do_not_look_frozen(bench):
    reported_v = bench.rig.readings["reported_v"] = np.full(8, 3.3)
    for period in range(20):
        reported_v += 0.001
        bench.run(1, current_a=5.0 * (period > 10))
    assert (bench.untroubled, bench.lost) == (True, [])


def test_the_uncertainty_of_each_soc_is_passed_on(bench):
    bench.rig.readings["soc_sigma"] = np.full(8, 0.02)
    bench.step()
    assert bench.state.soc_sigma == pytest.approx(0.02, abs=0.0005)


@pytest.mark.parametrize("name", ["voltage_v", "temperature_c"])
def test_drivers_for_another_number_of_cells_are_refused(bench, name):
    measured = replace(bench.rig.measure(), **{name: np.ones(7)})
    bench.rig.measure = lambda: measured
    with pytest.raises(ValueError, match="for each of 8 cells"):
        bench.step()
