"""`packrank replace`, and the estimator's findings, from the node's estimator to the operator."""

from types import SimpleNamespace

import numpy as np
import pytest

from controller.gateway import Power, Replace
from controller.gateway.replacing import Result
from controller.recorder.replay import replay
from firmware_bridge.config.loader import override
from firmware_bridge.estimator.flaws import Flaw
from firmware_bridge.protocol import optional_ids
from hil.config import load_sim_config
from hil.inputs.cells import at_rest
from hil.plant import Plant
from tests.gateway.harness import SMALL_PACK
from tests.service.test_orders_hold import Served

USED = {"plant.hide_state": True, "plant.estimator": {"soh": 0.8, "soh_sigma": 0.05}}


class Estimating(Served):
    """The service, with a simulated pack whose node estimates."""

    def __init__(self, folder, changes=USED):
        super().__init__(folder, {"service.recorder.enabled": True})
        config = override(load_sim_config(), SMALL_PACK | changes)
        self.plant = Plant(config, at_rest(config, 0.6))
        self.bench = SimpleNamespace(
            now_s=0.0, sent=self.plant.step([], 0.0), step=self._step, wait=self._wait
        )
        self.rig = SimpleNamespace(hazards=())
        self.passes = lambda frame: True
        self.asked = 0

    def _step(self, frames):
        self.asked += any(frame.can_id in optional_ids("Replace") for frame in frames)
        sent = self.plant.step(list(filter(self.passes, frames)), self.bench.now_s)
        self.bench.sent += filter(self.passes, sent)

    def _wait(self, seconds):
        end_s = self.bench.now_s + seconds
        while self.plant.next_step_s < end_s:
            self.bench.now_s = max(self.bench.now_s, self.plant.next_step_s)
            self._step([])
        self.bench.now_s = end_s

    def result(self, cell, periods):
        self.run(periods, Replace(cell))
        return {each.cell: each.result for each in self.loop.last.replacements}[cell]


@pytest.mark.parametrize("hardware", ["ideal", "rig"])
def test_one_cell_is_forgotten_while_the_pack_runs_and_the_recording_replays(tmp_path, hardware):
    with Estimating(tmp_path, USED | {"plant.hardware": hardware}) as world:
        before = world.run(8).pack.soh
        assert "cell 3 is forgotten" in world.command("replace", 3).stdout
        after = world.run(3)
        np.testing.assert_allclose(after.pack.soh, np.where(np.arange(6) == 2, 1.0, before), atol=0.005)
        assert (before[2] < 0.9, after.mode, np.isfinite(after.pack.soc).all()) == (True, "running", True)
        assert "numbered from 1 to 6" in world.command("replace", 7, code=2).stderr
    result = replay(tmp_path / "recording")
    assert (result.steps, result.mismatches) == (after.number + 2, 0)


def test_an_order_is_repeated_until_it_is_confirmed_and_is_carried_out_once(tmp_path):
    with Estimating(tmp_path) as world:
        learning, forgotten = world.plant.pack.learning, []
        learning._estimator = Watched(learning._estimator, replace=forgotten.append)
        learning.keeper = SimpleNamespace(saved=None)
        world.loop.desk.submit(Replace(1))
        assert world.result(4, 4) is Result.WAITING
        learning.keeper.saved = True
        assert [each.result for each in world.run(5).replacements] == [Result.DONE] * 2
        assert world.result(4, 3) is Result.DONE
        assert (forgotten, world.asked > 5) == ([1, 4, 4], True)


def test_replay_can_start_at_any_step(tmp_path, monkeypatch):
    with Estimating(tmp_path) as world:
        learning = world.plant.pack.learning
        learning._estimator = Watched(learning._estimator, flaws=lambda: (Flaw(4, "resistance", 0.02),))
        learning.keeper = SimpleNamespace(saved=None)
        monkeypatch.setattr(world.loop.recorder, "_segment_bytes", 0)  # a segment for each step
        world.loop.recorder._start_segment()
        world.run(4, Replace(1), Replace(2), Power((30.0,), 60.0))
        learning.keeper.saved = True
        assert [each.result for each in world.run(6).replacements] == [Result.DONE] * 2
    result = replay(tmp_path / "recording")
    assert (result.segments, result.steps, result.mismatches, result.damaged) == (11, 18, 0, {})


def test_a_node_that_cannot_save_says_so(tmp_path):
    with Estimating(tmp_path) as world:
        world.plant.pack.learning.keeper = SimpleNamespace(saved=False)
        assert "cannot save that" in world.command("replace", 1, code=1).stderr
        assert [each.kind for each in world.run(1).findings] == ["storage"]


def test_an_order_that_is_not_confirmed_is_no_success(tmp_path):
    with Estimating(tmp_path) as world:
        world.passes = lambda frame: frame.can_id not in optional_ids("Replace")
        assert "may or may not" in world.command("replace", 1, code=1).stderr
        world.passes = lambda frame: False
        world.run(2)
        assert world.result(0, 17) is Result.UNHEARD


def test_nothing_is_sent_to_a_node_without_an_estimator(tmp_path):
    with Estimating(tmp_path, {}) as world:
        world.run(30)
        assert "reports no estimator" in world.command("replace", 1, code=1).stderr
        assert not world.asked


class Watched:
    def __init__(self, estimator, **instead):
        vars(self).update(instead, _estimator=estimator)

    def __getattr__(self, name):
        return getattr(self._estimator, name)


def test_a_flaw_warns_and_leaves_the_pack_healthy(tmp_path):
    flaws = (Flaw(4, "resistance", 0.0021), Flaw(1, "temperature", 7.0))
    with Estimating(tmp_path) as world:
        learning = world.plant.pack.learning
        learning._estimator = Watched(
            learning._estimator,
            flaws=lambda: flaws,
            resistance=np.array([1, 1, 1, 1, 3.0, 1]),
            wanted_end=np.array([0, 1, -1, 0, 0, 0.0]),
        )
        world.run(2)
        said = world.command("status").stdout
        telemetry = world.loop.desk.telemetry
    assert "Cell 5 has 2.1 mΩ more resistance" in said
    assert "Cell 2 runs 7 K hotter" in said
    assert [(each["cell"], each["kind"]) for each in telemetry["findings"]] == [
        (5, "resistance"),
        (2, "temperature"),
    ]
    assert telemetry["pack"]["wanted_end"] == [None, "full", "empty", None, None, None]
    assert telemetry["pack"]["resistance_ohm"][4] == pytest.approx(3 * world.config.cell.r0_ohm)


def test_the_service_counts_the_energy_that_it_measures(tmp_path):
    with Estimating(tmp_path, {}) as world:
        world.command("request", 36, "--expiry", 600)
        world.run(3)
        before = world.loop.desk.telemetry["energy"]
        world.run(10)
        assert world.loop.desk.telemetry["energy"] == before | {
            "discharged_kwh": pytest.approx(before["discharged_kwh"] + 1e-4, abs=1e-6)
        }
        world.passes = lambda frame: False
        world.run(3)
        before = world.loop.desk.telemetry["energy"]
        world.run(3)
        assert world.loop.desk.telemetry["energy"] == before
