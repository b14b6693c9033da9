"""Both nodes: a sensor that is dead, frozen or on a loose wire costs its own cells, and no more."""

import math

import numpy as np
import pytest

from firmware_bridge.protocol import NodeFault
from tests.firmware.rig import FAST, SLOW

OTHERS = [2, 3, 4, 5]


@pytest.mark.parametrize(
    ("name", "believed", "lost"),
    [
        ("voltage_v", 0.5, 0.4999),
        ("voltage_v", 4.86, 4.8601),
        ("voltage_v", 3.3, math.nan),
        ("temperature_c", -39.5, -39.52),
        ("temperature_c", 25.0, 200.02),
        ("temperature_c", 25.0, math.nan),
    ],
)
def test_a_missing_or_absurd_reading_costs_its_cells_until_it_returns(running, name, believed, lost):
    put_right = running.rig.misread(name, believed, [7])
    running.run(1, current_a=5.0)
    assert running.lost == []
    running.rig.misread(name, lost, [0, 7])
    running.run(1, current_a=5.0)
    assert running.lost == [0, 7]
    assert not running.rig.calls, "the gateway replaces the cell, so the string keeps its voltage"
    running.run(4, OTHERS, 5.0)
    assert (running.untroubled, running.rig.current_a) == (True, 5.0)
    put_right()
    running.run(1, OTHERS, 5.0)
    running.run(1, current_a=5.0)
    assert (running.lost, running.rig.engaged) == ([], {0, 1, 2, 3})


def test_a_gateway_that_keeps_a_cell_with_no_sensor_gets_no_current(running):
    running.rig.misread("temperature_c", math.nan)
    running.run(2, current_a=5.0)
    assert (running.node.faults, running.rig.current_a) == (NodeFault.LOST_CELL_ENGAGED, 0.0)
    running.run(2, current_a=5.0)
    assert running.rig.safe


def test_half_the_sensors_may_be_dead_from_the_start_and_faulty_cells_do_not_count(bench):
    bench.rig.misread("temperature_c", math.nan, [0, 1, 5, 6, 7])
    bench.rig.readings["faulty"] = np.arange(8) == 5
    bench.connect([2, 3, 4], 5.0).run(3, [2, 3, 4], 5.0)
    assert (bench.untroubled, bench.lost) == (True, [0, 1, 5, 6, 7])


def test_a_cell_with_no_voltage_reading_may_still_be_too_hot(running):
    running.rig.misread("voltage_v", math.nan, [7])
    running.rig.misread("temperature_c", 90.0, [7])
    running.run(3)
    assert running.node.faults == NodeFault.OVERTEMPERATURE


def test_a_frozen_bms_stops_the_pack_when_the_load_changes_and_clears_when_it_moves(bench):
    bench.rig.sag_v_per_a = 0.0
    bench.connect().run(30)
    bench.run(4, current_a=1.8)
    assert bench.untroubled
    bench.run(2, current_a=1.8)
    bench.run(5, connect=False)
    assert (bench.node.faults, bench.rig.safe) == (NodeFault.MEASUREMENT_FROZEN, True)
    bench.rig.misread("voltage_v", 3.31, range(8))
    bench.run(2, connect=False)
    assert bench.connect().untroubled


@pytest.mark.parametrize("config", [FAST, SLOW], ids=["50ms", "60s"])
def test_a_frozen_bms_is_found_at_any_period(new_bench, config):
    bench = new_bench(config).connect()
    bench.rig.sag_v_per_a = 0.0
    sweep = math.ceil(5 / bench.period_s)
    bench.run(sweep + 1)
    bench.run(sweep - 1, current_a=-2.0)
    assert bench.untroubled
    bench.run(2, current_a=-2.0)
    assert NodeFault.MEASUREMENT_FROZEN in bench.node.faults


def test_a_step_too_small_to_show_in_a_reading_is_no_evidence(bench):
    bench.rig.sag_v_per_a = 0.0
    bench.connect().run(10, current_a=3.0)
    bench.run(10, current_a=4.7)
    assert (bench.untroubled, bench.lost) == (True, [])


def test_a_reading_may_run_ahead_of_the_current_or_behind_it_by_a_sweep(bench):
    bench.rig.sag_v_per_a = 0.0
    bench.connect().run(10)
    bench.run(4, current_a=10.0)
    bench.rig.misread("voltage_v", 3.1, range(4))
    bench.run(10, current_a=10.0)
    bench.rig.misread("voltage_v", 3.3, range(4))
    bench.run(4, current_a=10.0)
    bench.run(10)
    assert (bench.untroubled, bench.lost) == (True, [])


def test_one_frozen_reading_costs_its_cell_until_it_moves(bench):
    bench.rig.misread("voltage_v", 3.29, [1])
    bench.connect().run(12)
    bench.run(5, current_a=5.0)
    assert bench.lost == [1]
    bench.run(15, OTHERS)
    assert (bench.untroubled, bench.lost) == (True, [1]), "nor does a pack that then rests look frozen"
    bench.rig.misread("voltage_v", 3.2901, [1])
    bench.run(1, OTHERS)
    assert bench.lost == []


def test_a_reset_gives_frozen_readings_another_chance(bench):
    bench.rig.sag_v_per_a = 0.0
    bench.connect().run(12)
    bench.run(7, current_a=5.0)
    assert NodeFault.MEASUREMENT_FROZEN in bench.node.faults
    bench.send(connect=False, reset=True)
    assert bench.connect().untroubled
    bench.run(12)
    assert (bench.untroubled, bench.lost) == (True, [])


@pytest.mark.parametrize(
    ("soc", "soh", "current_a", "periods"),
    [
        # At 1 A for a minute, a new cell moves by 0.56 points. The first period only shows the reading.
        (0.20, 1.0, 1.0, 17),
        (0.20, 0.5, 1.0, 9),
        (0.20, math.nan, 1.0, 17),
        (0.93, 1.0, -1.0, 11),
        (0.03, 1.0, 1.0, 2),
        (0.0, 1.0, 1.0, 2),
        (1.0, 1.0, -1.0, 2),
    ],
)
def test_a_bms_that_freezes_under_a_steady_load_is_found_by_the_charge(
    new_bench, soc, soh, current_a, periods
):
    bench = new_bench(SLOW)
    bench.rig.misread("soc", soc, range(8))
    bench.rig.misread("soh", soh, range(8))
    bench.connect(current_a=current_a).run(periods - 1, current_a=current_a)
    assert (bench.untroubled, bench.lost) == (True, [])
    bench.run(1, current_a=current_a)
    assert bench.lost == [0, 1, 2, 3]


@pytest.mark.parametrize(("current_a", "soc"), [(0.0, 0.03), (0.15, 0.03), (1.0, math.nan)])
def test_readings_that_need_not_move_may_stand_for_hours(new_bench, current_a, soc):
    bench = new_bench(SLOW)
    bench.rig.misread("soc", soc, range(8))
    bench.connect(current_a=current_a).run(120, current_a=current_a)
    assert (bench.untroubled, bench.lost) == (True, [])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("first", [0, 3, 6])
def test_a_loose_sense_wire_costs_both_its_cells_until_it_is_mended(running, first, sign):
    pair = [first, first + 1]
    put_right = running.rig.misread("voltage_v", [3.215 + sign * 0.3, 3.215 - sign * 0.3], pair)
    running.run(1, current_a=5.0)
    assert running.lost == pair
    others = [cell for cell in range(8) if cell not in pair]
    running.run(3, others, 5.0)
    assert (running.untroubled, running.lost) == (True, pair)
    put_right()
    running.run(1, others, 5.0)
    assert running.lost == []


@pytest.mark.parametrize(
    ("cells", "voltage_v", "soc", "lost"),
    [
        # At SOC 0.5, the OCV is 3.295 V to 3.301 V within five points.
        ([4, 5], [3.41, 3.19], 0.5, [4, 5]),
        ([4, 5], [3.39, 3.0], 0.5, []),
        ([4, 5], [3.6, 3.2], 0.5, []),
        ([4, 5, 6], [3.6, 3.0, 3.6], 0.5, [4, 5, 6]),
        ([4, 6], [3.6, 3.0], 0.5, []),
        ([4, 5], [3.0, 2.7], 0.5, []),
        ([4, 5], [3.6, 3.9], 0.5, []),
        ([4, 5], [3.6, 3.0], [0.96, 0.5], []),
        ([4, 5], [3.6, 2.8], [0.5, 0.06], []),
        ([4, 5], [3.6, 3.0], [0.0, 1.0], [4, 5]),
        ([4, 5], [3.3, 3.15], [0.0, 0.5], []),
        ([4, 5], [3.6, 3.0], [0.5, math.nan], []),
        ([4, 5], [3.6, 3.0], [0.5, 1.05], []),
        ([4, 5], [3.6, 0.0], 0.5, [5]),
        # An engaged cell's reading is put 85 mV higher, for its current.
        ([3, 4], [3.33, 3.0], 0.5, [3, 4]),
        ([3, 4], [3.15, 3.6], 0.5, []),
    ],
)
def test_only_neighbours_on_opposite_sides_of_their_ocv_count_as_loose(running, cells, voltage_v, soc, lost):
    running.rig.misread("voltage_v", voltage_v, cells)
    running.rig.misread("soc", soc, cells)
    running.run(1, current_a=5.0)
    assert running.lost == lost
