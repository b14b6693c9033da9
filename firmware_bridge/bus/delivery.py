"""Whether frames that a driver is given really leave.

An open adapter proves nothing. With nobody to acknowledge it, a CAN controller stops at error-passive and
repeats one frame for ever, while its driver goes on taking more.
"""

import can

STALL_S = 0.5
"""A bus that is alive takes a frame within this time."""
PROOF_FRAMES = 200
"""More than a send queue holds, so a driver that has taken this many in a row is getting them out."""

# A SocketCAN error frame's identifier, and byte 1 of one about the controller (linux/can/error.h).
ERROR_CONTROLLER = 0x004
ERROR_NO_ACK = 0x020
ERROR_BUS_OFF = 0x040
ERROR_RESTARTED = 0x100
TX_WARNING = 0x08
TX_PASSIVE = 0x20
ACTIVE_AGAIN = 0x40

UNACKNOWLEDGED = "no other device acknowledges our frames; check the cable, termination and bit rate"


class Delivery:
    """What is known against it outlasts reopening the adapter, and ends only with evidence."""

    def __init__(self) -> None:
        self.bus_off = False
        self._refusal: str | None = None
        self._refused_since_s: float | None = None
        self._unproven = 0

    @property
    def problem(self) -> str | None:
        return UNACKNOWLEDGED if self._unproven else self._refusal

    def taken(self) -> None:
        queue_moved = self._refusal is not None and self._refused_since_s is not None
        self._unproven = 0 if queue_moved else max(self._unproven - 1, 0)
        self._refusal = self._refused_since_s = None

    def refused(self, cause: str, now_s: float, *, queue_full: bool) -> float:
        """Note a send that failed, and return for how long this opening of the adapter has taken none."""
        if self._refused_since_s is None:
            self._refused_since_s = now_s
        refused_s = now_s - self._refused_since_s
        if refused_s >= STALL_S or not queue_full:
            self._refusal = cause
        return refused_s

    def heard(self) -> None:
        """Whoever sent a frame also acknowledges ours."""
        self.bus_off, self._unproven = False, 0

    def closed(self) -> None:
        self.bus_off, self._refused_since_s = False, None

    def error_frame(self, message: can.Message) -> None:
        classes = message.arbitration_id
        state = message.data[1] if classes & ERROR_CONTROLLER and len(message.data) > 1 else 0
        if classes & ERROR_BUS_OFF:
            self.bus_off = True
        elif classes & ERROR_RESTARTED:
            self.bus_off, self._unproven = False, 0
        elif classes & ERROR_NO_ACK or state & TX_PASSIVE:
            self._unproven = PROOF_FRAMES
        elif state & (TX_WARNING | ACTIVE_AGAIN):
            self._unproven = 0
