"""The manual's tables say what the code does."""

from pathlib import Path

from controller.gateway import Fault, Mode
from controller.gateway.faults import RULES
from controller.gateway.machine import ENERGISED, TRANSITIONS, Event, advance, diagram
from tests.service.simulated import World

DOCS = Path(__file__).parents[2] / "docs"


def test_the_diagram_is_drawn_from_the_table():
    assert f"```mermaid\n{diagram()}\n```" in (DOCS / "reference" / "faults.md").read_text()


def test_every_fault_is_listed_with_its_rule():
    lines = (DOCS / "reference" / "faults.md").read_text().splitlines()
    for fault in Fault:
        cells = (f"`{fault.name.lower()}`", fault.bit_length() - 1, *vars(RULES[fault]).values())
        assert f"| {' | '.join(map(str, cells))} |" in lines


def test_every_telemetry_key_is_described(tmp_path):
    world, page = World(tmp_path), (DOCS / "reference" / "operator-interface.md").read_text()
    with world.service() as loop:
        world.run(1)
    telemetry = loop.desk.telemetry
    keys = [*telemetry, *telemetry["pack"], *telemetry["timings_ms"], *telemetry["recorder"]]
    assert [key for key in keys if f"`{key}`" not in page] == []


def test_a_way_down_wins_over_every_other_event():
    assert TRANSITIONS.keys() == set(Mode)
    hopeful = {Event.HEARD, Event.READY, Event.CONNECTED, Event.IMPAIRED, Event.NOMINAL}
    for mode in Mode:
        assert advance(mode, hopeful | {Event.LATCHED}) is Mode.FAULT
    for mode in ENERGISED:
        assert {advance(mode, hopeful | {down}) for down in (Event.TRIPPED, Event.DISABLED)} == {Mode.STANDBY}
