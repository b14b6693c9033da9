"""A converter that takes its set-point from CAN frames, and the cable to it."""

import errno
from collections import deque
from typing import Protocol

import can

from firmware_bridge.bus.delivery import ACTIVE_AGAIN, ERROR_CONTROLLER, TX_PASSIVE
from firmware_bridge.protocol import Frame
from hil.plant.pack import SimulatedPack

SET_POINT_ID, STATUS_ID = 0x310, 0x311
QUEUED_FRAMES = 4
"""What SocketCAN and the controller hold of the bridge's frames while nobody acknowledges them."""


class Device(Protocol):
    def hear(self, frame: Frame) -> None: ...

    def status(self) -> Frame | None:
        """What it sends at this tick."""


class CanConverter:
    """It stops when its frames do, as the manual demands of a real one."""

    def __init__(self, pack: SimulatedPack, timeout_s: float) -> None:
        self._pack = pack
        self._timeout_s = timeout_s
        self._heard = 0

    def hear(self, frame: Frame) -> None:
        """Its current is positive into the battery."""
        if frame.can_id != SET_POINT_ID:
            return
        data = frame.data
        milliamperes = int.from_bytes(data[:3], "little", signed=True) if data[3] & 1 else 0
        self._pack.set_converter(-milliamperes / 1000, 0.0)
        self._heard = heard = self._heard + 1
        self._pack.agenda.after(self._timeout_s, lambda: self._time_out(heard))

    def status(self) -> Frame:
        return Frame(STATUS_ID, bytes([self._pack.defects.converter_tripped]))

    def _time_out(self, heard: int) -> None:
        if heard == self._heard:
            self._pack.set_converter(0.0, 0.0)


class Cable:
    """As SocketCAN shows it. With the plug out, the controller goes error-passive and never bus-off, and
    the frames that it was given are sent, however old, when the plug is back."""

    def __init__(self, pack: SimulatedPack, converter: Device) -> None:
        self.inbox: deque[can.Message] = deque()
        self._pack = pack
        self._converter = converter
        self._queued: list[Frame] = []

    def open(self) -> can.BusABC:
        return _Socket(self)

    def send(self, frame: Frame) -> None:
        if len(self._queued) == QUEUED_FRAMES:
            raise can.CanOperationError("Transmit buffer full", errno.ENOBUFS)
        if not (self._pack.defects.converter_unplugged or self._queued):
            self._converter.hear(frame)
            return
        if not self._queued:
            self._report(TX_PASSIVE)
        self._queued.append(frame)

    def tick(self) -> None:
        """Carry the converter's status, and whatever has been waiting."""
        if self._pack.defects.converter_unplugged:
            return
        if self._queued:
            self._report(ACTIVE_AGAIN)
        while self._queued:
            self._converter.hear(self._queued.pop(0))
        if status := self._converter.status():
            self.inbox.append(
                can.Message(arbitration_id=status.can_id, is_extended_id=False, data=status.data)
            )

    def _report(self, state: int) -> None:
        self.inbox.append(can.Message(arbitration_id=ERROR_CONTROLLER, is_error_frame=True, data=[0, state]))


class _Socket(can.BusABC):
    def __init__(self, cable: Cable) -> None:
        self._cable = cable
        super().__init__("converter")

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        self._cable.send(Frame(msg.arbitration_id, bytes(msg.data)))

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        return self._cable.inbox.popleft() if self._cable.inbox else None, False

    def fileno(self) -> int:
        return -1

    def __del__(self) -> None:
        """It holds nothing, so python-can need not warn if it is dropped while open."""
