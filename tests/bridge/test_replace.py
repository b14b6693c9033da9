"""The bridge confirms a replacement only when its state file has taken or refused it."""

import errno
import threading

import numpy as np
import pytest

from firmware_bridge.bridge.assembly import open_bridge
from firmware_bridge.estimator import store
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.protocol import ReplaceEncoder, Replacement
from tests.bridge.bench import Bench, rig_config
from tests.service.test_commands import eventually

ORDER = Replacement(4, 77)


@pytest.mark.parametrize("full", [False, True])
def test_the_answer_waits_for_the_disk(tmp_path, monkeypatch, full):
    path, released, save = tmp_path / "learned.json", threading.Event(), store.save_state

    def slow_save(*arguments):
        released.wait()
        if full:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(*arguments)

    monkeypatch.setattr(store, "save_state", slow_save)
    config = rig_config({"bridge.estimator.state_file": str(path), "bridge.estimator.soh": 0.8})
    bench = Bench(config)
    with open_bridge(config, bench.equipment) as loop:
        bench.run(loop, 1.5)
        bench.deliver(ReplaceEncoder().encode(ORDER))
        bench.run(loop, 4.0)
        assert (bench.state.soh[4], bench.state.learned.replaced) == (pytest.approx(1.0, abs=0.01), None)
        released.set()
        eventually(lambda: bench.run(loop, 1.0) or bench.state.learned.replaced == ORDER)
        assert (bench.state.learned.unsaved, path.exists()) == (full, not full)
        if not full:  # as after a power cut at this moment
            store.restore_from(later := StringEstimator(config.cell, 20, config.bridge.estimator), path)
            np.testing.assert_allclose(later.soh, np.where(np.arange(20) == 4, 1.0, 0.8), atol=0.01)
