import shutil

import pytest

from controller.config import STUDY_PACK, Config
from firmware_bridge.config import PackConfig, load
from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from hil.config import SimConfig, load_sim_config, with_cells

STUDY = load_sim_config()
LAST_LINE = "soc = 0.30, soh = 0.50 }"


@pytest.fixture
def edited(tmp_path):
    def edited(old, new, schema=SimConfig):
        text = STUDY_PACK.read_text()
        assert old in text
        shutil.copy(STUDY_PACK.with_name("lfp-ocv.csv"), tmp_path)
        (tmp_path / "pack.toml").write_text(text.replace(old, new))
        return load(tmp_path / "pack.toml", schema)

    return edited


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("capacity_ah = 3.0", "capacity_ah = 3"),
        ("capacity_ah = 3.0", 'capacity_ah =\u00a0"3.0"'),
        ("[-3.0, 18.0]", '[−3.0, "18"]'),
        ('"weighted"', "“Weighted”"),
        ('"lfp-ocv.csv"', r"'.\lfp-ocv.csv'"),
    ],
)
def test_harmless_spellings_give_the_same_configuration(edited, old, new):
    assert edited(old, new) == STUDY


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("r0_ohm", "r0_ohms", ":5: cell.r0_ohms: unknown key; did you mean r0_ohm?"),
        ("period_s", "period", "control.period: unknown key; did you mean period_s?"),
        ("[limits]", "[limit]", ":17: limit: unknown section; did you mean limits?"),
        ("[control.spread]", "[control.spred]", "unknown section; did you mean spread?"),
        (
            "voltage = 0.20",
            "volts = 0.20",
            ":39: control.ranking.weights.volts: unknown key; did you mean voltage?",
        ),
        (
            "cells = 20",
            "cells = 20\nhorizon = 5",
            ":14: pack.horizon: unknown key here; did you mean control.horizon?",
        ),
        ("switch_ohm = 0.001", "", ":12: pack.switch_ohm: is missing"),
        ("r0_ohm = 0.017", "r0_ohm = -1.0", ":5: cell.r0_ohm: should be greater than 0, not -1.0"),
        ("r0_ohm = 0.017", "r0_ohm = [0.1, 0.0]", ":5: cell.r0_ohm, item 2: should be greater than 0"),
        ("r0_ohm = 0.017", "r0_ohm = [0.1, 0.1]", ":5: cell.r0_ohm: lists 2 values for 20 cells"),
        ("r0_ohm = 0.017", "r0_ohm = nan", ":5: cell.r0_ohm: should be a finite number"),
        ("r0_ohm = 0.017", 'r0_ohm = "17 mΩ"', "should be a number, not the text '17 mΩ'"),
        ("r0_ohm = 0.017", "r0_ohm = 0,017", ":5: 'r0_ohm = 0,017' is not TOML: use a decimal point"),
        ("cells = 20", "cells = 20\ncells = 21", ":14: 'cells = 21' is given twice"),
        ("cells = 20", "cells = 513", ":13: pack.cells: should be less than or equal to 512"),
        (
            "cells = 20",
            "cells = 12",
            ":19: limits.pack_voltage_v: 12 cells of at most 3.6 V cannot reach 44.8 V",
        ),
        ("[44.8, 72.0]", "[1.0, 1.5]", "no number of cells"),
        ("[44.8, 72.0]", "[72.0, 44.8]", "write the lower value first"),
        ("[44.8, 72.0]", "[44.8]", "limits.pack_voltage_v, item 2: is missing"),
        ("[2.0, 3.6]", "[2000.0, 3600.0]", ":18: limits.cell_voltage_v: does not suit an OCV table"),
        ("[-3.0, 18.0]", "[3.0, 18.0]", ":20: limits.current_a: needs a negative"),
        ("[0.05, 1.0]", "[5.0, 100.0]", ":21: limits.soc: is a fraction"),
        ("[11.0, 44.0]", "[284.0, 317.0]", "is it in kelvin?"),
        ("ambient_c = 25.0", "ambient_c = 298.15", ":15: pack.ambient_c: 298.15 is no temperature"),
        ('"lfp-ocv.csv"', '"gone.csv"', "gone.csv: No such file"),
        ('"lfp-ocv.csv"', r'"data\table.csv"', "forward slashes"),
        ('"lfp-ocv.csv"', "[[1.0, 3.6], [0.0, 2.0]]", ":10: cell.ocv_table: SOC must rise"),
        ('"lfp-ocv.csv"', "[[0.0, 2.0], [0.5, 3.3]]", "covers SOC 0 to 0.5"),
        ('"weighted"', '"best"', ":38: control.ranking.kind: should be 'weighted' or 'steady'"),
        ("[cell]", "version = 2\nnew_key = 1\n[cell]", ":3: version: the file is for a newer packrank"),
        (LAST_LINE, LAST_LINE + "\n[plant]\nsead = 1", ":41: plant.sead: unknown key; did you mean seed?"),
    ],
)
def test_one_message_names_file_line_key_and_cause(edited, old, new, message):
    with pytest.raises(InputError) as refusal:
        edited(old, new)
    assert "pack.toml" in str(refusal.value)
    assert message in str(refusal.value)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("schema", [PackConfig, Config])
def test_one_file_serves_every_command(edited, schema):
    assert edited(LAST_LINE, LAST_LINE + "\n[plant]\nseed = 1", schema).pack.cells == 20
    with pytest.raises(InputError, match="did you mean plant"):
        edited(LAST_LINE, LAST_LINE + "\n[plnt]\nseed = 1", schema)


def test_a_dump_stands_without_its_files(edited, tmp_path):
    config = edited("r0_ohm = 0.017", f"r0_ohm = {[0.017] * 20}", Config)
    (tmp_path / "lfp-ocv.csv").unlink()
    assert Config.model_validate(config.model_dump(mode="json")) == config


def test_an_override_is_validated():
    assert override(STUDY, {"control.ranking.kind": "steady"}).control.ranking.kind == "steady"
    with pytest.raises(InputError, match=r"sweep: control\.horizon: should be less than or equal to 120"):
        override(STUDY, {"control.horizon": 121}, "sweep")


def test_a_pack_scales_to_another_cell_count():
    varied = override(STUDY, {"cell.r0_ohm": [0.01 + cell / 1000 for cell in range(20)]})
    scaled = with_cells(varied, 30)
    assert scaled.limits.pack_voltage_v == (67.2, 108.0)
    assert scaled.cell.r0_ohm == (varied.cell.r0_ohm * 2)[:30]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"load.cells": 21}, "the pack has only 20 cells"),
        ({"load.cells": 12}, "12 cells give 24 V to 43.2 V, and limits.pack_voltage_v is"),
        ({"load.cells": 14, "load.voltage_v": [52, 58]}, "and load.voltage_v is"),
    ],
)
def test_a_held_count_must_suit_the_pack(changes, message):
    assert override(STUDY, {"load.cells": 16}).load.cells == 16
    with pytest.raises(InputError, match=f"load.cells: .*{message}"):
        override(STUDY, changes)
