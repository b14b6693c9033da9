"""A command's exit status says what became of its order, whatever the disk and the other clients do."""

import errno
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest

from controller.gateway import Disable, Enable, Exclude, Mode
from controller.operator import server
from controller.operator.client import Client, follow
from controller.service import saved
from controller.service.saved import Saved, load_saved
from firmware_bridge.bus import BusHealth
from firmware_bridge.config.pack import MAX_CELLS
from tests.service.simulated import World
from tests.service.test_commands import eventually, packrank


class Served(World):
    """Its loop ticks while a command waits."""

    def __init__(self, folder, changes=None):
        super().__init__(folder, {"service.recorder.enabled": False} | (changes or {}))
        self.socket = folder / "socket"

    def __enter__(self):
        self._stack = ExitStack()
        loop = self._stack.enter_context(self.service())
        self._stack.enter_context(server.Server(loop.desk, self.socket))
        self.run(8)
        return self

    def __exit__(self, *_):
        self._stack.close()

    def command(self, *words, code=0, rival=()):
        """`rival` are orders that another operator gives later in the same period."""
        with ThreadPoolExecutor(1) as pool:
            result = pool.submit(packrank, *words, "--socket", self.socket, code=code)
            eventually(lambda: self.loop.desk._orders or result.done())
            self.run(1, *rival)
            while not result.done():
                with suppress(TimeoutError):
                    result.exception(0.2 if words[0] == "request" and not rival else 0.05)
                if not (rival and words[0] == "request"):
                    self.run(1)
            return result.result()


def fill(folder):
    with suppress(OSError), (folder / "ballast").open("wb", buffering=0) as file:
        while True:
            file.write(bytes(512))


def orders_on_a_disk_that_fills(folder):
    with Served(folder) as world:
        fill(folder)
        world.command("exclude", 3)
        world.command("disable")
    with Served(folder) as world:
        assert (world.loop.last.mode, world.loop.last.excluded) == (Mode.STANDBY, {2})
        world.command("enable")
        world.rig.emergency_stop = True
        world.run(2)
    with Served(folder) as world:  # with a new node, which has forgotten its latch
        assert (world.loop.last.mode, world.loop.last.excluded) == (Mode.FAULT, {2})

    for name in ("state.json", "ballast"):
        (folder / name).unlink()
    fill(folder)
    with Served(folder) as world:  # it was full before the first start, so no room could be reserved
        assert "No space left on device" in world.command("exclude", 3, code=1).stderr
    with Served(folder) as world:
        assert world.loop.last.mode is Mode.STANDBY


def test_orders_and_latches_survive_a_file_system_that_is_really_full(tmp_path):
    mount = ["unshare", "--map-root-user", "--mount", "sh", "-ec", 'mount -t tmpfs -o size=64k x "$0"; "$@"']
    if subprocess.run([*mount, tmp_path, "true"], capture_output=True).returncode:
        pytest.skip("this user may not mount a small file system of their own")
    command = [*mount, tmp_path, sys.executable, "-m", "tests.service.test_orders_hold", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert result.returncode == 0, result.stderr


def refuse(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_the_largest_state_is_written_in_the_room_that_was_reserved(tmp_path, monkeypatch):
    path, largest = tmp_path / "state.json", Saved(True, saved.Fault(2**14 - 1), frozenset(range(MAX_CELLS)))
    for state in (largest, Saved(excluded=frozenset({4}))):
        with saved.Saver(path, load_saved(path, MAX_CELLS)) as saver:
            before = path.stat()
            monkeypatch.setattr(saved, "write_atomically", refuse)
            saver.save(state)
        assert load_saved(path, MAX_CELLS) == state
        assert (path.stat().st_ino, path.stat().st_size) == (before.st_ino, before.st_size)


def test_what_cannot_be_saved_at_all_is_said_and_is_saved_later(tmp_path, monkeypatch):
    monkeypatch.setattr(saved, "RETRY_S", 0.02)
    with Served(tmp_path) as world:
        with monkeypatch.context() as broken:
            broken.setattr(saved, "_store", refuse)
            assert "would forget which cells are excluded" in world.command("exclude", 3, code=1).stderr
            assert "whether the pack is disabled" in world.command("disable", code=1).stderr
            assert (world.loop.last.mode, world.loop.last.excluded) == (Mode.STANDBY, {2})
            assert world.command("status", code=1).stdout.count("No space left on device") == 1
            assert [each["kind"] for each in world.loop.desk.telemetry["findings"]] == ["storage"]
            world.command("reset")
        eventually(lambda: load_saved(tmp_path / "state.json", 6) == Saved(True, excluded=frozenset({2})))
        eventually(lambda: world.run(1) and not world.loop.desk.telemetry["findings"])
        world.command("status")


def test_a_disk_that_hangs_does_not_hang_the_command(tmp_path, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(saved, "STALLED_S", 0.1)
    monkeypatch.setattr(saved, "_store", lambda *_: released.wait())
    with Served(tmp_path) as world:
        assert "the disk does not answer" in world.command("disable", code=1).stderr
        released.set()


def test_an_order_is_not_called_saved_while_its_opposite_is_on_its_way_to_the_disk(tmp_path, monkeypatch):
    writing, released = threading.Event(), threading.Event()
    monkeypatch.setattr(saved, "_store", lambda *_: writing.set() or released.wait())
    with saved.Saver(tmp_path / "state.json", Saved(disabled=True)) as saver:
        saver.save(Saved(disabled=False))
        writing.wait()
        saver.save(Saved(disabled=True))
        assert saver.report()["unsaved"] == ["disabled"]
        released.set()
        eventually(lambda: not saver.report()["unsaved"])


def test_commands_and_followers_work_with_every_subscription_taken(tmp_path):
    with Served(tmp_path) as world, ExitStack() as stack:
        for _ in range(server.MAX_SUBSCRIBERS):
            stack.enter_context(Client(world.socket)).ask("subscribe")
        world.command("disable")
        assert world.rig.safe
        world.command("enable")
        assert "20.0 W asked by operator" in world.command("request", 20, "--expiry", 600).stdout
        with closing(follow(world.socket)) as steps:
            assert [next(steps).trouble for _ in range(2)] == [None, None]


@pytest.mark.parametrize(
    ("words", "rival", "said"),
    [
        (["disable"], Enable(), "enabled the pack again"),
        (["enable"], Disable(), None),
        (["request", 20], Disable(), "replaced the request"),
        (["exclude", 2], Exclude(frozenset({1}), out=False), "let a cell back in"),
        (["include", 2], Exclude(frozenset({1})), "excluded a cell again"),
    ],
)
def test_an_order_that_another_undoes_is_no_success(tmp_path, words, rival, said):
    with Served(tmp_path) as world:
        assert (said or "disabled again") in world.command(*words, rival=[rival], code=1).stderr


def test_a_request_that_the_load_overrules_is_no_success(tmp_path):
    with Served(tmp_path, {"load.leads": True}) as world:
        assert "was ignored" in world.command("request", 20, code=1).stderr


def test_an_exclusion_that_the_pack_does_not_hear_is_no_success(tmp_path):
    with Served(tmp_path) as world:
        world.health = BusHealth(up=False)
        cell = world.loop.last.pack.engaged.argmax() + 1
        assert f"that cell {cell} is bypassed" in world.command("exclude", cell, code=1).stderr


def test_a_stalled_loop_is_left_no_order_that_could_connect_the_pack_later(tmp_path):
    with Served(tmp_path) as world:
        world.bench.wait(60.0)
        assert "the order was not given" in packrank("enable", "--socket", world.socket, code=1).stderr
        assert "the order was taken" in packrank("disable", "--socket", world.socket, code=1).stderr
        assert world.loop.desk.take_orders(0) == [Disable()]


if __name__ == "__main__":
    orders_on_a_disk_that_fills(Path(sys.argv[1]))
