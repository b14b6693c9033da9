"""The manual's diagram, tables and examples against the code."""

import re
from pathlib import Path

from firmware_bridge.config.node import Node
from firmware_bridge.node.phases import diagram
from firmware_bridge.node.settings import Settings
from firmware_bridge.protocol import LATCHED, REFUSALS, CommandAssembler, Frame, NodeFault
from tests.firmware.c_node import STRICT, need, run, write_sources
from tests.firmware.rig import pack_config

DOCS = Path(__file__).parents[2] / "docs"
PROTOCOL = (DOCS / "reference" / "protocol.md").read_text(encoding="utf-8")
NODE = (DOCS / "reference" / "node.md").read_text(encoding="utf-8")


def block(page, language):
    return re.search(f"```{language}\n(.*?)\n```", page, re.DOTALL)[1]


def test_the_diagram_is_the_transition_table():
    assert block(NODE, "mermaid") == diagram()


def test_every_fault_is_listed_with_its_bit_and_reaction():
    assert re.findall(r"^\| (\d+) \| `(\w+)` \|.*\| (\w+) \|$", NODE, re.MULTILINE) == [
        (
            str(bit),
            fault.name.lower(),
            "latch" if fault in LATCHED else "refuse" if fault in REFUSALS else "stop",
        )
        for bit, fault in enumerate(NodeFault)
    ]


def test_every_key_that_is_named_exists():
    named = set(re.findall(r"`(\w+_(?:s|a|v|c|soc|tolerance|periods))`", NODE)) - {"response_s"}
    assert len(named) > 15
    assert named <= set(Node.model_fields)


def test_the_example_frames_are_the_command_that_they_are_said_to_be():
    lines = [line.split("#") for line in block(PROTOCOL, "text").splitlines()]
    command = CommandAssembler(20).latest(
        Frame(int(can_id, 16), bytes.fromhex(data)) for can_id, data in lines
    )
    assert (command.engaged.sum(), command.current_a, command.power_w, command.sender) == (
        14,
        2.5,
        115,
        0xBEEF,
    )


def test_the_python_example_holds():
    exec(block(PROTOCOL, "python"), {})


def test_the_c_example_compiles(tmp_path):
    write_sources(Settings.from_config(pack_config()), tmp_path)
    (tmp_path / "main.c").write_text(
        block((DOCS / "guides" / "firmware.md").read_text(encoding="utf-8"), "c") + "\n"
    )
    run(need("cc"), *STRICT, "-fsyntax-only", tmp_path / "main.c")
