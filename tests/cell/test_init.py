import json
import shutil

import numpy as np
import pytest

from controller.cli.init import DATA, PRESETS, TEMPLATE
from controller.config import STUDY_PACK, load_config
from firmware_bridge.cell.mismatches import mismatches
from firmware_bridge.cell.model import replay
from tests.cell.presets import NCA
from tests.cell.running import packrank


def written(folder, *options):
    packrank("init", folder, *options)
    return load_config(folder / "packrank.toml")


def test_with_no_option_it_is_the_study_pack(tmp_path, study_config):
    config = written(tmp_path)
    assert (config.cell, config.pack, config.limits) == (
        study_config.cell,
        study_config.pack,
        study_config.limits,
    )
    assert (tmp_path / "packrank.toml").read_text() == TEMPLATE.read_text()


def test_a_count_alone_scales_the_study_pack(tmp_path):
    assert written(tmp_path, "--cells", 10).limits.pack_voltage_v == (22.4, 36.0)


@pytest.mark.parametrize(
    "options",
    [
        "--cell LFP --cells 16 --capacity-ah 280 --impedance-mohm 0.25",
        "--cell nmc --cells 2 --capacity-ah 0.4",
        "--cell nca --cells 108 --capacity-ah 4.2 --resistance-mohm 16 --discharge-a 45 --charge-a 4.2",
    ],
)
def test_a_datasheet_becomes_a_pack_that_drives_wltc(tmp_path, options):
    assert mismatches(written(tmp_path, *options.split())) == []
    run = ["--config", tmp_path / "packrank.toml", "--engine", "search", "--steps", 300]
    summary = packrank("simulate", *run).stdout
    assert [line.split()[-1] for line in summary.split("\n") if line.startswith(("Limits", "Short"))] == [
        "none"
    ] * 2


def test_the_cell_has_the_datasheets_resistance_and_limits(tmp_path):
    options = (
        "--cell nmc --capacity-ah 50 --resistance-mohm 1.5 --voltage-v 2.75 4.15 --charge-a 10 --cutoff-a 1"
    )
    config = written(tmp_path, *options.split())
    pulse_a, ones = np.array([0.0, 50.0]), np.ones(2)
    rested_v, loaded_v = replay(config.cell, 10 * ones, pulse_a, pulse_a, ones / 2, 25 * ones, 0.0).voltage_v
    assert (rested_v - loaded_v) / 50 == pytest.approx(0.0015, rel=0.03)
    assert (config.cell.capacity_ah, config.cutoff_a) == (50, 1)
    assert (config.limits.cell_voltage_v, config.limits.current_a) == ((2.75, 4.15), (-10, 50))
    assert config.limits.charge_window_c == (0, 45)
    assert config.limits.charge_a_by_temperature_c[0][1] < 5


@pytest.mark.parametrize("folder", [".", "pack"])
def test_a_cell_file_is_named_where_it_is_or_copied(tmp_path, folder):
    shutil.copy(PRESETS["nca"], tmp_path / "my cell.toml")
    assert written(tmp_path / folder, "--cell", tmp_path / "my cell.toml").cell == NCA
    assert len(list((tmp_path / folder).glob("*.toml"))) == 2


def test_a_cell_files_ocv_table_goes_with_it(tmp_path, study_config):
    keys = STUDY_PACK.read_text().partition("[pack]")[0]
    (tmp_path / "a.toml").write_text(keys.replace('"lfp-ocv.csv"', json.dumps(str(DATA / "lfp-ocv.csv"))))
    assert written(tmp_path / "pack", "--cell", tmp_path / "a.toml").cell == study_config.cell
    assert "lfp-ocv" not in (tmp_path / "pack" / "cell.toml").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cell lto", "neither a file nor one of lfp, nmc, nca"),
        ("--capacity-ah 280", "add --cell"),
        ("--cell lfp --capacity-ah nan", "--capacity-ah"),
        ("--cell lfp --voltage-v 3.6 2.5", "lower value first"),
        ("--cell lfp --resistance-mohm 20 --impedance-mohm 8", "not both"),
    ],
)
def test_bad_options_write_nothing(tmp_path, options, message):
    assert message in packrank("init", tmp_path, *options.split(), exit_code=2).stderr
    assert not list(tmp_path.iterdir())


def test_values_that_cannot_belong_together_are_warned_of_at_once(tmp_path):
    done = packrank("init", tmp_path, "--cell", "lfp", "--capacity-ah", 280, "--resistance-mohm", 30)
    assert "Warning: cell.r0_ohm" in done.stderr
