"""What operators are told."""

from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console

from controller.gateway import Current, Fault, Power
from controller.gateway.faults import flag_names
from controller.operator import advice
from controller.operator.client import Heard
from controller.operator.freshness import BLIND_FAULTS
from controller.operator.summary import summary
from controller.operator.view import View
from controller.service.telemetry import step_telemetry
from firmware_bridge.bus import BusHealth
from firmware_bridge.protocol import NodeFault
from tests.service.simulated import World


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path, {"service.recorder.enabled": False})
    with world.service():
        world.run(9, Power((30.0,), 600.0))
        yield world


def watched(*heard):
    view, console = View(), Console(width=140, record=True)
    for each in heard:
        view.add(each)
    console.print(view.draw(140, 40))
    return console.export_text()


@pytest.mark.parametrize(("faults", "words"), [(Fault, advice.GATEWAY), (NodeFault, advice.NODE)])
def test_every_fault_has_plain_words_and_a_remedy(faults, words):
    assert set(flag_names(faults(sum(faults)))) - words.keys() == set()
    assert all(sentence.endswith(".") for pair in words.values() for sentence in pair)


def test_status_says_what_to_do_with_the_cause_first(world):
    assert "advice" not in summary(world.loop.desk.telemetry)
    world.rig.emergency_stop = True
    world.run(3)
    cause, way_back = summary(world.loop.desk.telemetry)["advice"].splitlines()
    assert ("emergency stop was pressed" in cause, "packrank reset" in way_back) == (True, True)


def test_readings_are_marked_once_the_pack_is_gone(world):
    world.health = BusHealth(up=False)
    world.run(1)
    assert "OLD" not in watched(Heard(world.loop.desk.telemetry))
    world.run(24)
    lines = summary(world.loop.desk.telemetry)
    assert lines["pack"].startswith("OLD (last heard 25 s ago): connected, contactor closed")
    assert lines["cells"].startswith("OLD")
    assert watched(Heard(world.loop.desk.telemetry)).count("OLD (last heard 25 s ago)") == 2


def test_readings_that_a_live_node_only_repeats_are_marked(world):
    assert advice.NODE.keys() >= BLIND_FAULTS
    world.rig.readings["age_s"] = 30.0
    world.run(3)
    assert summary(world.loop.desk.telemetry)["cells"].startswith("OLD (the BMS gives nothing new)")


def test_watch_says_when_the_service_is_gone_and_when_it_is_back(world):
    live, gone = Heard(world.loop.desk.telemetry), Heard(None, trouble="no service")
    assert "NOT LIVE: no service" in watched(live, gone)
    assert "NOT LIVE" not in watched(live, gone, live)


def test_current_requests_limits_and_the_doubt_in_soc_are_shown(world):
    step = world.run(1, Current((2.0,), 9.0))
    step = replace(step, pack=replace(step.pack, soc_sigma=np.full(6, 0.021)))
    lines = summary(world.loop.desk.telemetry | step_telemetry(step))
    assert "2.00 A asked by operator" in lines["power"]
    assert f"within -3.00 to {step.limits.current_a[1]:.2f} A" in lines["available"]
    assert "(± 2.1)" in lines["cells"]
