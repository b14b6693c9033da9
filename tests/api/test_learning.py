"""What `packrank.Controller` has learned: saving it, restoring it, and forgetting one cell."""

import json

import numpy as np
import pytest

import packrank
from firmware_bridge.estimator.store import load_soc
from tests.api.test_controller import CELLS, RESTING, controller
from tests.released.release import FIRST, STORED

SOC, SOH = np.linspace(0.4, 0.6, CELLS), np.linspace(0.7, 0.9, CELLS)


def used():
    return controller(initial_soc=SOC, initial_soh=SOH)


def decide(made):
    return made.step(request_w=0.0, **RESTING)


@pytest.mark.parametrize("through", ["data", "file"])
def test_another_controller_goes_on_from_what_was_saved(tmp_path, through):
    first, second, path = used(), controller(), tmp_path / "learned.json"
    before = decide(first)
    saved = json.loads(json.dumps(first.save(path)))
    second.restore(saved if through == "data" else str(path))
    after = decide(second)
    for name in ("soc", "soh", "soh_sigma", "resistance_ohm"):
        np.testing.assert_allclose(getattr(after, name), getattr(before, name), atol=1e-3, err_msg=name)
    assert isinstance(saved["version"], int)
    np.testing.assert_allclose(load_soc(path, CELLS), before.soc)  # as a bridge would read it


def test_replacing_a_cell_forgets_that_one_alone():
    made = used()
    decide(made)
    made.replace(4)
    after = decide(made)
    np.testing.assert_allclose(after.soh, np.where(np.arange(CELLS) == 4, 1.0, SOH), atol=1e-3)
    assert np.isfinite(after.soc).all()


@pytest.mark.parametrize("cell", [-1, CELLS, 1.5, True, "3", [1]])
def test_a_cell_that_is_not_there_cannot_be_replaced(cell):
    with pytest.raises(packrank.InputError, match="from 0 to 19"):
        used().replace(cell)


def test_what_cannot_be_restored_is_named_and_changes_nothing(tmp_path):
    made = used()
    saved = made.save()
    (tmp_path / "cut.json").write_text(json.dumps(saved)[:99])
    for given, said in (
        (saved | {"version": 999}, "newer packrank"),
        (saved | {"crc32": 0}, "damaged"),
        ({}, "not an estimator's"),
        (tmp_path / "cut.json", "cut.json: this is not a file that"),
        (tmp_path / "absent.json", "absent.json: No such file"),
        (STORED / FIRST / "soc.json", "soc.json: .* 20 cells"),
        (None, "must name a file"),
    ):
        with pytest.raises(packrank.InputError, match=said):
            made.restore(given)
    assert made.save() == saved
    with pytest.raises(packrank.InputError, match="cannot save: No such file"):
        made.save(tmp_path / "absent" / "learned.json")


def test_a_bad_joint_is_named_until_its_cell_is_replaced():
    made, soc = controller({"control.objective": "energy"}, initial_soc=0.6), np.full(CELLS, 0.6)
    cell, engaged, amps = made.config.cell, np.zeros(CELLS, bool), 0.0
    ohm = cell.r0_ohm * np.where(np.arange(CELLS) == 4, 4, 1)
    for second in range(120):
        volts = np.interp(soc, *np.array(cell.ocv_table).T) - ohm * amps * engaged
        readings = {"voltage_v": volts, "temperature_c": 25.0, "current_a": amps}
        decision = made.step(request_w=[150.0, -120.0, 20.0][second // 7 % 3], **readings)
        engaged, amps = decision.engaged, decision.current_a
        soc -= engaged * amps / (3600 * cell.capacity_ah)
    assert [(each.cell, each.kind) for each in decision.findings] == [(4, "resistance")]
    np.testing.assert_allclose(decision.resistance_ohm, ohm, rtol=0.2)
    made.replace(4)
    assert made.step(request_w=0.0, **readings).findings == ()
