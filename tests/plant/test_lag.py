"""The plant with time in it."""

import numpy as np
import pytest

from firmware_bridge.config.loader import override
from hil.config import load_sim_config
from hil.inputs.cells import at_rest
from hil.plant import Defects, SimulatedPack, Violation
from hil.plant.link import Ringing
from hil.plant.timing import Timing
from tests.plant.test_pack import first

LAGGING = override(load_sim_config(), {"plant.hardware": "lagging"})


def connected(current_a=0.0, count=16, **changes):
    config = override(LAGGING, changes)
    pack = SimulatedPack(config, at_rest(config, 0.8), first(count))
    pack.set_converter(current_a, 0.0)
    pack.advance(1.0)
    return pack


def switch(pack, count):
    """With a dead time."""
    was = pack.driven
    pack.set_switches(was.series_closed & first(count), was.bypass_closed & ~first(count))
    pack.advance(0.001)
    pack.set_switches(first(count), ~first(count))
    pack.advance(0.001)


def test_a_relay_follows_its_coil_late_and_ignores_a_short_pulse():
    pack = connected()
    pack.set_precharge(True)
    pack.advance(0.019)
    pack.set_precharge(False)
    pack.set_contactor(False)
    pack.advance(0.029)
    assert (pack.feedback().contactor_closed, pack.feedback().precharge_closed) == (True, False)
    pack.advance(0.001)
    assert not pack.feedback().contactor_closed


def test_the_converter_waits_then_ramps_and_the_cells_lose_that_charge():
    pack = connected()
    pack.set_converter(9.0, 0.0)
    currents_a = []
    for _ in range(9):
        pack.advance(0.01)
        currents_a.append(pack.current_a)
    assert currents_a == [0, 0, 0, 0, 0, 3, 6, 9, 9]
    assert (0.8 - pack.state.soc[0]) * 3 * 3600 == pytest.approx(9 * (0.09 - 0.05 - 0.03 / 2))


def test_switches_that_are_swapped_at_once_overlap():
    careful, hasty = connected(), connected()
    switch(careful, 15)
    hasty.set_switches(first(15), ~first(15))
    hasty.advance(0.001)
    assert (careful.violations, hasty.violations) == ({}, {Violation.SHOOT_THROUGH: 1})


@pytest.mark.parametrize(("wait_s", "short"), [(0.001, True), (0.035, True), (0.041, False)])
def test_bypassing_is_a_short_until_the_contactor_is_open_and_its_arc_is_out(wait_s, short):
    pack = connected(10.0)
    pack.inject(Defects(emergency_stop=True))
    pack.set_contactor(False)
    pack.advance(wait_s)
    switch(pack, 0)
    assert (Violation.EMPTY_STRING in pack.violations) == short


@pytest.mark.parametrize(("wait_s", "violations"), [(0.0, {Violation.BROKE_LOAD: 1}), (0.06, {})])
def test_the_contactor_breaks_the_load_unless_the_converter_has_had_its_time(wait_s, violations):
    pack = connected(10.0)
    pack.set_converter(0.0, 0.0)
    pack.advance(wait_s)
    pack.set_contactor(False)
    pack.advance(0.1)
    assert pack.violations == violations


def test_five_cells_at_once_are_an_inrush_and_one_at_a_time_are_not():
    paced, hasty = connected(count=15), connected(count=15)
    for count in range(16, 21):
        switch(paced, count)
        paced.advance(0.003)
    switch(hasty, 20)
    assert (paced.violations, hasty.violations) == ({}, {Violation.INRUSH: 1})


@pytest.mark.parametrize("ohm", [0.02, 0.3, 1.0, 5.0], ids=["rings", "typical", "critical", "overdamped"])
def test_the_closed_form_of_the_link_is_the_circuit_stepped_finely(ohm):
    henry, farad, dt_s = 5e-4, 2e-3, 1e-6
    ringing = Ringing(Timing(link_farad=farad, link_henry=henry))
    steps_v = {0: 3.3, 2000: -6.6, 3500: -3.3}
    peak_a = [ringing.step(step_v, ohm, tick * dt_s) for tick, step_v in steps_v.items()][-1]
    current_a, gap_v, currents_a = 0.0, 0.0, []
    for tick in range(15_000):
        gap_v += steps_v.get(tick, 0.0)
        current_a += dt_s * (gap_v - ohm * current_a) / henry
        gap_v -= dt_s * current_a / farad
        currents_a.append(abs(current_a))
    assert peak_a == pytest.approx(max(currents_a[3500:]), rel=0.01)


def test_a_pattern_for_the_next_current_breaks_the_pack_voltage_under_the_last():
    pack = connected(18.0, 16)
    switch(pack, 14)
    pack.set_converter(0.0, 0.0)
    pack.advance(1.0)
    assert pack.end_period()[1] == {Violation.PACK_VOLTAGE}


def test_how_often_the_pack_is_looked_at_does_not_change_its_charge():
    watched, alone = connected(5.0), connected(5.0)
    for _ in range(100):
        watched.advance(0.01)
        watched.measure()
    alone.advance(1.0)
    assert watched.state.soc == pytest.approx(alone.state.soc, abs=1e-12)


def test_a_load_that_leads_ignores_the_set_point_and_stops_when_disabled():
    pack = connected(5.0, **{"load.leads": True})
    assert pack.current_a == 0
    pack.set_load(power_w=200.0)
    pack.advance(0.1)
    assert pack.operation.power_w == pytest.approx(200.0)
    pack.enable_converter(False)
    pack.advance(0.1)
    assert pack.current_a == 0


WINDOW = {"limits.temperature_c": [-20.0, 44.0], "limits.charge_temperature_c": [0.0, 40.0]}
CURVES = {
    "limits.charge_a_by_temperature_c": [[10.0, 0.0], [30.0, 2.0]],
    "limits.discharge_a_by_soc": [[0.0, 0.0], [1.0, 10.0]],
}


@pytest.mark.parametrize(
    ("changes", "current_a", "violations"),
    [
        (WINDOW | {"pack.ambient_c": -5.0}, 1.0, set()),
        (WINDOW | {"pack.ambient_c": -5.0}, -1.0, {Violation.TEMPERATURE}),
        (WINDOW | {"pack.ambient_c": 42.0}, -1.0, {Violation.TEMPERATURE}),
        (CURVES, -1.49, set()),
        (CURVES, -1.51, {Violation.CURRENT}),
        (CURVES, 7.9, set()),
        (CURVES, 8.1, {Violation.CURRENT}),
    ],
)
def test_the_watch_knows_the_charging_window_and_the_curves(changes, current_a, violations):
    assert connected(current_a, **changes).end_period()[1] == violations


@pytest.mark.parametrize("ambient_c", [-30.0, 60.0])
def test_weather_breaks_no_limit_until_current_flows(ambient_c):
    pack = connected()
    pack.set_ambient(ambient_c)
    pack.advance(600.0)
    assert pack.state.temperature_c == pytest.approx(np.full(20, ambient_c), abs=0.01)
    assert not pack.end_period()[1]
    pack.set_converter(1.0, 0.0)
    pack.advance(1.0)
    assert pack.end_period()[1] == {Violation.TEMPERATURE}


@pytest.mark.parametrize(("current_a", "broken"), [(0.0, False), (-1.0, False), (1.0, True)])
def test_a_flat_pack_under_its_floor_may_rest_and_charge(current_a, broken):
    pack = connected(current_a, 20, **{"limits.pack_voltage_v": [68.0, 72.0]})
    assert (Violation.PACK_VOLTAGE in pack.end_period()[1]) == broken


def test_a_set_point_that_was_held_up_does_not_undo_a_later_one():
    pack = connected()
    pack.inject(Defects(converter_late_s=1.0))
    pack.set_converter(5.0, 0.0)
    pack.inject(Defects())
    pack.set_converter(0.0, 0.0)
    pack.advance(2.0)
    assert pack.current_a == 0
