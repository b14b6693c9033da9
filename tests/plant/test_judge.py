"""What happens inside a long period is judged, and the node sees it."""

import pickle
import subprocess

import numpy as np
import pytest

from firmware_bridge.config.loader import override
from firmware_bridge.protocol import Command, CommandEncoder, Frame, NodeFault
from hil.cells.base import Cells
from hil.config import load_sim_config
from hil.inputs.cells import at_rest
from hil.plant import Defects, Plant, SimulatedPack, Violation
from tests.released.conftest import release, unpacked  # noqa: F401
from tests.released.release import ROOT, SECOND, only

SLOW = ROOT / "tests" / "data" / "field" / "packs" / "slow.toml"
ALL = np.ones(16, bool)


def slow(changes=None):
    return override(load_sim_config(SLOW), changes or {})


def a_minute_at(config, current_a, soc, temperature_c=None):
    pack = SimulatedPack(config, at_rest(config, soc, 1.0, temperature_c), ALL)
    pack.set_converter(current_a, 0.0)
    pack.advance(60.0)
    return pack.end_period()


@pytest.mark.parametrize(("current_a", "soc"), [(280.0, 0.04), (-140.0, 0.995)])
def test_a_voltage_that_starts_inside_its_limit_and_ends_outside_breaks_it(current_a, soc):
    start, violations = a_minute_at(slow({"limits.soc": [0.0, 1.0]}), current_a, soc)
    assert 2.5 < start.cell_voltage_v.min() <= start.cell_voltage_v.max() < 3.6
    assert Violation.CELL_VOLTAGE in violations


class Dipping(Cells):
    """Under load it falls by a volt, and is back before the minute is over."""

    loaded_s = 0.0

    def voltage_v(self, current_a, temperature_c):
        dip_v = np.sin(np.pi * min(self.loaded_s / 50, 1.0))
        return 3.3 - 1e-4 * current_a - (np.arange(len(current_a)) == 3) * dip_v

    def advance(self, current_a, temperature_c, dt_s):
        self.loaded_s += dt_s * current_a.any()


def test_a_voltage_that_is_outside_only_in_the_middle_of_a_period_breaks_its_limit():
    config = slow({"plant.cells": f"{__name__}:Dipping"})
    assert a_minute_at(config, 100.0, 0.5)[1] == {Violation.CELL_VOLTAGE}


class Flaring(Dipping):
    """It makes heat for its first ten seconds under load."""

    def voltage_v(self, current_a, temperature_c):
        return 3.3 - 1e-4 * current_a

    def heat_w(self, current_a, temperature_c):
        return np.full(len(current_a), 100.0 * (self.loaded_s < 10))


def test_a_cell_that_is_too_hot_only_in_the_middle_of_a_period_breaks_its_limit():
    config = slow({"plant.cells": f"{__name__}:Flaring", "cell.heat_capacity_j_per_k": 20.0})
    pack = SimulatedPack(config, at_rest(config, 0.5), ALL)
    pack.set_converter(200.0, 0.0)
    pack.advance(60.0)
    assert (pack.end_period()[1], pack.state.temperature_c.max() < 35) == ({Violation.TEMPERATURE}, True)


@pytest.mark.parametrize(("current_a", "side"), [(-5.0, 0), (-5.0, 1), (5.0, 0), (5.0, 1)])
def test_a_cell_that_is_too_cold_or_hot_only_as_the_current_begins_breaks_its_limit(current_a, side):
    config = slow({"cell.heat_capacity_j_per_k": 20.0})
    limit_c = (config.limits.charge_window_c if current_a < 0 else config.limits.temperature_c)[side]
    outwards = 2 * side - 1
    assert a_minute_at(config, current_a, 0.5, limit_c - outwards)[1] == set()
    assert a_minute_at(config, current_a, 0.5, limit_c + outwards)[1] == {Violation.TEMPERATURE}


@pytest.mark.parametrize(("floor_v", "violations"), [(48.0, set()), (50.0, {Violation.PACK_VOLTAGE})])
def test_a_string_that_sags_under_its_floor_breaks_it(floor_v, violations):
    start, seen = a_minute_at(slow({"limits.pack_voltage_v": [floor_v, 57.6]}), 250.0, 0.5)
    assert start.pack_voltage_v > floor_v
    assert seen == violations


def test_a_current_that_its_curve_allows_only_at_first_breaks_it():
    config = slow({"limits.charge_a_by_soc": [[0.5, 140.0], [0.51, 50.0]]})
    assert a_minute_at(config, -100.0, 0.49)[1] == set()
    assert a_minute_at(config, -100.0, 0.5)[1] == {Violation.CURRENT}


def test_a_load_that_holds_power_draws_more_current_as_the_string_sags():
    config = slow({"plant.converter": "power"})
    pack = SimulatedPack(config, at_rest(config, 0.3), ALL)
    pack.set_converter(0.0, 13_800.0)
    pack.advance(60.0)
    measured = pack.measure()
    assert measured.current_a * measured.pack_voltage_v == pytest.approx(13_800, rel=0.003)
    start, violations = pack.end_period()
    assert (start.current_a < 280, violations) == (True, {Violation.CURRENT})


def first_fault(config, current_a, soc, defects, poll_s):
    """With `poll_s`, the node is stepped that often, besides when the plant asks."""
    plant, now_s = Plant(config, at_rest(config, soc), connected=True), 0.0
    plant.pack.inject(defects)
    plant.step(CommandEncoder().encode(Command(True, ALL, current_a, 0.0)), now_s)
    while not plant.faults and now_s < 60:
        now_s = min(plant.next_step_s, now_s + poll_s)
        plant.step([], now_s)
    return plant.faults, now_s


@pytest.mark.parametrize(
    ("fault", "current_a", "soc", "hardware", "gain"),
    [
        (NodeFault.CELL_UNDERVOLTAGE, 280.0, 0.03, "ideal", 1.0),
        (NodeFault.CELL_OVERVOLTAGE, -140.0, 0.995, "ideal", 1.0),
        (NodeFault.OVERCURRENT, 200.0, 0.5, "ideal", 2.0),
        (NodeFault.OVERCURRENT, -100.0, 0.5, "lagging", 2.0),
    ],
)
def test_the_node_trips_inside_a_period_when_one_that_polls_would(fault, current_a, soc, hardware, gain):
    changes = {"node.trip_delay_s": 2.0, "plant.hardware": hardware, "limits.pack_voltage_v": [30.0, 62.0]}
    trial = slow(changes), current_a, soc, Defects(converter_gain=gain)
    (polled, polled_s), (seen, seen_s) = first_fault(*trial, 0.1), first_fault(*trial, np.inf)
    assert polled == seen == fault
    assert seen_s == pytest.approx(polled_s, abs=1.0 if gain == 1 else 0.1)


@only(SECOND)
def test_the_judge_catches_the_released_controller_taking_cells_under_their_limit(release):  # noqa: F811
    config = slow()
    plant, lowest_v = Plant(config, at_rest(config, 0.3), sender=7), np.inf
    orders = [{"op": "enable"}, {"op": "request", "power_w": 12_900.0, "expiry_s": 120.0}]
    peer = ROOT / "tests" / "released" / "peer.py"
    with release.start(peer, "gateway", SLOW, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as gateway:
        for now_s in np.arange(0.0, 1500.0, 60.0).tolist():
            heard = []
            while (due_s := max(plant.next_step_s, 0.0)) <= now_s:
                heard += [(due_s, tuple(frame)) for frame in plant.step([], due_s)]
            plant.advance_to(now_s)
            lowest_v = min(lowest_v, plant.pack.measure().voltage_v.min())
            pickle.dump((heard, now_s, orders), gateway.stdin)
            gateway.stdin.flush()
            plant.step([Frame(*frame) for frame in pickle.load(gateway.stdout)[0]], now_s)
            if plant.pack.current_a:
                assert plant.pack.operation.cell_voltage_v.min() > 2.5, "all that its own judge looked at"
        gateway.stdin.close()
    assert lowest_v < 2.4
    assert plant.pack.violations[Violation.CELL_VOLTAGE]
