import json

import pytest

from controller.cli.init import PRESETS
from controller.config import STUDY_PACK, Config, load_config
from firmware_bridge.cell.mismatches import mismatches
from firmware_bridge.cell.text import cell_file_text
from firmware_bridge.config.cell import read_cell_file
from firmware_bridge.config.loader import override, validate
from firmware_bridge.errors import InputError
from tests.cell.presets import LFP


@pytest.fixture
def with_cell(tmp_path):
    def with_cell(cell_text, beside=""):
        (tmp_path / "cells").mkdir(exist_ok=True)
        (tmp_path / "cells" / "a.toml").write_text(cell_text)
        rest = STUDY_PACK.read_text().partition("[pack]")[2]
        (tmp_path / "pack.toml").write_text(f'[cell]\nfile = "cells/a.toml"\n{beside}\n[pack]{rest}')
        return load_config(tmp_path / "pack.toml")

    return with_cell


def test_keys_beside_the_file_override_it(with_cell):
    config = with_cell(PRESETS["lfp"].read_text(), "capacity_ah = 2.0\nhysteresis_v = []")
    assert config.cell.model_dump() == LFP.model_dump() | {"capacity_ah": 2.0, "hysteresis_v": ()}


def test_a_dump_stands_alone(with_cell):
    config = with_cell(PRESETS["lfp"].read_text())
    dumped = config.model_dump_json()
    assert "a.toml" not in dumped
    assert validate(json.loads(dumped), Config, "dump").cell == config.cell


@pytest.mark.parametrize("name", PRESETS)
def test_a_written_file_reads_back_the_same(name, tmp_path):
    file = read_cell_file(PRESETS[name])
    (tmp_path / "cell.toml").write_text(cell_file_text(file, ["a log named\nversion = 9"]))
    assert read_cell_file(tmp_path / "cell.toml") == file


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "version = 1",
            "version = 2\nnovelty = 1",
            r"pack.toml:2: cell.file: .*a.toml:\d+: .*newer packrank",
        ),
        ("r2_ohm", "r2_ohms", r"a.toml:\d+: cell.r2_ohms: unknown key; did you mean r2_ohm"),
        ("[cell]", '[cell]\nfile = "a.toml"', "one cell file cannot name another"),
        ("diffusion_by_soc = [[0.6", "diffusion_by_soc = [[0.99", "SOC must rise"),
    ],
)
def test_a_bad_file_is_refused_by_place(with_cell, old, new, message):
    with pytest.raises(InputError, match=message):
        with_cell(PRESETS["lfp"].read_text().replace(old, new))


@pytest.mark.parametrize(
    ("changes", "keys"),
    [
        ({}, []),
        ({"limits.cell_voltage_v": [2.5, 3.65]}, []),
        ({"cell.capacity_ah": 280.0}, ["cell.r0_ohm", "cell.heat_capacity_j_per_k"]),
        ({"cell.r0_ohm": 17.0}, ["cell.r0_ohm"]),
        ({"limits.cell_voltage_v": [2.5, 4.2]}, ["limits.cell_voltage_v"]),
        ({"limits.cell_voltage_v": [3.3, 3.6]}, ["limits.cell_voltage_v"]),
        ({"limits.current_a": [-3000.0, 18.0]}, ["limits.current_a"]),
        ({"pack.switch_ohm": 1.0}, ["pack.switch_ohm"]),
    ],
)
def test_values_that_cannot_belong_together_are_named(study_config, changes, keys):
    assert [text.partition(":")[0] for text in mismatches(override(study_config, changes))] == keys


def test_the_nmc_example_belongs_together():
    assert mismatches(load_config(STUDY_PACK.parents[2] / "examples/nmc/pack.toml")) == []
