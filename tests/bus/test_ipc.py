import shutil
import signal
import subprocess
import sys
import tempfile

import can
import pytest

from firmware_bridge.bus import ipc, open_link
from firmware_bridge.config.bus import Bus
from firmware_bridge.protocol.messages import Frame
from tests.bus.rigs import PATIENCE_S, wait_until

MEMBER = """
import can, sys
with can.Bus(sys.argv[1], "packrank_ipc", ignore_config=True) as bus:
    bus.send(can.Message(arbitration_id=1))
    bus.send(can.Message(arbitration_id=bus.recv().arbitration_id + 1))
"""


def join(channel, **options):
    return can.Bus(str(channel), "packrank_ipc", ignore_config=True, **options)


def members(folder):
    return len(list(folder.glob("*.can")))


def test_processes_come_and_go_and_a_killed_one_is_swept_away(tmp_path, monkeypatch):
    monkeypatch.setattr(ipc, "SWEEP_S", 0.0)
    with join(tmp_path) as bus:
        with subprocess.Popen([sys.executable, "-c", MEMBER, str(tmp_path)]) as killed:
            try:
                assert bus.recv(PATIENCE_S).arbitration_id == 1
            finally:
                killed.kill()
        assert members(tmp_path) == 2
        with subprocess.Popen([sys.executable, "-c", MEMBER, str(tmp_path)]):
            assert bus.recv(PATIENCE_S).arbitration_id == 1
            bus.send(can.Message(arbitration_id=41))
            assert bus.recv(PATIENCE_S).arbitration_id == 42, "a last frame outlives its sender"
        assert members(tmp_path) == 1


def test_a_member_that_never_reads_loses_frames_and_stops_nobody(tmp_path, monkeypatch):
    monkeypatch.setattr(ipc, "QUEUE_FRAMES", 10)
    with join(tmp_path) as sender, join(tmp_path) as deaf:
        for _ in range(5000):
            sender.send(can.Message(data=bytes(64), is_fd=True))
        assert 0 < sum(1 for _ in iter(lambda: deaf.recv(0.2), None)) < 5000


def test_flags_survive_and_own_frames_come_back_on_request(tmp_path):
    messages = [
        can.Message(arbitration_id=0x40, is_error_frame=True),
        can.Message(arbitration_id=5, is_remote_frame=True, dlc=3, is_extended_id=False),
        can.Message(arbitration_id=6, data=bytes(12), is_fd=True, bitrate_switch=True),
    ]
    with join(tmp_path, receive_own_messages=True) as bus:
        for message in messages:
            bus.send(message)
            assert bus.recv(PATIENCE_S).equals(message, timestamp_delta=None, check_channel=False)


def test_named_channels_are_separate_and_private(tmp_path_factory, monkeypatch):
    temp = tmp_path_factory.mktemp("t")
    monkeypatch.setattr(tempfile, "tempdir", str(temp))
    with join("a") as sender, join("a") as same, join("b") as other:
        sender.send(can.Message(arbitration_id=7))
        assert same.recv(PATIENCE_S).arbitration_id == 7
        assert other.recv(0.05) is None
    (home,) = temp.iterdir()
    assert home.stat().st_mode & 0o777 == 0o700
    home.chmod(0o777)
    with pytest.raises(can.CanInitializationError, match="not private"):
        join("a")
    with pytest.raises(can.CanInitializationError, match="anyone may write"):
        join(home)


def test_links_meet_again_after_the_folder_is_removed(tmp_path):
    config = Bus(channel=str(tmp_path / "bus"))
    with open_link(config) as one, open_link(config) as other:
        assert one.wait_up(PATIENCE_S)
        assert other.wait_up(PATIENCE_S)
        shutil.rmtree((tmp_path / "bus").rename(tmp_path / "old"))
        wait_until(lambda: one.send([Frame(1, b"")]) or (other.receive() and other.health.opens == 2))


def test_python_cans_own_logger_records_the_bus(tmp_path):
    folder = tmp_path / "bus"
    command = [sys.executable, "-u", "-m", "can.logger", "-i", "packrank_ipc", "-c", str(folder)]
    with join(folder) as bus, subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as logger:
        try:
            wait_until(lambda: members(folder) == 2)
            bus.send(can.Message(arbitration_id=0x123, data=b"\xab\xcd", is_extended_id=False))
            assert "ab cd" in next(line for line in logger.stdout if " 123 " in line)
        finally:
            logger.send_signal(signal.SIGTERM)
