"""Both nodes: which commands count."""

import math
import random

import numpy as np
import pytest

from firmware_bridge.protocol import CommandEncoder, Frame, NodeFault, NodeMode

REFUSED = [
    ({"engaged": []}, NodeFault.EMPTY_STRING),
    ({"cells": 7}, NodeFault.CELL_COUNT),
    ({"cells": 512}, NodeFault.CELL_COUNT),
    ({"current_a": 18.000001}, NodeFault.CURRENT_REFUSED),
    ({"current_a": -3.000001}, NodeFault.CURRENT_REFUSED),
    ({"current_a": 1e9}, NodeFault.CURRENT_REFUSED),
    ({"current_a": math.nan}, NodeFault.CURRENT_REFUSED),
    ({"power_w": math.nan}, NodeFault.CURRENT_REFUSED),
    ({"engaged": [0, 7]}, NodeFault.LOST_CELL_ENGAGED),
]


@pytest.mark.parametrize(("command", "why"), REFUSED)
def test_a_refused_command_zeroes_the_current_and_does_not_feed_the_timeout(running, command, why):
    running.rig.readings["faulty"] = np.arange(8) == 7
    running.run(1, **{"engaged": [4, 5], "current_a": 1.0} | command)
    assert (running.state.mode, running.state.faults) == (NodeMode.CONNECTED, why)
    assert (running.rig.engaged, running.rig.current_a) == ({0, 1, 2, 3}, 0.0)
    running.run(2, **command)
    assert running.rig.safe
    assert running.reconnect().node.faults == 0


@pytest.mark.parametrize("current_a", [18.0, -3.0])
def test_a_current_exactly_at_its_limit_is_served(running, current_a):
    running.run(4, current_a=current_a)
    assert (running.rig.current_a, running.node.faults) == (current_a, 0)


def test_a_stop_is_obeyed_even_from_a_gateway_with_the_wrong_cell_count(running):
    running.send(connect=False, cells=20)
    running.wait(0.2)
    assert running.rig.safe
    assert running.node.faults == NodeFault.CELL_COUNT


def test_a_command_counts_only_when_whole_in_whatever_order(running):
    for last in range(5):
        frames = running.frames([last, 7], 1.0 + last)
        final = frames.pop(last)
        running.rig.calls.clear()
        running.step(frames[::-1] + frames)
        running.wait(0.1)
        assert not running.rig.calls
        running.step([final])
        running.wait(0.1)
        assert (running.rig.engaged, running.rig.current_a) == ({last, 7}, 1.0 + last)


def test_no_command_with_one_wrong_bit_is_applied(running):
    for bit in range(5 * 64):
        running.encoder.counter += (
            0x303  # far enough that no wrong bit turns a frame into one of the last set
        )
        frames = running.frames([6, 7], 1.0)
        can_id, data, _ = frames[bit // 64]
        frames[bit // 64] = Frame(can_id, (int.from_bytes(data) ^ 1 << bit % 64).to_bytes(8))
        running.step(frames)
    assert not running.rig.calls


@pytest.mark.parametrize(
    "disguise",
    [
        lambda frame: frame._replace(extended=True),
        lambda frame: frame._replace(data=frame.data[:7]),
        lambda frame: frame._replace(data=frame.data + bytes(4)),
        lambda frame: frame._replace(can_id=frame.can_id + 0x400),
    ],
    ids=["extended", "short", "long", "foreign"],
)
def test_frames_that_only_resemble_a_command_are_ignored(running, disguise):
    running.step([disguise(frame) for frame in running.frames([6, 7], 1.0)])
    assert not running.rig.calls


def test_noise_on_the_command_identifiers_moves_nothing_and_blocks_nothing(running):
    draw = random.Random(2)
    for _ in range(10):
        running.step([Frame(draw.randint(0x110, 0x114), draw.randbytes(8)) for _ in range(200)])
    assert not running.rig.calls
    running.run(1, [6, 7])
    assert running.rig.engaged == {6, 7}


def test_a_frozen_counter_does_not_keep_the_pack_connected(running):
    frames = running.frames()
    for _ in range(3):
        running.step(frames)
        running.wait(1)
    assert running.rig.safe


def test_old_commands_played_again_do_not_count(running):
    running.encoder.counter = 100
    old = [running.frames([6, 7], 1.0) for _ in range(30)]
    running.run(1, current_a=5.0)
    for frames in old:
        running.step(frames)
    assert not running.rig.calls


def test_the_counter_may_wrap(bench):
    bench.encoder.counter = 2**32 - 2
    bench.run(6)
    assert bench.node.mode is NodeMode.CONNECTED


def test_a_restarted_gateway_is_obeyed_at_once_and_its_old_self_is_not(running):
    old = running.frames([4, 5])
    running.step(old)
    running.encoder = CommandEncoder()
    running.run(1, [6, 7], sender=2)
    running.step(old)
    running.wait(0.1)
    assert (running.rig.engaged, running.node.faults) == ({6, 7}, 0)


def test_a_gateway_that_restarts_under_the_same_number_is_obeyed_from_its_fourth_command(running):
    running.run(5)
    running.encoder = CommandEncoder()
    for expected in ({0, 1, 2, 3}, {0, 1, 2, 3}, {0, 1, 2, 3}, {6, 7}):
        running.send([6, 7])
        running.wait(0.1)
        assert running.rig.engaged == expected


@pytest.mark.parametrize("senders", [2, 3, 6])
def test_controllers_that_share_a_bus_stop_the_pack_until_one_is_left(running, senders):
    for _ in range(3):
        for sender in range(1, senders + 1):
            running.send(sender=sender)
        running.wait(1)
    assert running.rig.safe
    assert running.state.faults == NodeFault.TWO_SENDERS
    running.run(3)
    assert running.reconnect().node.faults == 0


def test_the_edges_of_a_contest_between_senders(running):
    for sender, wait_s in (2, 1.3), (2, 1.3), (1, 1.0):
        running.send(sender=sender)
        running.wait(wait_s)
    assert running.untroubled, "two changes a whole timeout apart are two restarts"
    running.send(sender=2)
    running.wait(2.599999)
    running.send(connect=False, sender=2)
    assert running.node.faults == NodeFault.TWO_SENDERS
    running.wait(0.000001)
    running.step()
    assert running.node.faults == 0


def test_a_reset_and_a_stop_count_even_if_another_command_comes_in_the_same_step(running):
    running.rig.emergency_stop = running.rig.readings["alarm"] = True
    running.run(1)
    running.rig.emergency_stop = running.rig.readings["alarm"] = False
    running.step(running.frames(connect=False, reset=True) + running.frames())
    assert running.node.faults == 0


def test_the_very_first_command_may_reset(bench):
    bench.rig.emergency_stop = True
    bench.step()
    bench.rig.emergency_stop = False
    bench.send(reset=True)
    assert bench.node.faults == 0


def test_a_refused_command_neither_connects_nor_leaves_any_power(bench):
    bench.run(1, connect=False)
    bench.run(2, current_a=99.0)
    assert bench.rig.safe
    bench.connect(current_a=5.0).run(1, current_a=99.0)
    assert bench.rig.given("converter") == [(0.0, 0.0)]
    bench.run(1, connect=False)
    bench.run(2, current_a=99.0)
    assert bench.rig.safe
