from pathlib import Path

import numpy as np
import pytest

from controller.config import load_config
from controller.service.checks import (
    check_build,
    check_bus,
    check_configuration,
    check_licence,
    check_pack,
    check_wiring,
)
from firmware_bridge.config.loader import override
from tests.gateway.harness import CELLS, node_bench, small_config


def findings(prepare=lambda bench: None, pack=None):
    bench = node_bench(small_config(pack))
    prepare(bench)
    bench.wait(3.0)
    found = check_pack(small_config(), [(0.0, frame) for frame in bench.sent], 3.0)
    return [(finding.verdict, finding.text) for finding in found]


def test_a_sound_pack_passes():
    ((verdict, text),) = findings()
    assert (verdict, text.split(";")[0]) == ("ok", "6 cells, SOC 50.0 to 50.5 %")


@pytest.mark.parametrize(
    ("prepare", "expected"),
    [
        (
            lambda bench: setattr(bench.rig, "emergency_stop", True),
            ("failed", "the node has latched emergency_stop"),
        ),
        (lambda bench: bench.rig.readings.update(soh=np.zeros(CELLS)), ("failed", "cell 1 reads soh = 0")),
        (lambda bench: bench.rig.readings.update(alarm=True), ("failed", "the node reports bms_alarm")),
        (
            lambda bench: bench.rig.readings["temperature_c"].put(2, 45),
            ("warning", "cells outside limits.temperature_c: 3"),
        ),
        (
            lambda bench: bench.sent.extend(bench.frames(connect=False)),
            ("warning", "a controller is sending commands"),
        ),
    ],
)
def test_trouble_in_the_pack_is_named(prepare, expected):
    assert expected in findings(prepare)


def test_a_node_with_other_settings_is_named():
    assert findings(pack={"pack.cells": 5}) == [("failed", "the pack reports 5 cells, but 6 are configured")]
    assert ("warning", "only 2 state sets in 3 s") in findings(pack={"control.period_s": 2.0})


def test_limits_that_no_pack_can_meet_fail():
    config = small_config({"limits.pack_voltage_v": [13.6, 13.7]})
    assert [finding.verdict for finding in check_configuration(config)] == ["failed", "warning"]


def test_values_that_cannot_belong_together_warn():
    found = check_configuration(small_config({"cell.capacity_ah": 280.0}))
    assert ("warning", "cell.r0_ohm") in [(finding.verdict, finding.text.split(":")[0]) for finding in found]


def test_unsafe_wiring_fails():
    rig = load_config(Path(__file__).parents[2] / "examples" / "rig" / "rig.toml")
    assert "failed" not in [finding.verdict for finding in check_wiring(rig)]
    unsafe = override(
        rig, {"bridge.gpio.bypass": None, "bridge.gpio.bypass_feedback": None, "bridge.gpio.enable": None}
    )
    assert "failed" in [finding.verdict for finding in check_wiring(unsafe)]


def test_running_uncompiled_warns(monkeypatch):
    monkeypatch.setattr("firmware_bridge.compiled.status", lambda: "uncompiled (no C compiler)")
    assert check_build()[1:3] == ("warning", "uncompiled (no C compiler), so a step is far slower")


def test_a_bus_that_cannot_be_opened_fails(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.service.checks.OPEN_TIMEOUT_S", 0.2)
    (tmp_path / "file").touch()
    (finding,) = check_bus(small_config({"bus.channel": str(tmp_path / "file" / "bus")}), 0.1)
    assert (finding.subject, finding.verdict) == ("bus", "failed")


def test_an_unusable_licence_fails_with_the_way_out(tmp_path, monkeypatch):
    (tmp_path / "gurobipy.py").write_text("raise ImportError('not on this machine')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    finding = check_licence(override(small_config(), {"control.engine": "gurobi"}))
    assert (finding.verdict, '"search"' in finding.fix) == ("failed", True)
