import os
import signal
import socket

import pytest

from firmware_bridge.runtime.stop import stop_on_signal
from firmware_bridge.runtime.systemd import Notifier
from firmware_bridge.runtime.ticker import Ticker
from tests.bus.rigs import FakeTime


def test_work_and_oversleeping_do_not_shift_later_deadlines():
    time = FakeTime()
    ticker = Ticker(0.1, time)
    for _ in range(10_000):
        tick = ticker.wait(lambda seconds: time.sleep(seconds + 0.003))
        time.sleep(0.04)
    assert (tick.index, ticker.missed) == (9999, 0)
    assert (tick.deadline_s, tick.late_s) == pytest.approx((999.9, 0.003))


def test_missed_ticks_are_skipped_and_counted():
    time = FakeTime()
    ticker = Ticker(1.0, time)
    assert ticker.poll().index == 0
    time.sleep(3.25)
    tick = ticker.poll()
    assert (tick.index, tick.missed, tick.late_s, ticker.missed) == (3, 2, 0.25, 2)
    assert ticker.poll() is None
    assert ticker.remaining_s() == 0.75


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_requests_a_stop_and_the_handler_is_put_back(number):
    before = signal.getsignal(number)
    with stop_on_signal() as stop:
        assert not stop.wait(0.001)
        signal.raise_signal(number)
        assert stop.wait(30)
    assert signal.getsignal(number) == before


@pytest.mark.parametrize("abstract", [False, True])
def test_systemd_hears_each_message(tmp_path, abstract):
    address = f"@{tmp_path}" if abstract else str(tmp_path / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address.replace("@", "\0"))
        notifier = Notifier({"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "5000000"})
        notifier.ready()
        notifier.status("running\nREADY=1")
        notifier.status("running\nREADY=1")
        notifier.watchdog()
        notifier.stopping()
        heard = [manager.recv(100) for _ in range(4)]
        assert heard == [b"READY=1", b"STATUS=running READY=1", b"WATCHDOG=1", b"STOPPING=1"]
        assert notifier.watchdog_s == 5.0
        for _ in range(2000):  # a manager that has stopped reading must not block the loop
            notifier.watchdog()


def test_a_watchdog_meant_for_another_process_is_not_ours():
    assert Notifier({"WATCHDOG_USEC": "1", "WATCHDOG_PID": str(os.getpid() + 1)}).watchdog_s is None
