"""Turning SIGTERM into a flag, so that a loop ends with its safe sequence and not halfway through a step."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
POLL_S = 0.02


class Stop:
    """A request to stop. Unlike `threading.Event` it takes no lock, so a signal handler may set it."""

    def __init__(self) -> None:
        self.requested = False

    def request(self) -> None:
        self.requested = True

    def wait(self, timeout_s: float) -> bool:
        """Sleep for `timeout_s` or until a stop is requested, and return whether one is."""
        end_s = time.monotonic() + timeout_s
        while not self.requested and (left_s := end_s - time.monotonic()) > 0:
            time.sleep(min(left_s, POLL_S))
        return self.requested


@contextmanager
def stop_on_signal() -> Iterator[Stop]:
    """Yield a `Stop` that SIGTERM, SIGINT and SIGHUP request. For the main thread only."""
    stop = Stop()
    previous = {number: signal.getsignal(number) for number in SIGNALS}
    for number, handler in previous.items():
        if not (number == signal.SIGHUP and handler == signal.SIG_IGN):  # respect nohup
            signal.signal(number, lambda *_: stop.request())
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
