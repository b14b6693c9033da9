"""What every backend must do, seen through the real-time link."""

from contextlib import ExitStack

import pytest

from firmware_bridge.bus import open_link
from firmware_bridge.config.bus import Bus
from firmware_bridge.protocol.messages import Frame
from tests.bus.rigs import PATIENCE_S, SlcanWire, wait_until


@pytest.fixture(params=["virtual", "packrank_ipc", "slcan"])
def join(request, tmp_path):
    with ExitStack() as stack:
        wire = stack.enter_context(SlcanWire(tmp_path))
        names = iter("abcd")

        def join(wanted=None):
            name = next(names)
            config = Bus(interface=request.param, channel=str(tmp_path / "bus"))
            if request.param == "slcan":
                config = Bus(interface="slcan", channel=wire.plug(name), options={"sleep_after_open": 0})
            link = stack.enter_context(open_link(config, wanted, send_budget_s=PATIENCE_S))
            assert link.wait_up(PATIENCE_S)
            wait_until(lambda: request.param != "slcan" or wire.is_open(name))
            return link

        yield join


def collect(link, count):
    frames = []
    wait_until(lambda: frames.extend(frame for _, frame in link.receive()) or len(frames) >= count)
    return frames


def test_every_kind_of_frame_arrives_unchanged(join):
    sender, receiver = join(), join()
    frames = [
        Frame(0, b""),
        Frame(0x7FF, bytes(range(8))),
        Frame(0x7FF, b"\r\a\xff", extended=True),
        Frame(0x1FFFFFFF, b"\0", extended=True),
        Frame(0x123, bytes(range(64))),
    ]
    sender.send(frames)
    assert collect(receiver, len(frames)) == frames


def test_a_long_burst_reaches_everyone_else_in_order(join):
    sender, *receivers = join(), join(), join()
    frames = [Frame(0x100, number.to_bytes(2)) for number in range(300)]
    sender.send(frames)
    for receiver in receivers:
        assert collect(receiver, len(frames)) == frames
    assert sender.receive() == []


def test_foreign_frames_are_counted_and_left_out(join):
    sender, receiver = join(), join(wanted={0x100})
    sender.send([Frame(0x55, b"noise")] * 200 + [Frame(0x100, b"ours")])
    assert collect(receiver, 1) == [Frame(0x100, b"ours")]
    assert receiver.health.foreign == 200


def test_frames_queued_last_still_go_out_on_leaving(join):
    sender, receiver = join(), join()
    sender.send([Frame(0x100, b"goodbye")])
    sender.__exit__()
    assert collect(receiver, 1) == [Frame(0x100, b"goodbye")]
    assert not sender.health.up
