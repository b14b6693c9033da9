"""python-can's driver for serial adapters, with its input read in bulk.

The driver as it comes makes two system calls for each byte, and waits for the interpreter's lock after each.
An adapter filters nothing, so on a busy bus that reader takes most of a core, and still falls behind.
"""

import time
from collections import deque
from typing import Any

import can
from can.interfaces.slcan import slcanBus

MAX_LINE_BYTES = 256
"""The longest line of the protocol, a CAN FD frame with a timestamp, has 142."""


class SerialBus(slcanBus):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._lines: deque[bytes] = deque()
        self._unfinished = b""
        super().__init__(*arguments, **options)

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        """Pass over the lines in hand that hold no frame, such as the answer to each frame sent."""
        while (received := super()._recv_internal(timeout))[0] is None and self._lines:
            pass
        return received

    def _read(self, timeout: float | None) -> str | None:
        port, started_s = self.serialPortOrig, time.monotonic()
        while not self._lines:
            waiting = port.in_waiting
            late = timeout is not None and time.monotonic() - started_s >= timeout
            if waiting or not late:
                self._take(port.read(waiting or 1))  # with nothing there, this waits the port's millisecond
            if late:
                break
        return self._lines.popleft().decode("ascii") if self._lines else None

    def _take(self, data: bytes) -> None:
        *lines, rest = (self._unfinished + data).replace(self._ERROR, self._OK).split(self._OK)
        self._lines.extend(lines)
        self._unfinished = rest[:MAX_LINE_BYTES]
