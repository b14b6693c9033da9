"""`packrank hil` as a user runs it, and its manual."""

import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from firmware_bridge.node import interlocks
from hil.faults.judge import Check
from hil.faults.kinds import KINDS
from hil.faults.reader import shipped
from hil.faults.scenario import Expectation, Head, Order
from tests.faults.running import hil

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "guides" / "hil.md").read_text()
UNMET = '[[fault]]\nkind = "link_down"\nat_period = 1\nfor_periods = 4\n[[expect]]\npack = "connected"\n'


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_pass_prints_a_table_and_exits_0():
    result = hil("frames-lost-commands", "--random", 2, "--junit", "out.xml")
    assert re.search(r"^frames-lost-commands +pass +\d+ +2\.8\d +rig +frames lost: 72$", result.stdout, re.M)
    assert re.search(r"^2 random +pass", result.stdout, re.M)
    assert result.stdout.endswith("3 passed, 0 failed\n")
    assert not result.stderr
    report = ElementTree.parse("out.xml").getroot()
    assert (report.get("tests"), report.get("failures")) == ("3", "0")
    assert [suite.get("tests") for suite in report] == ["1", "2"]


def test_a_failure_exits_1_and_its_name_stays_text():
    Path("mine").mkdir()
    Path("mine/a.toml").write_text('name = "<b>&\\"]]>[red]\\u001b[2J\\u0000\\n\\uffff é"\n' + UNMET)
    result = hil("mine", "frames-reordered", "--junit", "out.xml", code=1)
    spelt = '<b>&"]]>[red]\\x1b[2J\\x00\\n\\uffff é'
    assert (
        f"{spelt}: FAIL\nexpectation at period 2.602: [[expect]] 1: the contactor was open" in result.stdout
    )
    assert "\x1b" not in result.stdout
    failed, passed = ElementTree.parse("out.xml").iter("testcase")
    assert (failed.get("name"), failed.find("failure").get("type")) == (spelt, "expectation")
    assert passed.find("failure") is None


def test_a_failing_sequence_is_saved_as_a_scenario_that_fails_the_same_way(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(interlocks, "command_expired", lambda *_: False)
        words = (
            "--random",
            20,
            "--config",
            ROOT / "examples" / "nmc" / "pack.toml",
            "--set",
            "node.precharge_s=0.4",
            "--save",
            "out",
        )
        campaign = hil(*words, code=1).stdout
        saved = sorted(Path("out").iterdir())[0]
        finding = re.search("^safe_in_time at .*$", hil(saved, code=1).stdout, re.M)[0]
        assert f"{saved.stem}: FAIL\n{finding}" in campaign

        scenario = saved.read_text()
        assert "node.precharge_s = 0.4" in scenario
        saved.write_text("# my notes\n" + scenario)
        assert scenario in hil(*words, code=1).stdout
        assert saved.read_text().startswith("# my notes")
    hil(saved)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["bus-of"], "did you mean bus-off?"),
        (["gone.toml"], "gone.toml: No such file"),
        (["empty"], "holds no .toml"),
        (["--show", "../reader"], "unknown scenario"),
        (["--seed", 1], "add --random"),
        (["--random", 1, "--save", "a.toml"], "is not a folder"),
        (["bus-off", "--junit", "a.toml"], "is no JUnit report"),
        (["bus-off", "--junit", "gone/out.xml"], "there is no folder gone"),
    ],
)
def test_bad_input_exits_2_before_anything_runs(words, message):
    Path("empty").mkdir()
    Path("a.toml").write_text(UNMET)
    result = hil(*words, code=2)
    assert message in result.stderr
    assert not result.stdout
    assert Path("a.toml").read_text() == UNMET


def test_a_shipped_scenario_can_be_listed_copied_and_followed():
    assert [line.split()[0] for line in hil("--list").stdout.splitlines()] == list(shipped())
    Path("mine.toml").write_text(hil("--show", "bus-off").stdout)
    assert re.search(
        r"^ +5 .* open +0 +standby +bus_off .*link_down", hil("mine.toml", "--timeline").stdout, re.M
    )


def test_the_manual_s_example_passes():
    Path("mine.toml").write_text(re.search(r"```toml\n(.*?)```", MANUAL, re.S)[1])
    hil("mine.toml")


def test_the_manual_names_every_key_kind_and_check():
    keys = {key for schema in (Head, Order, Expectation, *KINDS.values()) for key in schema.model_fields}
    named = set(re.findall(r"`\[*(\w+)", MANUAL))
    assert {*keys, *KINDS, *Check} - named == set()


def test_the_example_rig_waits_for_a_late_converter_before_it_opens(tmp_path):
    scenario = tmp_path / "late.toml"
    scenario.write_text(
        "version = 2\n[settings]\nplant.converter_delay_s = 0.3\nplant.relay_open_s = 0.01\n"
        '[[fault]]\nkind = "controller_hung"\nat_period = 1\nfor_periods = 5\n'
    )
    assert "1 passed" in hil("--config", ROOT / "examples" / "rig" / "rig.toml", scenario).output
