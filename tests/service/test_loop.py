import json

import pytest

from controller.gateway import Disable, Enable, Exclude, Fault, Mode, Power, Reset
from controller.operator.summary import is_healthy
from controller.operator.wire import encode
from controller.recorder.replay import replay
from controller.service.loop import Attachments
from firmware_bridge.bus import BusHealth
from firmware_bridge.errors import InputError
from tests.recorder.spoiling import Disk
from tests.service.simulated import World


@pytest.fixture
def world(tmp_path):
    return World(tmp_path)


def healthy(loop):
    reply = loop.desk.answer(encode({"op": "status"}))
    return is_healthy(reply["telemetry"], reply["age_s"])


def test_every_step_is_published_and_recorded(world, tmp_path):
    published = []
    with world.service(attachments=Attachments(publish=published.append)) as loop:
        assert not healthy(loop)
        world.run(8, Power((30.0,), 60.0))
        assert healthy(loop)
    assert [telemetry["step"] for telemetry in published] == list(range(8))
    assert published[-1]["pack"]["current_a"] == pytest.approx(published[-2]["current_a"], abs=1e-6)
    assert list(published[-1]["timings_ms"]) == ["late", "decode", "decide", "encode", "step"]
    result = replay(tmp_path / "recording")
    assert (result.steps, result.mismatches) == (8, 0)


def test_missed_ticks_are_skipped_and_counted(world):
    with world.service() as loop:
        world.run(6)
        world.bench.wait(5.3)
        assert not healthy(loop)
        assert loop.poll().inputs.time_s == pytest.approx(10.7)
        assert loop.poll() is None
        assert (loop.missed_ticks, loop.deadline_misses, loop.next_tick_s) == (4, 1, 11.0)
        assert world.run(5).mode is Mode.RUNNING
        assert loop.deadline_misses == 1


def test_a_link_that_is_down_at_start_is_survived(world):
    world.health = BusHealth(up=False)
    with world.service() as loop:
        step = world.run(10)
        assert (step.mode, step.faults, healthy(loop)) == (Mode.STARTING, Fault.LINK_DOWN, False)
        world.health = BusHealth(up=True)
        assert world.run(8).mode is Mode.RUNNING


def test_a_stalled_disk_costs_no_tick(world):
    disk = Disk()
    disk.moving.clear()
    with world.service(opener=disk) as loop:
        assert world.run(20).mode is Mode.RUNNING
        assert (loop.missed_ticks, loop.deadline_misses) == (0, 0)
        disk.moving.set()


def test_the_watchdog_is_fed_by_steps(world):
    class Notifier:
        def __getattr__(self, name):
            return lambda *words: calls.append((name, *words))

    calls = []
    with world.service(attachments=Attachments(notifier=Notifier())):
        world.run(6)
    assert calls.count(("watchdog",)) == 6
    assert calls[-1] == ("status", "running")


def test_shutting_down_goes_safe_at_once_and_a_restart_resumes(world):
    with world.service() as loop:
        world.run(6, Power((30.0,), 600.0))
        assert not loop.shut_down().command.connect
        assert (world.rig.current_a, loop.finished) == (0, False)
        world.run(1, Enable())
        assert (loop.finished, world.rig.safe) == (True, True)
    with world.service():
        step = world.run(6)
    assert (step.mode, step.request_w) == (Mode.RUNNING, 0)


def test_shutting_down_does_not_wait_for_ever(world):
    with world.service() as loop:
        world.run(6)
        world.health = BusHealth(up=False)
        loop.shut_down()
        world.run(2)
        assert not loop.finished
        world.run(1)
        assert loop.finished


def test_a_crash_in_a_step_still_commands_the_safe_state(world):
    def crash():
        with world.service():
            world.run(6, Power((30.0,), 600.0))
            world.controller.decide = None
            world.run(1)

    with pytest.raises(TypeError):
        crash()
    world.bench.wait(0.4)
    assert world.rig.safe


def test_disable_exclusions_and_latches_survive_a_restart(world):
    with world.service():
        world.run(6, Exclude(frozenset({1})), Disable())
    with world.service():
        step = world.run(6)
        assert (step.mode, step.excluded) == (Mode.STANDBY, {1})
        world.run(3, Enable())
        world.rig.emergency_stop = True
        world.run(2)
    world = World(world.state_dir)  # the node has restarted too, and forgotten
    with world.service():
        assert world.run(6).mode is Mode.FAULT
        world.run(2, Reset())
    with world.service():
        assert world.run(6).mode is Mode.STANDBY
        world.run(1, Enable())
    with world.service():
        assert world.run(8).mode is Mode.DEGRADED


@pytest.mark.parametrize("content", ["", "{", "[]", '{"version": 1}', "\0" * 70])
def test_a_damaged_state_file_starts_the_service_disabled(world, content):
    (world.state_dir / "state.json").write_text(content)
    with world.service():
        assert world.run(6).mode is Mode.STANDBY


def test_a_newer_state_file_is_refused(world):
    (world.state_dir / "state.json").write_text(json.dumps({"version": 2}))
    with pytest.raises(InputError, match="newer packrank"), world.service():
        pass


def test_telemetry_says_which_cell_holds_a_request_back_and_why(tmp_path):
    world = World(
        tmp_path, {"limits.charge_temperature_c": [20.0, 44.0], "limits.pack_voltage_v": [18.0, 21.6]}
    )
    world.rig.readings["temperature_c"][3] = 15.0
    with world.service() as loop:
        world.run(1)
        assert (loop.desk.telemetry["limiting_cell"], loop.desk.telemetry["barred"]) == (None, None)
        world.run(8, Power((-30.0,), 60.0))
        telemetry = loop.desk.telemetry
    assert (telemetry["limited_by"], telemetry["limiting_cell"]) == ("temperature", 4)
    assert telemetry["barred"] == {
        "discharge": ["none"] * 6,
        "charge": ["none"] * 3 + ["temperature"] + ["none"] * 2,
    }
