import json
import os
import threading

import numpy as np
import pytest
from structlog.testing import capture_logs

from firmware_bridge.errors import InputError
from firmware_bridge.estimator import store
from firmware_bridge.estimator.store import SocSaver, load_soc, save_soc
from tests.bus.rigs import PATIENCE_S

SOC = np.array([0.1234567890123, np.nan, 1.0])


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "state" / "soc.json"
    assert load_soc(path, 3) is None
    save_soc(path, SOC)
    return path


def test_it_comes_back_exactly(path):
    np.testing.assert_array_equal(load_soc(path, 3), SOC)


def test_any_damage_gives_a_warning_and_no_estimate(path):
    whole = path.read_bytes()
    cut = [whole[:length] for length in range(len(whole))]
    for damaged in [*cut, whole.replace(b"0.12", b"0.92"), b"\xff" * 40, b"[]", b"[" * 100_000]:
        path.write_bytes(damaged)
        with capture_logs() as logs:
            assert np.isnan(load_soc(path, 3)).all()
        assert [entry["log_level"] for entry in logs] == ["warning"]


def test_another_packs_file_is_not_used(path):
    assert np.isnan(load_soc(path, 4)).all()


def test_a_newer_version_is_refused_and_not_overwritten(path):
    path.write_text(json.dumps({"version": 2}))
    with pytest.raises(InputError, match="newer packrank"):
        load_soc(path, 3)


def test_a_full_disk_warns_and_leaves_the_old_file(path, monkeypatch):
    def full(_descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with capture_logs() as logs, SocSaver(path, 60.0) as saver:
        saver.offer(np.zeros(3))
    assert [entry["cause"] for entry in logs] == ["No space left on device"]
    np.testing.assert_array_equal(load_soc(path, 3), SOC)


def test_a_stalled_disk_does_not_hold_up_the_loop(path, monkeypatch):
    stalled, moving = threading.Event(), threading.Event()
    monkeypatch.setattr(store, "save_soc", lambda *what: (stalled.set(), moving.wait(), save_soc(*what)))
    with SocSaver(path, 0.001) as saver:
        saver.offer(np.zeros(3))
        assert stalled.wait(PATIENCE_S)
        saver.offer(np.full(3, 0.5))
        moving.set()
    assert load_soc(path, 3).tolist() == [0.5] * 3
