"""Both nodes: changing the pattern, and switches and relays that do not follow."""

import random

import numpy as np
import pytest

from firmware_bridge.protocol import NodeFault, NodeMode
from tests.firmware.rig import FAST, LARGE, LEADING, RATED, pack_config


def writes(rig):
    return [(at, *map(np.array, value)) for at, name, value in rig.calls if name == "switches"]


@pytest.mark.parametrize("config", [pack_config(), FAST, LARGE], ids=["8", "8-no-dead-time", "70"])
def test_the_string_stays_within_one_cell_of_its_old_and_new_counts(new_bench, config):
    bench, draw, old = new_bench(config).connect([0]), random.Random(1), {0}
    for turn in range(8 if config is LARGE else 40):
        count = len(old) if turn % 3 == 0 else draw.randint(1, bench.cells)
        new = set(draw.sample(range(bench.cells), count))
        bench.rig.calls.clear()
        bench.run(1, new)
        assert bench.rig.engaged == new
        for _, series, bypass in writes(bench.rig):
            assert series.sum() >= max(min(len(old), len(new)) - 1, 1)
            assert (~bypass).sum() <= max(len(old), len(new)) + 1
        old = new


@pytest.mark.parametrize("new", [range(8), [0], range(4, 8), [5, 6]])
def test_a_live_string_moves_by_one_cell_each_way_at_a_time(running, new):
    running.run(1, new)
    driven, waves_s = np.arange(8) < 4, []
    for at, series, bypass in writes(running.rig):
        if (breaking := ~series & ~bypass).any() and (not waves_s or at > waves_s[-1]):
            assert max((breaking & driven).sum(), (breaking & ~driven).sum()) == 1
            waves_s.append(at)
        driven = series | driven & ~bypass
    assert len(waves_s) == max(len(set(new) - set(range(4))), len(set(range(4)) - set(new)))
    assert np.diff(waves_s) == pytest.approx(0.005)


@pytest.mark.parametrize("current_a", [5.0, -2.0, 0.1])
def test_a_held_string_keeps_its_voltage_through_a_swap(new_bench, current_a):
    """An open cell's diodes leave it out of a discharge, and put it into a charge."""
    bench = new_bench(LEADING).connect()
    bench.rig.converter = lambda _: current_a
    bench.run(1, [2, 3, 4, 5])
    assert bench.rig.engaged == {2, 3, 4, 5}
    assert bench.untroubled
    steps = writes(bench.rig)
    in_string = {int((series if current_a > 0 else ~bypass).sum()) for _, series, bypass in steps}
    assert in_string == ({3, 4} if current_a == 0.1 else {4})  # at rest the capacitor holds the voltage
    for cell in (0, 1, 4, 5):
        is_open = [not (series[cell] or bypass[cell]) for _, series, bypass in steps]
        broke, made = is_open.index(True), len(steps) - is_open[::-1].index(True)
        assert steps[made][0] - steps[broke][0] >= 0.001


def test_a_stop_in_the_middle_of_a_swap_finishes_it(new_bench):
    bench = new_bench(LEADING, relay_lag_s=0.05).connect()
    bench.rig.converter = lambda _: 5.0
    bench.send([1, 2, 3, 4])
    bench.wait(0.0005)
    bench.send(connect=False)
    bench.wait(0.02)
    assert bench.rig.live
    assert bench.rig.engaged == {1, 2, 3, 4}


def test_a_string_that_is_off_the_link_moves_all_at_once(running):
    running.run(1, connect=False)
    assert len(writes(running.rig)) == 2


LATE = [
    # from, to, and the cells in the string until the current has changed; the limits are 11 V and 21 V
    ((range(6), 15.0), (range(3), 2.0), 4),
    ((range(6), 15.0), ([0, 6, 7], 0.0), 4),
    ((range(4), 2.0), (range(7), 15.0), 5),
    ((range(6), 15.0), (range(4), 2.0), 4),
    ((range(4), 2.0), (range(5), 15.0), 5),
    ((range(6), 2.0), (range(3), 15.0), 3),
    ((range(4), 15.0), (range(7), 2.0), 7),
    ((range(6), 2.36), (range(3), 2.1), 3),
    ((range(4), 2.1), (range(7), 2.36), 7),
]


@pytest.mark.parametrize(("old", "new", "meanwhile"), LATE)
def test_a_step_towards_a_pack_voltage_limit_waits_for_a_late_converter(new_bench, old, new, meanwhile):
    bench = new_bench(RATED, converter_lag_s=0.3).connect(*old)
    bench.run(1, *old)
    bench.send(*new)
    bench.wait(0.29)
    assert (len(bench.rig.engaged), bench.rig.current_a) == (meanwhile, old[1])
    assert set(new[0]) <= bench.rig.engaged or bench.rig.engaged <= set(new[0])
    bench.wait(0.06)
    assert (bench.rig.engaged, bench.rig.current_a) == (set(new[0]), new[1])


def test_the_pattern_does_not_wait_long_for_a_converter_that_never_follows(new_bench):
    bench = new_bench(RATED).connect(range(4), 5.0)
    bench.rig.converter = lambda _: 5.0
    bench.send(range(3), 1.0)
    bench.wait(0.749)
    assert len(bench.rig.engaged) == 4
    bench.wait(0.002)
    assert len(bench.rig.engaged) == 3


def test_the_pattern_does_not_wait_for_a_load_that_leads(new_bench):
    bench = new_bench(LEADING).connect(range(6))
    bench.rig.converter = lambda _: -2.0
    bench.send(range(8), 5.0)
    bench.wait(0.02)
    assert len(bench.rig.engaged) == 8


def test_a_pattern_that_never_stands_does_not_hold_the_current_back_for_long(new_bench):
    bench = new_bench(LARGE).connect(range(30))
    started_s = bench.now_s
    for turn in range(20):
        bench.send([(cell + 17 * (turn + 1)) % 70 for cell in range(30)], 5.0)
        bench.wait(0.05)
    assert bench.rig.when("converter", (5.0, 50.0)) - started_s == pytest.approx(0.75)


def test_a_switch_closes_only_a_dead_time_after_its_partner_opened(new_bench):
    bench = new_bench(switch_lag_s=0.0).connect()
    bench.run(1, range(4, 8))
    for cell in range(8):
        opened_s = min(
            at for at, series, bypass in writes(bench.rig) if not series[cell] and not bypass[cell]
        )
        made_s = min(at for at, *pair in writes(bench.rig) if pair[cell < 4][cell])
        assert made_s - opened_s >= 0.001


def test_a_switch_slower_than_the_dead_time_is_waited_for(running):
    running.rig.lag_s["series"] = 0.012
    running.run(1, range(4, 8))
    assert (running.rig.engaged, running.node.faults) == ({4, 5, 6, 7}, 0)


def test_a_new_current_waits_for_its_pattern(running):
    running.run(1, range(4, 8), -2.0)
    assert running.rig.when("converter", (-2.0, -20.0)) > writes(running.rig)[-1][0]


def test_a_command_that_comes_in_mid_change_wins(running):
    running.send(range(4, 8))
    running.wait(0.004)
    running.run(1, [0, 7], 1.0)
    assert (running.rig.engaged, running.rig.current_a) == ({0, 7}, 1.0)


@pytest.mark.parametrize("defect", [{("bypass", 5): True}, {("series", 5): False}], ids=["welded", "dead"])
def test_a_cell_that_cannot_join_is_lost_and_the_rest_carry_on(running, defect):
    running.rig.stuck |= defect
    running.run(1, range(2, 8), 2.0)
    assert running.lost == [5]
    assert (running.rig.engaged, running.rig.current_a) == ({2, 3, 4, 6, 7}, 2.0)
    assert running.rig.closed("bypass")[5]
    running.run(1, range(5), 3.0)
    assert (running.state.mode, running.state.faults, running.rig.current_a) == (NodeMode.CONNECTED, 0, 3.0)


def test_a_reset_gives_a_lost_cell_another_chance(running):
    running.rig.stuck["bypass", 5] = True
    running.run(1, range(6))
    running.rig.stuck.clear()
    running.run(1, reset=True)
    running.run(1, range(6))
    assert running.rig.engaged == set(range(6))


def test_losing_the_only_engaged_cell_stops_the_pack_without_a_short(bench):
    bench.connect([0], 1.0).rig.stuck["series", 0] = False
    bench.run(1, [0], 1.0)
    assert bench.rig.safe


def test_the_last_cell_stays_in_when_its_replacement_cannot_join(bench):
    bench.connect([0], 1.0).rig.stuck["bypass", 1] = True
    bench.run(1, [1], 2.0)
    assert bench.rig.safe


def test_a_cell_that_the_bms_calls_faulty_leaves_at_once_and_may_return(running):
    running.rig.readings["faulty"] = np.arange(8) == 1
    running.rig.readings["voltage_v"][1] = np.nan
    running.step()
    running.wait(1)
    assert (running.rig.engaged, running.rig.current_a) == ({0, 2, 3}, 5.0)
    assert running.lost == [1]
    running.rig.readings["faulty"] = None
    running.rig.readings["voltage_v"][1] = 3.3
    running.run(1, [0, 2, 3])
    running.run(1)
    assert running.rig.engaged == {0, 1, 2, 3}


@pytest.mark.parametrize("defect", [{("series", 0): True}, {("bypass", 0): False}], ids=["welded", "dead"])
def test_a_cell_that_cannot_be_bypassed_stops_the_pack(running, defect):
    running.rig.stuck |= defect
    running.run(2, range(1, 5), 2.0)
    assert (running.node.mode, running.node.faults) == (NodeMode.SAFE, NodeFault.SWITCH_STUCK)
    assert not running.rig.live
    assert ("converter", (2.0, 20.0)) not in [call[1:] for call in running.rig.calls]


def test_the_string_is_never_bypassed_behind_a_welded_contactor(running):
    running.rig.stuck["contactor"] = True
    running.run(3, connect=False)
    assert (running.state.mode, running.state.faults) == (NodeMode.STOPPING, NodeFault.CONTACTOR_WELDED)
    assert (running.rig.engaged, running.rig.current_a) == ({0, 1, 2, 3}, 0.0)
    running.rig.stuck.clear()
    running.run(3)
    assert running.rig.safe
    assert running.node.faults == NodeFault.CONTACTOR_WELDED


def test_a_welded_precharge_relay_counts_as_a_live_link(running):
    running.rig.stuck["precharge"] = True
    running.run(2)
    assert running.node.faults == NodeFault.CONTACTOR_WELDED
    assert (running.rig.engaged, running.rig.closed("contactor")) == ({0, 1, 2, 3}, False)


def test_a_node_that_wakes_behind_a_welded_contactor_closes_no_switch(bench):
    bench.rig.stuck["contactor"] = True
    bench.run(2)
    assert not bench.rig.closed("bypass").any()
    assert bench.node.faults == NodeFault.CONTACTOR_WELDED


@pytest.mark.parametrize("connected", [False, True])
def test_a_contactor_that_is_open_against_its_command_latches_a_fault(bench, connected):
    if connected:
        bench.connect()
    bench.rig.stuck["contactor"] = False
    bench.run(2, current_a=1.0)
    assert bench.node.faults == NodeFault.CONTACTOR_OPEN
    assert bench.rig.safe
