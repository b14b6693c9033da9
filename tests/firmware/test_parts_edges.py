"""The Python node's rules one by one, at their very edges. The numbers are exact in binary."""

import math
from dataclasses import replace

import numpy as np
import pytest

from firmware_bridge.node import Feedback, Measurements, curves, interlocks, sensors, trips
from firmware_bridge.node.debounce import CREPT, PAST_DERATING, Debounce
from firmware_bridge.node.phases import OUTPUTS, Phase
from firmware_bridge.node.readings import Readings
from firmware_bridge.node.relays import Relays
from firmware_bridge.node.settings import Settings
from firmware_bridge.node.survey import Survey, survey
from firmware_bridge.node.switches import Switches
from firmware_bridge.node.tracking import Tracking
from firmware_bridge.protocol import NodeFault
from tests.firmware.rig import Rig, pack_config

SECOND = 1_000_000
EXACT = replace(
    Settings.from_config(pack_config(cells=4)),
    idle_current_a=0.5,
    tracking_tolerance_a=1.0,
    tracking_tolerance_permille=250,
    current_margin_permille=250,
    precharge_tolerance_permille=250,
    creep_current_a=0.25,
    creep_as=2.0,
    capacity_as=100.0,
    cell_ohm=0.125,
    switches_ohm=0.25,
    frozen_v=0.25,
    sense_wire_v=0.125,
    sweep_states=3,
    pack_voltage_v=(8.0, 16.0),
    cell_voltage_v=(2.0, 3.5),
    ocv_v_by_soc=((0.0, 3.0), (1.0, 3.0)),
)
TINY = 2**-20


def reading(current_a=0.0, **others):
    values = {"voltage_v": 3.0, "soc": 0.5, "soh": 1.0, "temperature_c": 25.0} | others
    for name in ("voltage_v", "soc", "soh", "temperature_c"):
        values[name] = np.full(4, values[name], float)
    return Measurements(**{"current_a": current_a, "pack_voltage_v": 16.0} | values)


def cells(**values):
    return Survey(0, 0, 0, 3.0, 3.0, 3.0, 25.0, 25.0)._replace(**values)


def test_wave_room():
    assert interlocks.wave_room(5, 4, 7) == interlocks.wave_room(5, 7, 4) == (2, 3)
    assert interlocks.wave_room(2, 2, 1) == (1, 1)


def test_step_must_wait():
    def waits(count, new_count, current_a, set_point_a):
        return interlocks.step_must_wait(EXACT, count, new_count, 2.0, current_a, set_point_a)

    # Six cells at 4 A give 11 V, 1.5 cells above the floor. Seven give 13 V, as far below the ceiling.
    assert (waits(6, 5, 4.0, 0.0), waits(6, 5, 4.0 + TINY, 0.0)) == (False, True)
    assert (waits(7, 8, 4.0, 9.0), waits(7, 8, 4.0 - TINY, 9.0)) == (False, True)
    assert (waits(3, 2, 1.5, 1.0), waits(3, 2, 1.5 + TINY, 1.0)) == (False, True)
    assert (waits(9, 10, 0.5, 1.0), waits(9, 10, 0.5 - TINY, 1.0)) == (False, True)
    assert (waits(3, 3, 9.0, 0.0), waits(9, 9, 0.0, 9.0)) == (False, False)


def test_unloaded_precharged_stale_and_surge():
    assert interlocks.unloaded(EXACT, reading(0.5, age_s=0.25), 0, 250_000)
    assert not interlocks.unloaded(EXACT, reading(0.5, age_s=0.25), 0, 249_999)
    charged = [
        interlocks.precharged(EXACT, reading(link_voltage_v=v), None, 500_000) for v in (12, 12 - TINY)
    ]
    assert charged == [True, False]
    assert [interlocks.measurements_stale(EXACT, reading(age_s=s)) for s in (2, 2 + TINY)] == [False, True]
    assert not any(interlocks.surge(EXACT, reading(current_a)) for current_a in EXACT.trip_current_a)


def test_within_bms_limit_leaves_no_current_alone():
    assert interlocks.within_bms_limit(reading(current_limit_a=(0.0, 0.0)), (0.0, 3.0)) == (0.0, 3.0)


def test_survey():
    found = survey(
        EXACT, reading(voltage_v=[2.0, 2.5, 3.75, 4.0], temperature_c=[200, 84, -39.5, 90]), 0b0111
    )
    assert found == Survey(0, 0, 0b1001, 2.0, 3.75, 2.75, -39.5, 200.0)
    found = survey(
        EXACT, reading(voltage_v=[0, math.nan, 2.5, 4], temperature_c=[20, 201, math.nan, 9]), 0b0111
    )
    assert found == Survey(0b0011, 0b0110, 0, 2.5, 2.5, 2.5, 20.0, 20.0)
    assert survey(EXACT, reading(), 0) == Survey(0, 0, 0, math.inf, -math.inf, 0.0, math.inf, -math.inf)


def test_survey_takes_any_kind_of_number_and_the_ends_of_the_plausible_range():
    measured = replace(reading(), voltage_v=np.array([1, 2, 3, 4]), temperature_c=np.ones(8, np.float32)[::2])
    found = survey(replace(EXACT, plausible_cell_voltage_v=(1.0, 4.0)), measured, 0b1111)
    assert found == Survey(0, 0, 0, 1.0, 4.0, 2.5, 1.0, 1.0)


def test_switches_time_the_dead_time_from_the_next_step_and_then_their_feedback():
    rig = Rig(4)
    switches = Switches(EXACT, rig)
    switches.read()
    assert (switches.engaged, switches.settled) == (0, False)
    switches.move(0, False, -100)
    assert (switches.settled, switches.timer_us(-100), rig.closed("bypass").all()) == (True, math.inf, True)
    rig.stuck["series", 1] = False
    timers_us = []
    for now_us in 10, 10, 11, 1011:
        switches.move(0b0011, False, now_us)
        timers_us.append(switches.timer_us(now_us))
    assert timers_us == [11, 11, 1011, 1011 + EXACT.switch_timeout_us]
    switches.stuck = 0b1000
    switches.move(0b0011, False, timers_us[-1])
    assert (switches.lost, switches.stuck) == (0b0010, 0b1000)


def test_switches_change_the_count_unless_told_to_keep_it_and_open_every_bypass_of_an_empty_live_string():
    rig = Rig(4)
    switches = Switches(replace(EXACT, dead_time_us=0), rig)
    switches.read()
    switches.move(0b0001, False, 0)
    switches.move(0b0011, True, SECOND)
    assert rig.engaged == {0, 1}
    rig.stuck |= {("series", 0): False, ("series", 1): False}
    switches.read()
    for now_us in 2 * SECOND, 3 * SECOND:
        switches.move(0b0011, True, now_us)
    assert not any(any(bypass) for _, bypass in rig.given("switches")[-2:])


def test_implausible():
    for limit_a in EXACT.plausible_current_a:
        assert not trips.implausible(EXACT, reading(limit_a), 0b0011)
        assert trips.implausible(EXACT, reading(limit_a * (1 + TINY)), 0)
    assert trips.implausible(EXACT, reading(), 0b0111)


def test_direction():
    ways = [trips.direction(EXACT, reading(a), 0.0) for a in (-0.5 - TINY, -0.5, 0.5, 0.5 + TINY)]
    assert ways == [(True, False), (False, False), (False, False), (False, True)]
    assert [trips.direction(EXACT, reading(), a) for a in (-TINY, TINY)] == [(True, False), (False, True)]
    assert trips.direction(replace(EXACT, load_leads=True), reading(), 5.0) == (False, False)


def test_cell_voltage_temperature_pack_voltage_and_relays_report_all_that_is_wrong():
    (low_v, high_v), (low_c, high_c) = EXACT.trip_cell_voltage_v, EXACT.trip_temperature_c
    at_edge = cells(lowest_v=low_v, highest_v=high_v, coldest_c=low_c, hottest_c=high_c)
    past = cells(lowest_v=1.0, highest_v=4.0, coldest_c=0.0, hottest_c=60.0)
    assert (
        trips.cell_voltage(EXACT, at_edge, True, True) == trips.temperature(EXACT, at_edge, True, True) == 0
    )
    assert (
        trips.cell_voltage(EXACT, past, True, True)
        == NodeFault.CELL_UNDERVOLTAGE | NodeFault.CELL_OVERVOLTAGE
    )
    assert (
        trips.temperature(EXACT, past, False, True) == NodeFault.UNDERTEMPERATURE | NodeFault.OVERTEMPERATURE
    )
    assert not any(
        trips.pack_voltage(EXACT, reading(pack_voltage_v=v), True) for v in EXACT.trip_pack_voltage_v
    )
    both = trips.relays(OUTPUTS[Phase.CONNECTED], Feedback(None, None, False, True))
    assert both == NodeFault.CONTACTOR_OPEN | NodeFault.CONTACTOR_WELDED


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("by", ["c", "soc", "bms"])
@pytest.mark.parametrize("limit_a", [0.0, 0.25, 4.0])
def test_past_derating(sign, by, limit_a):
    settings, bms = EXACT, None
    if by == "bms":
        bms = (-limit_a, 99.0) if sign < 0 else (-99.0, limit_a)
    else:
        settings = replace(EXACT, **{f"{'charge' if sign < 0 else 'discharge'}_a_by_{by}": ((0.0, limit_a),)})
    edge_a = 1.25 * limit_a + 0.5
    past = [
        trips.past_derating(settings, reading(sign * a, current_limit_a=bms), 1)
        for a in (edge_a, edge_a + TINY)
    ]
    assert past == [False, True]
    assert curves.least(((0.0, 1.0),), np.ones(4), 0) == math.inf


def test_drift():
    def worsens(*lowest_and_highest, resting=1):
        drift = trips.Drift(EXACT)
        return [drift.update(cells(lowest_v=a, highest_v=b), resting) for a, b in lowest_and_highest][-1]

    assert worsens((1.5, 4.0), (1.5 - trips.WORSENING_V, 4.0 + trips.WORSENING_V)) == (False, False)
    assert worsens((1.5, 4.0)) == (False, False)
    assert worsens((1.5, 4.0), (1.4, 4.1)) == (True, True)
    assert worsens((1.5, 4.0), (1.4, 4.1), resting=0) == (False, False)
    assert worsens((1.5, 4.0), (2.0, 3.5), (1.0, 4.5)) == (False, False)


def test_missed_a_drift():
    def missed(soc, travel, soh=1.0, settings=EXACT):
        return sensors.missed_a_drift(settings, sensors.Standstill(soc, charge_as=100 * travel), soh)

    assert [missed(0.5, travel) for travel in (0.5, -0.5, 0.51, -0.51)] == [False, False, True, True]
    assert [missed(0.0, travel) for travel in (0.0099, 0.01)] == [False, True]
    assert [missed(soc, -0.5) for soc in (1.0, 1.01)] == [True, False]
    assert [missed(0.5, 0.1, soh) for soh in (0.1, 0.09, math.nan)] == [True, False, False]
    assert missed(0.5, 0.51, soh=1.5)
    sloped = replace(EXACT, ocv_v_by_soc=((0.0, 3.0), (1.0, 4.0)))
    assert [missed(0.5, travel, settings=sloped) for travel in (0.25, 0.249)] == [True, False]


@pytest.mark.parametrize(
    ("voltage_v", "soc", "unread", "loose"),
    [
        ([3, 3.125 + TINY, 2.875 - TINY, 3], 0.5, 0, 0b0110),
        ([3, 3.125, 2.5, 3], 0.5, 0, 0),
        ([3, 3.5, 2.875, 3], 0.5, 0, 0),
        ([3, 3.5, 2.5, 3], 0.5, 0b0010, 0),
        ([3, 2.5, 3.5, 3], 0.5, 0b0010, 0),
        ([3, 2.5, 3.5, 3], [0.5, math.nan, 0.5, 0.5], 0, 0),
    ],
)
def test_loose_wires(voltage_v, soc, unread, loose):
    assert sensors.loose_wires(EXACT, reading(voltage_v=voltage_v, soc=soc), 0, unread) == loose


def test_loose_wires_need_readings_that_are_apart_and_not_just_a_wrong_soc():
    sloped = replace(EXACT, ocv_v_by_soc=((0.0, 2.0), (1.0, 4.0)))
    apart = [reading(voltage_v=[v, 3, 3, 3], soc=[0.0, 1.0, 0.5, 0.5]) for v in (3.25, 3.25 + TINY)]
    assert [sensors.loose_wires(sloped, measured, 0, 0) for measured in apart] == [0, 0b0011]


def audits(currents_a, engaged=0b0010, unread=0, moving_until=0, **readings):
    """After each: the distrusted cells, and whether all are frozen. Cell 3 may keep moving for a while."""
    watch, seen = sensors.Sensors(EXACT), []
    for number, current_a in enumerate(currents_a):
        voltage_v = [3, 3, 3, 3 + min(number, moving_until) / 1024]
        watch.audit(reading(current_a, voltage_v=voltage_v, **readings), engaged, unread)
        seen.append((watch.distrusted, watch.all_frozen))
    return seen


def test_audit_finds_a_step_missed_for_a_sweep_and_keeps_the_cell_frozen():
    step = [0.0] * 4 + [2.0] * 3
    assert audits([*step, 0.0])[-3:] == [(0, False), (0b0010, True), (0b0010, True)]
    assert audits([0.5] * 4 + [2.0] * 3)[-1] == (0b0010, True)
    assert audits([0.0] * 4 + [2.0 - TINY] * 3)[-1] == (0, False)
    assert audits(step, unread=0b0100)[-1] == (0b0110, True)
    assert audits(step, engaged=0b0110, unread=0b0100, moving_until=1)[-1] == (0b0110, False)
    assert audits([*step, 0.0, 0.0], moving_until=1)[-1] == (0b0010, False)
    assert audits([*step, 0.0, 0.0], moving_until=9)[-1] == (0b0010, False)


def test_audit_counts_charge_above_the_idle_current_and_a_frozen_cell_stays_so_when_it_flows_back():
    assert audits([0.5] * 9, soc=0.0)[-1] == (0, False)
    there_and_back = [0.75] * 5 + [-0.75] * 4
    assert [lost for lost, _ in audits(there_and_back, soc=0.0)] == [0] * 4 + [0b0010] * 5
    assert audits([0.0, 0.0, 0.0, 0.0, 1.0], soc=0.0)[-1] == (0b0010, False)


def test_debounce_reports_every_condition_that_has_lasted():
    debounce = Debounce(EXACT)
    conditions = int(NodeFault.BMS_ALARM) | PAST_DERATING | CREPT
    assert debounce.update(conditions, 5) == NodeFault.BMS_ALARM | NodeFault.CURRENT_MISMATCH
    assert debounce.timer_us(5) == 5 + EXACT.derating_delay_us


def test_relays_say_when_a_coil_changed_and_never_isolate_with_one_on():
    relays, all_open = (
        Relays(replace(EXACT, relay_time_us=1, arc_time_us=0), Rig(4)),
        Feedback(None, None, False, False),
    )
    for coils in (True, False), (False, True), (False, False):
        assert [relays.drive(*coils, 10), relays.drive(*coils, 10)] == [True, False]
        relays.watch(all_open, 10)
        assert (relays.moved, relays.timer_us(10)) == (False, 11)
        relays.watch(all_open, 11)
        relays.watch(all_open, 12)
        assert relays.isolated == (not any(coils))


def judged(
    measured, engaged=0b0001, connected=True, set_point_a=0.0, settings=EXACT, readings=None, now_us=0
):
    readings = readings or Readings(replace(settings, load_leads=True))
    readings.take(measured)
    return readings.judge(engaged, connected, set_point_a, now_us, 0)


def test_readings_judge_only_engaged_cells_that_are_believed_and_only_while_connected():
    rated = replace(EXACT, discharge_a_by_c=((10.0, 0.0), (20.0, 9.0)))
    cold = reading(
        5.0, temperature_c=[25, 0, -99, 25], faulty=np.array([0, 1, 0, 0], bool), pack_voltage_v=9.0
    )
    assert judged(cold, 0b0111, settings=rated) == 0
    cold = replace(cold, faulty=None)
    assert judged(cold, 0b0001, settings=rated) == 0
    assert judged(cold, 0b0011, settings=rated) == NodeFault.UNDERTEMPERATURE | PAST_DERATING
    assert judged(cold, 0b0011, connected=False, settings=rated) == 0
    assert judged(reading(5.0, pack_voltage_v=1.0)) == NodeFault.PACK_VOLTAGE
    runaway = reading(30.0, temperature_c=[25, 25, 25, 90], pack_voltage_v=9.0)
    assert judged(runaway) == NodeFault.OVERTEMPERATURE | NodeFault.OVERCURRENT


@pytest.mark.parametrize(("current_a", "fault"), [(-0.5, NodeFault.CELL_UNDERVOLTAGE), (-0.5 - TINY, 0)])
def test_readings_watch_for_drift_only_at_rest(current_a, fault):
    readings = Readings(replace(EXACT, load_leads=True))
    found = [
        judged(reading(current_a, voltage_v=v, pack_voltage_v=9.0), readings=readings) for v in (1.5, 1.25)
    ]
    assert found == [0, fault]


def test_readings_add_a_mismatch_to_the_rest_and_audit_once_a_state_period():
    readings = Readings(EXACT)
    assert judged(reading(5.0, pack_voltage_v=1.0), readings=readings) == (
        NodeFault.PACK_VOLTAGE | NodeFault.CURRENT_MISMATCH
    )
    readings.forget()
    unread = reading(5.0, temperature_c=[math.nan, 25, 25, 25], pack_voltage_v=9.0)
    judged(unread, readings=readings, now_us=2 * SECOND)
    assert judged(unread, readings=readings, now_us=3 * SECOND) == NodeFault.CURRENT_MISMATCH | CREPT
    assert readings.sensors.distrusted == 0


def tracked(*events):
    """Each is (seconds, set-point) or (seconds, reading)."""
    tracking = Tracking(EXACT)
    for at_s, what in events:
        if isinstance(what, tuple):
            tracking.set(what, 16.0, round(at_s * SECOND))
        else:
            tracking.judge(what if isinstance(what, Measurements) else reading(what), round(at_s * SECOND))
    return tracking


def test_tracking_tolerates_a_share_and_a_fixed_current():
    for set_point_a, edges_a in (0.0, (-1.0, 1.0)), (4.0, (2.0, 6.0)), (-4.0, (-6.0, -2.0)):
        low_a, high_a = edges_a
        currents_a = low_a - TINY, low_a, high_a, high_a + TINY
        astray = [tracked((0, (set_point_a, 0.0)), (2, current_a)).astray for current_a in currents_a]
        assert astray == [True, False, False, True]
    assert [tracked((0, a)).astray for a in (-1 - TINY, -1.0, 1.0, 1 + TINY)] == [True, False, False, True]
    assert not Tracking(EXACT).astray


def test_tracking_allows_the_power_at_any_positive_voltage():
    def astray(set_point, current_a, pack_voltage_v):
        return tracked((0, set_point), (2, reading(current_a, pack_voltage_v=pack_voltage_v))).astray

    assert not astray((0.25, 2.0), 4.0, 0.5)
    assert not astray((8.0, 2.0), 0.0, 16.0)
    assert astray((8.0, 2.0), 0.0, 0.0)
    assert astray((8.0, 0.0), 0.0, 16.0)


def test_tracking_starts_from_no_current_and_remembers_both_ends_of_a_brief_set_point():
    assert not tracked((0, (4.0, 0.0)), (1, -1.0)).astray
    assert tracked((0, (-4.0, 0.0)), (1, 1 + TINY)).astray
    assert not tracked((0, (-1.0, -128.0)), (0.5, (0.0, 0.0)), (1, -8.0)).astray


def test_tracking_forgets_a_set_point_a_settling_time_and_an_age_after_it_ended():
    def astray(at_s, age_s=0.0):
        return tracked((1, (8.0, 0.0)), (at_s, reading(0.0, age_s=age_s))).astray

    assert [astray(2.999999), astray(3), astray(3.499999, 0.5), astray(3.5, 0.5)] == [False, True] * 2
    assert astray(3, -1.0)
    assert not astray(2.5, -1.0)


def test_tracking_keeps_two_generations_of_set_points_that_never_rest():
    def astray(last_s):
        events = [(0, (8.0, 0.0)), (0.5, 8.0), (1, (4.0, 0.0)), (2, (4.25, 0.0)), (2.5, 4.0), (4, (4.0, 0.0))]
        return tracked(*events, (last_s, 8.0)).astray

    assert [astray(4.499999), astray(4.5)] == [False, True]


@pytest.mark.parametrize("sign", [1, -1])
def test_tracking_sums_creep_and_asks_for_a_step_while_it_does(sign):
    creeping = [(at_s, sign * 0.75) for at_s in (2, 4)]
    assert (tracked(*creeping).crept, tracked(*creeping).timer_us()) == (False, 6 * SECOND)
    assert tracked(*creeping, (4.000001, sign * 0.75)).crept
    assert tracked(*creeping, (6, sign * 0.25)).timer_us() == 8 * SECOND
    assert tracked((2, sign * 0.25)).timer_us() == math.inf
    assert not tracked((100, sign * 50.0)).crept


def test_tracking_times_a_standstill_only_while_it_is_out_of_tolerance():
    def astray(*readings_a, last_s=10.000001, pulse_a=4.0):
        events = []
        for second in range(10):
            events += [
                (second, (pulse_a * (second % 2 == 0), 0.0)),
                (second + 1, readings_a[second % len(readings_a)]),
            ]
        return tracked(*events[:-4], (8, (pulse_a, 0.0)), (last_s - 2, readings_a[0])).astray

    assert [astray(0.0, last_s=10), astray(0.0)] == [False, True]
    assert [astray(0.0, 0.5), astray(0.0, 0.5 + TINY)] == [True, False]
    assert [astray(0.5, pulse_a=2.0), astray(0.5 - TINY, pulse_a=2.0)] == [False, True]
