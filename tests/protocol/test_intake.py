"""The gateway's intake and its judgement of plausibility, at each of their edges."""

import math
from dataclasses import astuple, replace

import msgpack
import numpy as np
import pytest

from controller.config import load_config
from controller.gateway.intake import Intake
from firmware_bridge.config.loader import override
from firmware_bridge.protocol import (
    Command,
    CommandEncoder,
    CurrentRequest,
    CurrentRequestEncoder,
    NodeFault,
    NodeMode,
    PackState,
    PowerRequest,
    RequestEncoder,
    StateEncoder,
    can_ids,
)

CELLS, US = 8, 1
SETTINGS = {
    "pack.cells": CELLS,
    "pack.switch_ohm": 0.01,
    "pack.ambient_c": 20.0,
    "cell.r0_ohm": 0.02,
    "cell.r1_ohm": 0.03,
    "cell.capacity_ah": 1.0,
    "cell.ocv_table": [[0, 2.0], [1, 4.0]],
    "limits.cell_voltage_v": [2.0, 4.0],
    "limits.pack_voltage_v": [6.0, 32.0],
    "limits.current_a": [-10.0, 8.0],
    "limits.temperature_c": [0.0, 45.0],
}


def first(count, value=True, rest=False):
    return np.array([value] * count + [rest] * (CELLS - count))


def pack(count=5, **changes):
    """At rest, with `count` cells of 3.2 V in the string."""
    cells = [np.full(CELLS, value) for value in (3.2, 0.6, 0.9, 25.0)]
    state = PackState(
        *cells, first(count), first(0), 0.0, 3.2 * count, True, NodeMode.CONNECTED, NodeFault(0)
    )
    return replace(state, **changes)


class Listener:
    def __init__(self, period_s=1.0, **changes):
        self.config = override(load_config(), SETTINGS | {"control.period_s": period_s} | changes)
        self.intake, self.encoder = Intake(self.config, US), StateEncoder(9)

    def hear(self, state, at_s=0.0, age_s=0.0):
        return self.take(self.encoder.encode(state), at_s, age_s)

    def take(self, frames, at_s=0.0, age_s=0.0):
        return self.intake.take([(at_s, frame) for frame in frames], at_s + age_s)

    def restarted(self, without=()):
        snapshot = msgpack.unpackb(msgpack.packb(self.intake.snapshot()))
        self.intake = Intake(self.config, US)
        self.intake.restore({key: value for key, value in snapshot.items() if key not in without})
        return self.intake


def problem(*states, apart_s=1.0, **settings):
    """What is said of the last of these sets."""
    listener = Listener(**settings)
    for number, state in enumerate(states):
        news = listener.hear(state, 100 + number * apart_s)
    assert news.implausible != news.fresh
    return listener.intake.problem


def test_it_listens_to_nodes_requests_and_other_controllers():
    assert can_ids() - Listener().intake.can_ids == {*range(0x130, 0x138), 0x14C, 0x14D}


def test_silence_brings_nothing():
    listener = Listener()
    assert not any(astuple(listener.take([])))
    assert (listener.intake.newest, listener.intake.believed, listener.intake.problem) == (None, None, None)
    assert listener.take([]).other_controller is False


@pytest.mark.parametrize(("age_s", "fresh"), [(3.0, True), (3.01, False)])
def test_a_set_or_request_is_fresh_for_a_period_and_a_half(age_s, fresh):
    listener, request = Listener(2.0), PowerRequest((5.0,))
    news = listener.take(listener.encoder.encode(pack()) + RequestEncoder().encode(request), 10.0, age_s)
    assert (news.fresh, news.usable, news.implausible) == (fresh, fresh, False)
    assert news.request == (request if fresh else None)


@pytest.mark.parametrize(("age_s", "usable"), [(3.5, True), (3.51, False)])
def test_one_lost_set_is_ridden_through(age_s, usable):
    listener = Listener(2.0)
    listener.hear(pack(), 10.0)
    listener.restarted()
    news = listener.take([], 10.0 + age_s)
    assert (news.fresh, news.usable) == (False, usable)
    assert not listener.take([], 10.0 + age_s).usable


def test_the_later_request_counts_in_either_unit():
    watts, amperes = PowerRequest((5.0,)), CurrentRequest((1.0,))
    frames = RequestEncoder().encode(watts), CurrentRequestEncoder().encode(amperes)
    assert Listener().take(frames[0] + frames[1]).request == amperes
    assert Listener().take(frames[1] + frames[0] + frames[1][:1]).request == watts


@pytest.mark.parametrize(("senders", "other"), [([US], False), ([2], True), ([2, US], True)])
def test_another_controller_is_noticed(senders, other):
    frames = [f for s in senders for f in CommandEncoder().encode(Command(True, first(5), 0, 0, sender=s))]
    assert Listener().take(frames).other_controller is other


def test_a_pack_of_another_size_is_named():
    listener = Listener(**{"pack.cells": 9})
    news = listener.hear(pack())
    assert (news.wrong_cell_count, news.fresh) == (True, False)
    assert listener.restarted().problem == "the pack reports 8 cells, but 9 are configured"


EDGES = [
    ("voltage_v", 0.5, 0.4999, 3.2, 3.0),
    ("voltage_v", 5.4, 5.4001, 3.2, 3.0),
    ("voltage_v", 3.2, math.nan, 3.2, 3.0),
    ("soc", -0.1, -0.1001, 0.6, 0.5),
    ("soc", 1.1, 1.1001, 0.6, 0.5),
    ("soh", 0.1, 0.0999, 0.9, 1.0),
    ("soh", 1.5, 1.5001, 0.9, 1.0),
    ("temperature_c", -39.5, -39.52, 25.0, 20.0),
    ("temperature_c", 124.5, 124.52, 25.0, 20.0),
]


@pytest.mark.parametrize(("name", "last", "absurd", "usual", "ordinary"), EDGES)
def test_an_absurd_reading_costs_its_own_cell(name, last, absurd, usual, ordinary):
    assert problem(pack(**{name: first(7, usual, last)})) is None
    listener, values = Listener(), [*[usual] * 5, last, absurd, absurd]
    assert listener.hear(pack(**{name: np.array(values)})).fresh
    intake = listener.restarted()
    assert intake.problem == f"cell 7 reads {name} = {absurd:g}"
    assert intake.believed.state.lost.tolist() == [False] * 6 + [True] * 2
    assert getattr(intake.believed.state, name).tolist() == [*values[:6], ordinary, ordinary]
    assert not intake.newest.state.lost.any()


def test_the_bounds_give_way_to_wider_temperature_limits():
    wide = {"limits.temperature_c": [-40.0, 130.0]}
    assert problem(pack(temperature_c=first(1, -45.0, 135.0)), **wide) is None
    for absurd in (-45.02, 135.02):
        assert problem(pack(temperature_c=first(1, absurd, 25.0)), **wide)


@pytest.mark.parametrize(("count", "believed"), [(4, True), (5, False)])
def test_a_set_is_refused_when_most_cells_read_absurdly(count, believed):
    listener = Listener()
    news = listener.hear(pack(soc=first(count - 1, 1.5, 0.6), soh=first(7, 0.9, 0.0)))
    assert (news.fresh, news.implausible) == (believed, not believed)
    assert listener.intake.problem == "cell 1 reads soc = 1.5"


def test_cells_that_the_node_has_lost_may_read_anything():
    listener = Listener()
    assert listener.hear(pack(voltage_v=first(6, math.nan, 3.2), lost=first(7))).fresh
    believed = listener.intake.believed.state
    assert (listener.intake.problem, believed.lost.sum(), believed.voltage_v[0]) == (None, 7, 3.0)


def test_the_string_as_a_whole_is_bounded():
    assert problem(pack(current_a=-50.0, pack_voltage_v=20.0)) is None
    assert problem(pack(current_a=-50.01)) == "the pack reads current_a = -50.01"
    assert problem(pack(current_a=math.nan)) == "the pack reads current_a = nan"
    assert problem(pack(pack_voltage_v=math.nan)) == "the pack reads pack_voltage_v = nan"


SWAPPED = pack(engaged=first(5)[::-1])


@pytest.mark.parametrize(
    ("earlier", "now", "below_v", "above_v"),
    [
        ([], pack(), 0.8, 0.8),
        ([pack()], pack(), 0.8, 0.8),
        ([], pack(current_a=5.0, pack_voltage_v=15.6), 0.78, 0.78),
        ([SWAPPED], pack(), 4.8, 4.8),
        ([pack(3), pack(4), pack()], pack(), 12.8, 4.8),
        ([pack(7)], pack(), 4.8, 12.8),
        ([pack(current_a=-3.0), pack(current_a=6.0)], pack(current_a=5.0, pack_voltage_v=15.6), 3.98, 3.98),
        ([], pack(lost=first(2) | ~first(7)), 8.8, 8.8),
    ],
    ids=["alone", "steady", "loaded", "swap", "fewer", "more", "current", "lost"],
)
def test_the_pack_may_differ_from_its_cells_by_what_a_slow_bms_explains(earlier, now, below_v, above_v):
    for room_v in (-below_v, above_v):
        inside, outside = (now.pack_voltage_v + room_v + v * np.sign(room_v) for v in (-0.001, 0.001))
        assert problem(*earlier, replace(now, pack_voltage_v=inside)) is None
        assert problem(*earlier, replace(now, pack_voltage_v=outside)) == (
            f"the engaged cells add up to {now.pack_voltage_v:.1f} V, but the pack reads {outside:.1f} V"
        )


@pytest.mark.parametrize(
    ("settings", "lag_s"),
    [({"period_s": 0.5}, 3.0), ({"period_s": 4.0}, 12.0), ({"node.measurement_timeout_s": 5.0}, 6.0)],
)
def test_a_bms_may_lag_only_so_long(settings, lag_s):
    late = pack(pack_voltage_v=9.6)
    assert problem(pack(3), late, apart_s=lag_s, **settings) is None
    assert problem(pack(3), late, apart_s=lag_s + 0.01, **settings)
    assert problem(pack(3), pack(3), pack(), late, apart_s=0.6 * lag_s, **settings)


def test_the_sum_is_not_judged_with_the_contactor_open():
    assert problem(pack(pack_voltage_v=0.0, mode=NodeMode.PRECHARGE)) is None


def test_most_cells_soc_may_not_jump():
    def jumped(count, to, before=None, **changes):
        return problem(before or pack(soc=np.full(CELLS, 0.0)), pack(soc=first(count, to, 0.0), **changes))

    assert jumped(8, 0.2) is None
    assert jumped(4, 0.9) is None
    assert jumped(5, 0.201) == "the SOC of 5 cells jumped"
    assert problem(pack(), pack(soc=np.zeros(CELLS))) == "the SOC of 8 cells jumped"
    assert jumped(5, 0.9, lost=first(1)) is None
    assert jumped(5, 0.9, pack(soc=np.zeros(CELLS), lost=first(1))) is None
    unsure = pack(soc=np.zeros(CELLS), soc_sigma=np.full(CELLS, 0.125))
    assert jumped(8, 0.575, unsure) is None
    assert jumped(8, 0.576, unsure)


@pytest.mark.parametrize(("period_s", "memory_s"), [(1.0, 10.0), (4.0, 20.0)])
def test_a_jump_that_lasts_is_believed(period_s, memory_s):
    empty = pack(soc=np.zeros(CELLS))
    assert problem(pack(), empty, apart_s=memory_s, period_s=period_s)
    assert problem(pack(), empty, apart_s=memory_s + 0.01, period_s=period_s) is None


def test_a_lost_set_is_reckoned_from_the_last_command():
    listener = Listener(36.0)
    listener.hear(pack())
    state = listener.intake.reckon(first(2), 9.0)
    assert state.engaged.tolist() == first(2).tolist()
    assert state.soc == pytest.approx(first(2, 0.5, 0.6))
    cell = listener.config.cell
    share = 1 - math.exp(-36 * cell.conductance_w_per_k / cell.heat_capacity_j_per_k)
    settling_c = 20 + 81 * first(2, 0.06, 0.01) / cell.conductance_w_per_k
    assert state.temperature_c == pytest.approx(25 + share * (settling_c - 25))


def test_a_snapshot_keeps_every_value_and_every_unfinished_set():
    listener, request = Listener(), PowerRequest((5.0,))
    sent = pack(faults=NodeFault.BMS_ALARM, soc_sigma=np.full(CELLS, 0.125), current_limit_a=(-1.0, math.inf))
    listener.hear(sent, 7.0)
    sets = [
        listener.encoder.encode(sent),
        RequestEncoder().encode(request),
        CurrentRequestEncoder().encode(CurrentRequest((1.0,))),
        CommandEncoder().encode(Command(True, first(5), 0, 0, sender=2)),
    ]
    listener.take([frame for frames in sets for frame in frames[:-1]], 7.5)
    intake = listener.restarted()
    for reading in (intake.newest, intake.believed):
        assert reading.received_s == 7.0
        for name, value in vars(sent).items():
            assert type(getattr(reading.state, name)) is type(value)
            np.testing.assert_array_equal(getattr(reading.state, name), value)
    assert listener.take(sets[1][-1:], 8.0).request == request
    news = listener.take([frames[-1] for frames in sets], 8.0)
    assert (news.fresh, news.request, news.other_controller) == (True, CurrentRequest((1.0,)), True)


@pytest.mark.parametrize("without", [(), ("loads", "current_requests")], ids=["now", "first release"])
def test_a_restored_intake_remembers_the_last_load(without):
    listener = Listener()
    listener.restarted(without)
    listener.hear(pack(3), 5.0)
    listener.restarted(without)
    assert listener.hear(pack(pack_voltage_v=9.6), 6.0).fresh
