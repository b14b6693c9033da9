import errno
import itertools
import threading

import can
import pytest

from firmware_bridge.bus import BackgroundLink, Link, open_link
from firmware_bridge.bus.delivery import PROOF_FRAMES, STALL_S
from firmware_bridge.bus.link import LONGEST_RETRY_S, MAX_READS, STUCK_S
from firmware_bridge.config.bus import Bus
from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from firmware_bridge.protocol.messages import Frame
from tests.bus.rigs import PATIENCE_S, FakeTime, ScriptedBus, SlcanWire, wait_until

OURS = can.Message(arbitration_id=0x100, data=b"ours", is_extended_id=False)
STATE_SET = [Frame(0x100, bytes([number])) for number in range(60)]


class Rig:
    def __init__(self, frame_s=0.0):
        self.time = FakeTime()
        self.frame_s = frame_s
        self.plugged = True
        self.attempts_s = []
        self.link = Link(self.open, {0x100}, clock=self.time, sleep=self.time.sleep)

    def open(self):
        self.attempts_s.append(self.time.now_s)
        if not self.plugged:
            raise OSError(errno.ENODEV, "No such device")
        self.bus = ScriptedBus(self.time, self.frame_s)
        return self.bus


def test_a_link_that_is_down_at_start_backs_off_and_comes_up():
    rig = Rig()
    rig.plugged = False
    with rig.link as link:
        while rig.time.now_s < 10:
            link.send(STATE_SET[:1])
            assert link.receive(0.01) == []
        gaps_s = [b - a for a, b in itertools.pairwise(rig.attempts_s)]
        assert gaps_s[:5] == pytest.approx([0.1, 0.2, 0.4, 0.8, 1.0], abs=0.011)
        assert not link.health.up
        assert "No such device" in link.health.cause
        rig.plugged = True
        rig.time.sleep(LONGEST_RETRY_S)
        link.send(STATE_SET[1:2])
        assert [bytes(m.data) for m in rig.bus.sent] == [b"\x01"], "nothing from the outage is sent late"
        assert link.health.up
        assert link.health.cause is None


def test_a_set_longer_than_the_send_queue_is_paced_out_whole():
    rig = Rig(frame_s=0.00025)
    with rig.link as link:
        link.send(STATE_SET)
        assert len(rig.bus.sent) == 10
        link.flush()
        assert [m.data[0] for m in rig.bus.sent] == list(range(60))
        assert rig.time.now_s < 0.02
        assert link.health.queue_full > 0


def test_frames_that_cannot_go_out_in_time_are_dropped_and_the_adapter_is_reopened():
    rig = Rig()
    with rig.link as link:
        rig.bus.send_error = can.CanOperationError("Transmit buffer full")
        link.send(STATE_SET)
        link.flush()
        assert rig.time.now_s == pytest.approx(link.send_budget_s, abs=0.01)
        assert link.health.unsent == 60
        while rig.time.now_s < STUCK_S + 1:
            link.send(STATE_SET[:1])
            link.flush()
            rig.time.sleep(0.1)
        assert link.health.opens == 2
        assert rig.bus.sent


@pytest.mark.parametrize("error", [can.CanOperationError("down", errno.ENETDOWN), RuntimeError("driver bug")])
@pytest.mark.parametrize("direction", ["send", "receive"])
def test_a_lost_device_takes_the_link_down_without_raising(direction, error):
    rig = Rig()
    with rig.link as link:
        if direction == "send":
            rig.bus.send_error = error
            link.send(STATE_SET)
        else:
            rig.bus.incoming += [OURS, error]
            assert link.receive() == [(0.0, Frame(0x100, b"ours"))]
        assert not link.health.up


@pytest.mark.parametrize("error", [can.CanOperationError("Transmit buffer full"), RuntimeError("driver bug")])
def test_an_adapter_whose_sends_always_fail_is_never_up_though_it_opens_and_receives(error):
    time, errors = FakeTime(), [error]

    def open_faulty():
        bus = ScriptedBus(time)
        bus.send_error = errors[0]
        bus.incoming.append(OURS)
        return bus

    with Link(open_faulty, clock=time, sleep=time.sleep) as link:
        while time.now_s < 3 * STUCK_S:
            link.send(STATE_SET[:1])
            time.sleep(0.1)
            link.receive()
            assert time.now_s < STALL_S + 0.2 or (link.health.up, link.health.cause) == (False, str(error))
        errors[0] = None
        while not link.health.up:
            assert time.now_s < 5 * STUCK_S
            link.send(STATE_SET[:1])
            time.sleep(0.1)


def test_a_driver_that_blocks_in_send_is_down_until_it_returns(monkeypatch):
    monkeypatch.setattr("firmware_bridge.bus.background.BLOCKED_S", 0.2)
    release, bus = threading.Event(), ScriptedBus(FakeTime())
    bus.send = lambda *_: release.wait()
    with BackgroundLink(Link(lambda: bus, send_budget_s=PATIENCE_S)) as link:
        assert link.wait_up(PATIENCE_S)
        link.send(STATE_SET[:1])
        wait_until(lambda: "blocked" in (link.health.cause or "") and not link.health.up)
        release.set()
        wait_until(lambda: link.health.up)


def controller_state(bits):
    return can.Message(arbitration_id=0x204, is_error_frame=True, data=[0, bits, 0, 0, 0, 0, 128, 0])


def queue_moves_again(rig):
    rig.bus.send_error = can.CanOperationError("Transmit buffer full")
    for _ in range(3):
        rig.link.send(STATE_SET[:1])
        rig.time.sleep(STALL_S)
    assert not rig.link.health.up
    rig.bus.send_error = None
    rig.link.send(STATE_SET[:1])


ACKNOWLEDGED_AGAIN = {
    "the driver says so": lambda rig: rig.bus.incoming.append(controller_state(0x08)),
    "a frame arrives": lambda rig: rig.bus.incoming.append(OURS),
    "a full queue moves": queue_moves_again,
    "more frames go than a queue holds": lambda rig: rig.link.send(STATE_SET[:1] * PROOF_FRAMES),
}


@pytest.mark.parametrize("sign", ACKNOWLEDGED_AGAIN)
def test_error_passive_is_down_while_the_driver_still_takes_frames(sign):
    rig = Rig()
    with rig.link as link:
        rig.bus.incoming += [controller_state(0x08), controller_state(0x20)]
        link.receive()
        link.send(STATE_SET)
        assert not link.health.up
        assert "acknowledges" in link.health.cause
        ACKNOWLEDGED_AGAIN[sign](rig)
        link.receive()
        assert (link.health.up, link.health.cause) == (True, None)


@pytest.mark.parametrize("driver", ["refuses when full", "blocks"])
def test_an_urgent_frame_overtakes_the_state_set_of_512_cells(driver):
    frame_s = 0.00027
    rig = Rig(frame_s if driver == "refuses when full" else 0.0)
    with rig.link as link:
        if driver == "blocks":
            rig.bus.send = lambda message, _: (rig.bus.sent.append(message), rig.time.sleep(frame_s))
        link.send(STATE_SET[:1] * 686)
        link.send([Frame(0x310, b"zero")], urgent=True)
        link.flush()
    identifiers = [message.arbitration_id for message in rig.bus.sent]
    assert len(identifiers) == 687
    assert identifiers.index(0x310) * frame_s < 0.004


def test_only_the_newest_urgent_frame_waits():
    rig = Rig()
    with rig.link as link:
        rig.bus.send_error = can.CanOperationError("Transmit buffer full")
        for data in (b"18 A", b"zero"):
            link.send([Frame(0x310, data)], urgent=True)
        rig.bus.send_error = None
        link.flush()
    assert [bytes(message.data) for message in rig.bus.sent] == [b"zero"]


def test_bus_off_shows_until_the_controller_restarts():
    rig = Rig()
    with rig.link as link:
        for classes, bus_off in [(0x004, False), (0x040, True), (0x004, True), (0x100, False)]:
            rig.bus.incoming.append(can.Message(arbitration_id=classes, is_error_frame=True))
            assert link.receive() == []
            assert link.health.bus_off == bus_off
        assert link.health.error_frames == 4


def test_a_flood_costs_bounded_work_and_loses_none_of_our_frames():
    rig = Rig()
    with rig.link as link:
        rig.bus.incoming += [can.Message(arbitration_id=0x55)] * (MAX_READS + 100) + [OURS]
        assert link.receive() == []
        assert link.health.foreign == MAX_READS
        assert len(link.receive()) == 1


def test_a_bus_that_never_runs_dry_leaves_time_to_send_and_to_hand_frames_on():
    """As gs_usb reads among 2,000 frames a second: the next always comes within its shortest wait."""
    rig = Rig()
    arriving = itertools.cycle([OURS, can.Message(arbitration_id=0x55)])
    with rig.link as link:
        rig.bus._recv_internal = lambda _: (rig.time.sleep(0.0005) or next(arriving), False)
        assert link.receive(0.005)
        assert rig.time.now_s < 0.005


def test_a_driver_that_hangs_on_opening_does_not_hold_up_the_caller():
    release, bus = threading.Event(), ScriptedBus(FakeTime())
    with BackgroundLink(Link(lambda: release.wait() and bus, send_budget_s=PATIENCE_S)) as link:
        link.send(STATE_SET)
        assert link.receive() == []
        assert not link.health.up
        release.set()
        wait_until(lambda: len(bus.sent) == 60)


@pytest.mark.parametrize(
    "noise",
    [b"t1zz2ab\r", b"t10\r", b"t1009\xff\xfe\r", b"T\r", b"t" * 5000 + b"\r"],
    ids=lambda noise: repr(noise[:9]),
)
def test_slcan_carries_on_after_a_garbled_line(tmp_path, noise):
    with SlcanWire(tmp_path) as wire:
        config = Bus(interface="slcan", channel=wire.plug("a"), options={"sleep_after_open": 0})
        with open_link(config) as link:
            wait_until(lambda: wire.is_open("a"))
            wire.inject("a", noise + b"z\r\at1001ab\r")
            assert wait_until(link.receive)[0][1] == Frame(0x100, b"\xab")
            assert (link.health.garbled, link.health.opens) == (1, 1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bus.interface": "udp_multicast"}, "beyond this machine"),
        ({"bus.interface": "socketcn"}, 'did you mean "socketcan"'),
        ({"bus.options": {"interface": "virtual"}}, "interface cannot be set"),
        ({"bus.channel": ""}, "empty"),
    ],
)
def test_bad_bus_settings_are_refused_on_loading(study_config, keys, message):
    with pytest.raises(InputError, match=message):
        override(study_config, keys)


def test_python_cans_environment_is_ignored(monkeypatch, tmp_path):
    monkeypatch.setenv("CAN_CONFIG", '{"receive_own_messages": true}')
    with open_link(Bus(interface="virtual", channel=str(tmp_path))) as link:
        link.send(STATE_SET)
        wait_until(lambda: link.health.sent == 60)
        assert link.receive() == []
