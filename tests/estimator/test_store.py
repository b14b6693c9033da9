import json
import os
import threading
import time
import zlib

import numpy as np
import pytest
from structlog.testing import capture_logs

from firmware_bridge.config.estimator import Estimator
from firmware_bridge.errors import InputError
from firmware_bridge.estimator import store
from firmware_bridge.estimator.saved import VERSION
from firmware_bridge.estimator.store import UNSAVED_SOC, StateKeeper, load_soc, save_state
from firmware_bridge.estimator.string import StringEstimator
from tests.bus.rigs import PATIENCE_S
from tests.cell.presets import NMC
from tests.estimator.strings import Bench

ALL, ROOM = np.ones(3, bool), np.full(3, 25.0)


@pytest.fixture(scope="module")
def taught():
    bench = Bench(NMC, 1.0, [0.8, 0.9, 1.0], resistance=1.4, offset_a=0.02, period_s=30.0)
    bench.sweep(0.5, 0.05)
    bench.sweep(-0.5, 0.9)
    return bench.estimator


@pytest.fixture
def path(tmp_path, taught):
    path = tmp_path / "state" / "soc.json"
    with StateKeeper(taught, path, 60.0):
        pass
    return path


def restored(path, cell=NMC, cells=3):
    estimator = StringEstimator(cell, cells, Estimator(initial_soc=0.5))
    StateKeeper(estimator, path, 60.0)
    return estimator


def test_all_that_was_learned_survives_a_restart(path, taught):
    again = restored(path)
    for name in ("soc", "soh", "soh_sigma", "resistance", "current_offset_a"):
        np.testing.assert_allclose(getattr(again, name), getattr(taught, name), atol=1e-5)
    assert again.soc_sigma == pytest.approx(np.hypot(taught.soc_sigma, UNSAVED_SOC))
    assert again.soh[0] < 0.83


def test_another_capacity_in_the_configuration_keeps_only_the_soc(path, taught):
    again = restored(path, NMC.model_copy(update={"capacity_ah": 4.0}))
    assert (again.soc, again.soh.tolist()) == (pytest.approx(taught.soc, abs=1e-5), [1.0] * 3)


def test_a_capacity_that_was_held_is_learned_once_it_is_let_go():
    held, free = StringEstimator(NMC, 3, Estimator(initial_soc=0.5, soh_sigma=0.0)), StringEstimator(NMC, 3)
    free.load(held.saved())
    assert (free.soh_sigma >= 0.1).all()


def test_a_count_that_has_run_away_does_not_spoil_the_file():
    estimator = StringEstimator(NMC, 3, Estimator(initial_soc=0.5))
    estimator.advance(3 * 3600.0, NMC.capacity_ah, ALL, ROOM)
    estimator.load(estimator.saved())
    assert estimator.soc.tolist() == [0.0] * 3


def test_a_replacement_is_saved_at_once(path):
    estimator = StringEstimator(NMC, 3)
    with StateKeeper(estimator, path, 60.0) as keeper:
        keeper.keep(0.0)
        estimator.replace(1)
        assert keeper.saved is None
        keeper.keep(0.1)
        give_up_s = time.monotonic() + PATIENCE_S
        while not keeper.saved:
            assert time.monotonic() < give_up_s
            time.sleep(0.001)
        assert np.isnan(load_soc(path, 3)).tolist() == [False, True, False]


def test_the_released_format_migrates(path):
    soc = [0.25, None, 0.75]
    path.write_text(json.dumps({"version": 1, "soc": soc, "crc32": zlib.crc32(json.dumps(soc).encode())}))
    with StateKeeper(StringEstimator(NMC, 3), path, 60.0):
        pass
    assert json.loads(path.read_text())["version"] == VERSION
    again = restored(path)
    np.testing.assert_array_equal(again.soc, [0.25, np.nan, 0.75])
    assert again.soc_sigma[0] == pytest.approx(0.03, abs=0.002)


def test_any_damage_gives_a_warning_and_no_estimate(path):
    whole = path.read_bytes()
    cut = [whole[:length] for length in range(0, len(whole), 397)]
    for damaged in [
        *cut,
        whole.replace(b"[0.9", b"[0.1").replace(b"[0.8", b"[0.1"),
        b"\xff" * 40,
        b"[]",
        b"[" * 100_000,
    ]:
        path.write_bytes(damaged)
        with capture_logs() as logs:
            assert np.isnan(restored(path).soc).all()
        assert [entry["log_level"] for entry in logs] == ["warning"]


def test_another_packs_file_is_not_used(path):
    assert np.isnan(restored(path, cells=4).soc).all()


def test_a_newer_version_is_refused(path):
    path.write_text(json.dumps({"version": VERSION + 1}))
    with pytest.raises(InputError, match="newer packrank"):
        restored(path)


def test_a_power_cut_loses_half_a_point_and_rest_writes_nothing(path, monkeypatch):
    saved = []
    monkeypatch.setattr(store, "save_state", lambda _, state: saved.append(state["soc"]))
    estimator = StringEstimator(NMC, 3)
    with StateKeeper(estimator, path, 60.0) as keeper:
        for second in range(600):
            estimator.advance(1.0, 3 * NMC.capacity_ah, ALL & (second < 200), ROOM)
            keeper.keep(second)
            give_up_s = time.monotonic() + PATIENCE_S
            while not saved or np.abs(saved[-1] - estimator.soc).max() >= UNSAVED_SOC:
                assert time.monotonic() < give_up_s
                time.sleep(0.001)
    assert 35 < len(saved) < 50


def test_a_full_disk_warns_and_leaves_the_old_file(path, taught, monkeypatch):
    def full(_descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    estimator = StringEstimator(NMC, 3)
    with capture_logs() as logs, StateKeeper(estimator, path, 60.0) as keeper:
        estimator.advance(600.0, 5.0, ALL, ROOM)
        keeper.keep(0.0)
    assert [entry["cause"] for entry in logs] == ["No space left on device"]
    np.testing.assert_allclose(load_soc(path, 3), taught.soc, atol=1e-5)


def test_a_stalled_disk_does_not_hold_up_the_loop(path, monkeypatch):
    stalled, moving = threading.Event(), threading.Event()
    monkeypatch.setattr(store, "save_state", lambda *what: (stalled.set(), moving.wait(), save_state(*what)))
    estimator = StringEstimator(NMC, 3)
    with StateKeeper(estimator, path, 60.0) as keeper:
        for second in range(100):
            estimator.advance(10.0, 5.0, ALL, ROOM)
            keeper.keep(second)
            assert stalled.wait(PATIENCE_S)
        moving.set()
    np.testing.assert_array_equal(load_soc(path, 3), estimator.soc)
