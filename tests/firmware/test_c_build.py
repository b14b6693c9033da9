"""The C node as a firmware project gets it: written out, cross-compiled, linked and sized."""

import re

import numpy as np
import pytest
from click.testing import CliRunner

from controller.cli.root import main
from controller.config import STUDY_PACK
from firmware_bridge.protocol import Command, CommandEncoder, NodeMode
from tests.firmware.c_node import STRICT, need, run
from tests.firmware.cortex import Emulated, link
from tests.firmware.rig import RATED, Bench, pack_config


def deepest_stack(listing, entry):
    """In bytes, from the disassembly, so that libgcc's routines count too."""
    bodies = dict(re.findall(r"^\w+ <(\S+)>:\n((?:.+\n)+)", listing, re.MULTILINE))

    def depth(name):
        body = bodies[name]
        assert not re.search(r"\tblx\t|\t(add|mov)\tsp, r", body), f"{name}: indirect call or computed frame"
        pushed = sum(4 * len(registers.split(",")) for registers in re.findall(r"\tpush\t\{(.*)\}", body))
        reserved = sum(map(int, re.findall(r"\tsub\tsp, #(\d+)", body)))
        called = set(re.findall(r"\tb\S*\t\w+ <([^>+]+)", body)) - {name}
        return pushed + reserved + max(map(depth, called), default=0)

    return depth(entry)


def test_the_stack_is_summed_along_the_deepest_path():
    listing = (
        "00 <a>:\n\tpush\t{r4, lr}\n\tbl\t10 <b>\n\tbl\t20 <c>\n\tb.n\t2 <a+0x2>\n\n"
        "10 <b>:\n\tpush\t{lr}\n\tsub\tsp, #16\n\tbl\t20 <c>\n\n20 <c>:\n\tsub\tsp, #8\n"
    )
    assert deepest_stack(listing, "a") == 8 + 20 + 8


def test_32_cells_fit_a_cortex_m0_plus(tmp_path):
    image = link(pack_config(cells=32), tmp_path, "cortex_port.c", "reset")
    text, data, bss = map(int, run("arm-none-eabi-size", image).splitlines()[1].split()[:3])
    stack = deepest_stack(run("arm-none-eabi-objdump", "-d", image), "reset")
    print(f"\nflash {text + data} B; RAM {data + bss} B static + {stack} B stack")
    assert text + data < 16_000
    assert data + bss + stack < 2_000


@pytest.mark.parametrize("cells", [20, 32])
def test_the_longest_step_on_a_cortex_m0_plus_is_as_short_as_the_manual_says(tmp_path, cells):
    """A command comes as the state is due. Every cell is on a derating slope, and no reading has moved."""
    limits = RATED.limits.model_dump() | {"pack_voltage_v": (3.0, 4.0 * cells)}
    node, encoder = Emulated(pack_config(cells, limits=limits), tmp_path), CommandEncoder()
    node.show(3.29, np.linspace(0.55, 0.6, cells), 0.9, np.linspace(15.0, 17.0, cells))
    command = Command(True, np.arange(cells) >= 2, 5.0, 5.0 * 3.3 * (cells - 2), sender=1)
    for second in range(30):  # until the cells have moved far enough for their OCV to be looked up
        node.receive(encoder.encode(command))
        node.call("packrank_step", second * 10**6)
    node.receive(encoder.encode(command))
    sent = node.frames_sent
    longest, ordinary = (node.instructions_of_step(now_us) for now_us in (30_000_000, 30_001_000))
    print(f"\n{cells} cells: {longest} instructions at most, and {ordinary} between periods")
    assert node.frames_sent - sent > cells
    assert (node.call("packrank_get_mode"), node.call("packrank_get_faults")) == (NodeMode.CONNECTED, 0)
    assert ordinary < longest < 2_400 * cells  # at 20 cells, a millisecond's cycles at 48 MHz


@pytest.mark.parametrize("cells", [2, 512])
def test_the_smallest_and_largest_packs_run(c_node, cells):
    bench = Bench(c_node, pack_config(cells=cells)).connect([0, cells - 1], 1.0)
    bench.run(1, range(1, min(cells, 100)), 2.0)
    assert bench.state.engaged.tolist() == [0 < cell < 100 for cell in range(cells)]
    assert bench.state.soc.tolist() == bench.rig.readings["soc"].tolist()


def test_a_state_set_trickles_out_through_three_mailboxes(c_node):
    bench = Bench(c_node, pack_config())
    bench.node.room = 3
    bench.step()
    assert (len(bench.sent), bench.states) == (3, [])
    bench.wait(0.01)
    assert (len(bench.sent), len(bench.states)) == (14, 1)


def firmware(*arguments):
    return CliRunner().invoke(main, ["firmware", *map(str, arguments)])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def edited_study_pack(folder, old, new):
    text = STUDY_PACK.read_text().replace("lfp-ocv.csv", str(STUDY_PACK.with_name("lfp-ocv.csv")))
    assert old in text
    (folder / "pack.toml").write_text(text.replace(old, new))
    return folder / "pack.toml"


def test_the_command_writes_sources_that_compile_by_themselves(tmp_path):
    folder = tmp_path / "new" / "node"
    result = firmware(folder, "--config", edited_study_pack(tmp_path, "cells = 20", "cells = 33"))
    assert result.stdout.split() == sorted(map(str, folder.iterdir()))
    settings = (folder / "packrank_settings.h").read_text()
    assert "PACKRANK_CELLS 33\n" in settings
    assert "PACKRANK_COMMAND_CURRENT_LOW_UA INT32_C(-3000000)\n" in settings
    run(need("cc"), *STRICT, "-fsyntax-only", *folder.glob("*.c"))


def test_the_default_is_the_study_pack(tmp_path):
    assert firmware(tmp_path / "default").exit_code == 0
    assert firmware(tmp_path / "study", "--config", STUDY_PACK).exit_code == 0
    assert contents(tmp_path / "default") == contents(tmp_path / "study")


def test_an_edited_file_is_replaced_only_by_force(tmp_path):
    firmware(tmp_path)
    written = contents(tmp_path)
    assert firmware(tmp_path).exit_code == 0
    (tmp_path / "packrank_node.c").write_text("mine")
    (tmp_path / "packrank.h").unlink()
    edited = contents(tmp_path)
    result = firmware(tmp_path)
    assert (result.exit_code, contents(tmp_path)) == (2, edited)
    assert "packrank_node.c" in result.stderr
    assert (firmware(tmp_path, "--force").exit_code, contents(tmp_path)) == (0, written)


def test_a_folder_that_is_a_file_is_bad_input(tmp_path):
    (tmp_path / "file").write_text("mine")
    result = firmware(tmp_path / "file")
    assert result.exit_code == 2
    assert f"{tmp_path / 'file'}: cannot write" in result.stderr


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[-3.0, 18.0]", "[-3.0, 2500.0]", "limits.current_a: the CAN protocol carries"),
        ("[-3.0, 18.0]", "[-3.0, 1900.0]", "the C node holds levels up to 2147"),
        ("period_s = 1.0", "period_s = 2000.0", "the C node times up to an hour"),
    ],
)
def test_a_pack_beyond_the_node_is_refused_by_name(tmp_path, old, new, cause):
    result = firmware(tmp_path / "node", "--config", edited_study_pack(tmp_path, old, new))
    assert result.exit_code == 2
    assert f"pack.toml: {cause}" in result.stderr
    assert not (tmp_path / "node").exists()
