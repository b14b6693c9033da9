import pytest
from click.testing import CliRunner

from controller.cli.root import main
from firmware_bridge.bridge.assembly import open_rig
from firmware_bridge.cli import commission as cli
from hil.plant import Defects
from tests.bridge.bench import Bench, rig_config

BLIND = {"bridge.gpio.series_feedback": None}


@pytest.fixture
def commission(monkeypatch):
    def run(*options, changes=(), defects=None, bms=None):
        bench = Bench(rig_config(changes))
        bench.pack.inject(defects or Defects())
        bench.bms = bms or bench.bms
        monkeypatch.setattr(cli, "load_rig", lambda path: bench.config)
        monkeypatch.setattr(cli, "open_rig", lambda config, _: open_rig(config, bench.equipment))
        result = CliRunner().invoke(main, ["commission", "--config", "rig.toml", *options])
        assert not any(role in ("contactor", "precharge") for _, role, _ in bench.lines.history)
        return result, bench

    return run


def test_each_cell_is_engaged_alone_and_passes(commission):
    result, bench = commission()
    assert result.exit_code == 0
    assert (
        "cell 20   3.303 V  25.0 degC  passed: series feedback, bypass feedback, string at 3.30 V"
        in result.stdout
    )
    assert result.stdout.endswith("20 passed, 0 failed, 0 unverified\n")
    engaged = [levels for _, role, levels in bench.lines.history if role == "series" and any(levels)]
    assert engaged == [[cell == number for cell in range(20)] for number in range(20)]
    assert any(role == "heartbeat" for _, role, _ in bench.lines.history)
    assert not bench.pack.violations


@pytest.mark.parametrize(
    ("changes", "detail"), [({}, "the feedback never"), (BLIND, "the string reads 0.00 V")]
)
def test_a_switch_that_does_not_close_fails_its_cell_only(commission, changes, detail):
    options = ("--cell", "3", "--cell", "4")
    result, _ = commission(*options, changes=changes, defects=Defects(series_stuck={2: False}))
    assert result.exit_code == 1
    assert f"FAILED: {detail}" in result.stdout.splitlines()[0]
    assert result.stdout.endswith("1 passed, 1 failed, 0 unverified\n")


def test_with_nothing_to_judge_by_no_cell_is_called_passed(commission):
    result, _ = commission("--cell", "1", changes=BLIND | {"bridge.bms.pack_voltage": None})
    assert result.stdout.endswith("0 passed, 0 failed, 1 unverified\n")


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ({"defects": Defects(contactor_stuck=True)}, "reads closed"),
        ({"defects": Defects(emergency_stop=True)}, "emergency stop"),
        ({"bms": lambda *_: []}, "voltage 1: never received"),
    ],
)
def test_nothing_moves_when_it_is_not_safe_to_test(commission, trouble, message):
    result, bench = commission(**trouble)
    assert result.exit_code == 1
    assert message in result.stdout
    assert {role for _, role, _ in bench.lines.history} <= {"heartbeat"}


def test_a_series_switch_stuck_closed_stops_the_test_and_is_not_shorted(commission):
    result, bench = commission(defects=Defects(series_stuck={6: True}))
    assert result.stdout == "stopped: cell 7 does not go to bypass: series reads closed, bypass reads open\n"
    assert not bench.pack.violations


def test_a_contactor_without_feedback_needs_the_operators_word(commission):
    changes = {"bridge.gpio.contactor_feedback": None}
    refused, bench = commission(changes=changes)
    assert (refused.exit_code, bench.lines.history) == (2, [])
    assert commission("--contactor-is-open", "--cell", "1", changes=changes)[0].exit_code == 0
