"""Both nodes: the current against its set-point, the datasheet's curves and the BMS's limits."""

import math
import random

import pytest

from firmware_bridge.protocol import NodeFault
from tests.firmware.rig import FAST, LEADING, RATED, SLOW, pack_config

MISMATCH = NodeFault.CURRENT_MISMATCH
PACK_V = 13.2


def seconds_to_trip(bench, within_s, current_a=0.0, power_w=None):
    """To the next period; None if it runs on."""
    started_s = bench.now_s
    while bench.now_s < started_s + within_s:
        bench.run(1, current_a=current_a, power_w=PACK_V * current_a if power_w is None else power_w)
        if bench.node.faults:
            return round(bench.now_s - started_s, 3)
    return None


@pytest.mark.parametrize("current_a", [5.0, -2.0])
@pytest.mark.parametrize(
    "defect", [lambda _: 0.0, lambda asked: -asked / 2, lambda _: 15.0], ids=["dead", "reversed", "stuck"]
)
def test_a_current_that_does_not_follow_latches_within_the_settling_time_and_a_second(
    bench, defect, current_a
):
    bench.connect().rig.converter = defect
    assert seconds_to_trip(bench, 5, current_a) <= 4
    bench.run(2)
    assert (bench.node.faults, bench.rig.safe) == (MISMATCH, True)
    bench.rig.converter = lambda asked: asked
    bench.run(1, connect=False)
    assert bench.node.faults == MISMATCH
    assert bench.connect(reset=True).untroubled


@pytest.mark.parametrize("config", [pack_config(), FAST, SLOW], ids=["1s", "50ms", "60s"])
def test_a_dead_converter_is_found_under_a_set_point_that_never_rests(new_bench, config):
    bench = new_bench(config).connect()
    bench.rig.converter = lambda _: 0.0
    for step in range(math.ceil(5.2 / bench.period_s) + 1):
        bench.run(1, current_a=5.0 + step % 3)
    assert bench.node.faults == MISMATCH


@pytest.mark.parametrize(
    ("asked_a", "holds_a", "trips_a"),
    [(10.0, 11.89, 11.91), (10.0, 8.11, 8.09), (-2.0, -3.09, -3.11), (-2.0, -0.91, -0.89)],
)
def test_the_tolerance_is_a_share_of_the_set_point_and_a_fixed_current(bench, asked_a, holds_a, trips_a):
    assert seconds_to_trip(bench, 4, asked_a) is None
    bench.rig.converter = lambda _: holds_a
    assert seconds_to_trip(bench, 2, asked_a) is None
    bench.rig.converter = lambda _: trips_a
    assert seconds_to_trip(bench, 2, asked_a) == 1


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("config", "after_s"), [(pack_config(), 34), (SLOW, 120)], ids=["1s", "60s"])
def test_a_creeping_converter_trips_after_a_thousandth_of_a_cells_charge(new_bench, config, after_s, sign):
    bench = new_bench(config).connect()
    bench.rig.converter = lambda _: sign * 0.5
    # 10.8 A s, at 0.32 A beyond what an offset explains
    assert seconds_to_trip(bench, 120) == after_s
    assert bench.node.faults == MISMATCH


def test_creep_is_forgotten_while_the_current_is_right_and_after_a_reset(bench):
    bench.connect()
    for creep_a, seconds in [(0.5, 20), (0.0, 21), (0.5, 20)]:
        bench.rig.converter = lambda _, creep_a=creep_a: creep_a
        assert seconds_to_trip(bench, seconds) is None
    assert seconds_to_trip(bench, 10) == 6
    bench.run(2)
    assert seconds_to_trip(bench.connect(reset=True), 25) is None


PULSES = [2.0, 4.0, -1.5, 3.0, 5.0, -2.0]


@pytest.mark.parametrize(("readings_a", "after_s"), [([0.0], 6), ([0.0, 0.45], 6), ([2.5], 9)])
def test_a_stuck_current_is_found_under_pulses_that_span_it(bench, readings_a, after_s):
    bench.connect().run(3)
    for second in range(after_s):
        assert bench.untroubled
        bench.rig.converter = lambda _, second=second: readings_a[second % len(readings_a)]
        seconds_to_trip(bench, 1, PULSES[second % 6])
    assert bench.node.faults == MISMATCH


@pytest.mark.parametrize("pulses_a", [PULSES, [0.0, 1.05], [0.0, 0.8], [0.0, 0.0, 0.0, 9.0]])
def test_pulses_that_are_followed_late_and_with_an_offset_never_trip(new_bench, pulses_a):
    bench = new_bench(converter_lag_s=1.5).connect()
    bench.rig.converter = lambda asked_a: asked_a + 0.17
    for second in range(30):
        assert seconds_to_trip(bench, 1, pulses_a[second % len(pulses_a)]) is None


def test_one_wild_reading_at_a_long_period_is_not_taken_for_a_minute_of_creep(new_bench):
    bench = new_bench(SLOW).connect()
    bench.wait(50)
    put_right = bench.rig.misread("current_a", 15.0)
    bench.step()
    put_right()
    assert seconds_to_trip(bench, 60) is None


@pytest.mark.parametrize("config", [pack_config(), FAST, SLOW], ids=["1s", "50ms", "60s"])
def test_a_late_ramping_converter_with_a_poor_sensor_never_trips(new_bench, config):
    bench, draw = new_bench(config, converter_lag_s=0.3).connect(), random.Random(3)
    rig, last = bench.rig, {"at_s": bench.now_s, "a": 0.0}

    def measured_a(asked_a):
        reach_a = 30 * (rig.now_s - last["at_s"])
        last.update(at_s=rig.now_s, a=min(max(asked_a, last["a"] - reach_a), last["a"] + reach_a))
        return round(1.01 * last["a"] + 0.1 + draw.gauss(0, 0.05), 6)

    rig.converter, rig.sag_v_per_a = measured_a, 0.017
    for _ in range(15):
        asked_a = draw.choice([0.0, 18.0, -3.0, round(draw.uniform(-3, 18), 3)])
        for _ in range(draw.choice([1, 1, 2, 6])):
            bench.send(current_a=asked_a, power_w=PACK_V * asked_a)
            for part in (0.01, 0.39, 0.6):
                bench.wait(part * bench.period_s)
                bench.step()
            assert bench.untroubled


def test_a_converter_may_take_the_whole_settling_time(new_bench):
    bench = new_bench(converter_lag_s=1.99).connect()
    for current_a in (10.0, 0.0, 0.0, 0.0, 18.0, -3.0, 5.0, 5.0, 5.0, 12.0, 2.0, 2.0, 2.0, 2.0):
        assert seconds_to_trip(bench, 1, current_a) is None


def test_an_old_reading_is_held_against_the_set_points_of_its_own_time(new_bench):
    bench = new_bench(SLOW).connect()
    bench.rig.readings |= {"current_a": 0.0, "age_s": 59.0}
    assert seconds_to_trip(bench, 60, 10.0) is None
    assert seconds_to_trip(bench, 120, 10.0)


@pytest.mark.parametrize(("current_a", "power_w"), [(5.0, 132.0), (10.0, 66.0), (-1.0, -39.6), (0.25, 3.9)])
def test_a_converter_may_hold_the_power_instead(bench, current_a, power_w):
    bench.connect().rig.converter = lambda asked_a: asked_a and power_w / PACK_V
    assert seconds_to_trip(bench, 6, current_a, power_w) is None


def test_a_command_with_no_power_does_not_excuse_a_dead_converter(bench):
    bench.connect().rig.converter = lambda _: 0.0
    assert seconds_to_trip(bench, 5, 5.0, 0.0)


def test_a_load_that_leads_is_not_held_to_the_set_point(new_bench):
    bench = new_bench(LEADING).connect()
    bench.rig.converter = lambda _: 15.0
    assert seconds_to_trip(bench, 15, -2.0) is None


DERATED = [
    # reading, its value, the curve's current at 3 K or 0.03 SOC on the kinder side
    ("temperature_c", 17.0, -1.0),
    ("temperature_c", 12.0, 8.0),
    ("temperature_c", 44.0, 11.0),
    ("soc", 0.93, -2.0),
    ("soc", 0.12, 10.0),
    ("soc", 0.01, 2.0),
]


@pytest.mark.parametrize(("name", "value", "limit_a"), DERATED)
def test_current_past_an_engaged_cells_curve_latches(new_bench, name, value, limit_a):
    bench = new_bench(RATED).connect()
    trip_a = 1.15 * limit_a + math.copysign(0.36, limit_a)
    bench.rig.misread(name, value, [7])
    assert seconds_to_trip(bench, 6, 1.01 * trip_a) is None, "the cell is bypassed"
    bench.rig.misread(name, value, [2])
    assert seconds_to_trip(bench, 6, 0.99 * trip_a) is None
    assert seconds_to_trip(bench, 6, 1.01 * trip_a) == 5
    assert bench.node.faults == NodeFault.OVERCURRENT


def test_a_curve_passes_over_a_missing_soc(new_bench):
    bench = new_bench(RATED).connect()
    bench.rig.misread("soc", math.nan, range(8))
    assert seconds_to_trip(bench, 6, 18.0) is None
    bench.rig.misread("soc", 0.01, [1])
    assert seconds_to_trip(bench, 6, 18.0)


@pytest.mark.parametrize(
    ("holds_c", "trips_c", "fault"),
    [(15.0, 14.98, NodeFault.UNDERTEMPERATURE), (41.0, 41.02, NodeFault.OVERTEMPERATURE)],
)
def test_outside_the_charging_window_a_cell_may_only_rest_or_discharge(new_bench, holds_c, trips_c, fault):
    bench = new_bench(RATED).connect()
    bench.rig.misread("temperature_c", holds_c)
    assert seconds_to_trip(bench, 4, -0.5) is None
    bench.rig.misread("temperature_c", trips_c)
    assert seconds_to_trip(bench, 4, 3.0) is None
    assert seconds_to_trip(bench, 4, 0.0) is None
    assert seconds_to_trip(bench, 4, -0.5) == 3
    assert bench.node.faults == fault


@pytest.mark.parametrize(
    ("limit_a", "asked_a", "given"),
    [
        ((-1.0, 4.0), 8.0, (4.0, 40.0)),
        ((-1.0, 4.0), -2.0, (-1.0, -10.0)),
        ((-0.25, 0.5), 0.75, (0.5, 5.0)),
        ((-1.0, 4.0), 3.0, (3.0, 30.0)),
        ((0.0, math.inf), 18.0, (18.0, 180.0)),
        ((0.0, math.inf), -2.0, (0.0, 0.0)),
        ((-math.inf, math.nan), 8.0, (0.0, 0.0)),
    ],
)
def test_the_set_point_is_held_to_the_bms_limit_between_commands_too(bench, limit_a, asked_a, given):
    bench.connect(current_a=asked_a).rig.misread("current_limit_a", limit_a)
    bench.step()
    bench.wait(0.01)
    assert bench.rig.actual["converter"] == given
    bench.run(6, current_a=asked_a)
    assert bench.untroubled


def test_the_bms_limits_are_passed_on_to_the_gateway(bench):
    bench.run(1)
    assert bench.state.current_limit_a is None
    bench.rig.misread("current_limit_a", (-1.5, math.inf))
    bench.run(1)
    assert bench.state.current_limit_a == (-1.5, math.inf)


@pytest.mark.parametrize(
    ("limit_a", "holds_a", "trips_a"), [((-9.0, 4.0), 4.95, 4.97), ((0.0, 9.0), -0.36, -0.37)]
)
def test_a_leading_load_that_ignores_the_bms_limit_latches(new_bench, limit_a, holds_a, trips_a):
    bench = new_bench(LEADING).connect()
    bench.rig.misread("current_limit_a", limit_a)
    bench.rig.converter = lambda _: holds_a
    assert seconds_to_trip(bench, 7) is None
    bench.rig.converter = lambda _: trips_a
    assert seconds_to_trip(bench, 7) == 6
    assert bench.node.faults == NodeFault.OVERCURRENT
