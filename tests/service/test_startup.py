"""`check` finds what the other commands would refuse, and every command warns of a key that does nothing."""

import json
import shutil
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from firmware_bridge.config.loader import MAX_DEPTH, read_toml
from firmware_bridge.errors import InputError
from hil.config import load_sim_config
from tests.service.test_commands import packrank

ROOT = Path(__file__).parents[2]


@pytest.fixture
def rig(tmp_path, monkeypatch):
    """Edits a copy of the example rig, and gives the findings that need no bus or licence."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copytree(ROOT / "controller" / "data", tmp_path / "controller" / "data")
    monkeypatch.chdir(tmp_path / "examples" / "rig")
    monkeypatch.setattr("hil.cli.check.findings", lambda *_: [])

    def check(old="", new="", code=0):
        text = Path("rig.toml").read_text()
        assert old in text
        Path("rig.toml").write_text(text.replace(old, new, 1) if old else text + new)
        found = json.loads(packrank("check", "--config=rig.toml", "--json", code=code).stdout)
        return [(each["verdict"], each["text"]) for each in found if "bridge.gpio" not in each["text"]]

    return check


def test_the_example_rig_passes(rig):
    assert [verdict for verdict, _ in rig()] == ["ok"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("BatteryCurrent", "BateryCurrent", "did you mean"),
        ("constants = { ", 'constants = { "Status.Fault" = 0, ', "must be in a message that is sent"),
        ("bms.dbc", "gone.dbc", "No such file"),
        ("[bridge.estimator]", "[bridge.estimator]\nsoh = [1.0, 1.0]", "lists 2 for 20 cells"),
    ],
)
def test_check_fails_with_the_bridges_own_words(rig, old, new, cause):
    ((verdict, text),) = rig(old, new, code=1)
    assert (verdict, cause in text) == ("failed", True)
    assert text in packrank("bridge", "--config=rig.toml", "--dry-run", code=2).stderr


def test_a_chip_that_is_not_on_this_machine_warns(rig):
    rig()
    assert "`packrank bridge`, on this machine, will not" in packrank("check", "--config=rig.toml").stdout


def test_state_from_a_newer_packrank_fails(rig):
    Path("rig-state").mkdir()
    Path("rig-state/state.json").write_text('{"version": 99}')
    assert any(verdict == "failed" and "newer packrank" in text for verdict, text in rig(code=1))


@pytest.mark.parametrize(
    ("added", "warning"),
    [
        ("[plant]\nhide_stat = true", "did you mean hide_state"),
        ('[monitor.mqtt]\nbroker = "a"\nca_file = "gone.pem"', "gone.pem: No such file"),
        ("[load]\nresponse_s = 2.0", "load.response_s does nothing without load.leads = true"),
        ("[plant.estimator]\nsoh = 0.9", "plant.estimator does nothing without plant.hide_state = true"),
        ("[plant]\nc2_farad = 9.0", "plant.c2_farad does nothing without plant.r2_ohm"),
        ('[monitor.mqtt]\nbroker = "a"\nrequest_expiry_s = 5', "request_expiry_s does nothing without"),
    ],
)
def test_check_warns_of_the_other_sections(rig, added, warning):
    (verdict, text), _ = rig(new=f"\n{added}\n")
    assert (verdict, warning in text) == ("warning", True)


def warnings_of(path):
    with capture_logs() as logs:
        load_sim_config(path)
    return [line["event"].partition(": ")[2] for line in logs]


def test_loading_warns_of_an_idle_key_only_where_the_file_sets_it(tmp_path):
    packrank("init", tmp_path, "--cell=lfp")
    path = tmp_path / "packrank.toml"
    text = path.read_text()
    assert warnings_of(path) == []
    path.write_text(text.replace("[cell]", "[cell]\nr2_ohm = 0.0", 1))  # c2_farad is the cell file's
    assert warnings_of(path) == []
    path.write_text(text.replace("[cell]", "[cell]\nr2_ohm = 0.0\nc2_farad = 5.0", 1))
    assert warnings_of(path) == ["cell.c2_farad does nothing without r2_ohm"]


@pytest.mark.parametrize(
    "name", ["controller/data/pack.toml", "examples/nmc/pack.toml", "examples/rig/rig.toml"]
)
def test_no_example_sets_an_idle_key(name):
    assert warnings_of(ROOT / name) == []


@pytest.mark.parametrize(
    "text",
    [
        "a" + ".a" * 20_000 + " = 1",
        "[a" + ' . "b.c"' * 2000 + "]",
        "[[a" + ".'b'" * 2000 + "]]",
        "a = " + "{b.b.b.b.b.b.b.b.b.b = " * 200 + "1" + "}" * 200,
        "a = " + "[" * 2000 + "]" * 2000,
    ],
    ids=["key", "table", "array of tables", "inline tables", "lists"],
)
def test_a_file_that_is_nested_too_deeply_is_refused(tmp_path, text):
    (path := tmp_path / "deep.toml").write_text(text)
    with pytest.raises(InputError, match="nested too deeply"):
        read_toml(path)
    assert "no service is listening" in packrank("status", "--config", path, code=1).stderr


def test_the_deepest_key_that_is_allowed_is_only_unknown(tmp_path):
    (path := tmp_path / "deep.toml").write_text("a" + ".a" * (MAX_DEPTH - 1) + " = 1")
    assert "unknown" in packrank("check", "--config", path, code=2).stderr
