"""A CAN link that reopens itself and never raises. It has no thread, so it also runs in simulated time."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Protocol, Self

import can
import structlog

from firmware_bridge.bus.driver import GarbledInputError, has_input, is_queue_full, read_message, release
from firmware_bridge.protocol.messages import Frame

log = structlog.get_logger()

FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 1.0
STUCK_S = 5.0
"""Reopen after this long without getting a frame out: many adapters leave bus-off in no other way."""
PACE_S = 0.001
"""The pause at a full send queue. Ten frames take 1.1 ms or more, even at 1 Mbit/s."""
DRIVER_TIMEOUT_S = 0.05
MAX_READS = 8192
"""The most messages read in one call: a second of a saturated 1 Mbit/s bus."""
MAX_FILTERS = 512

# Bits in the identifier of a SocketCAN error frame (linux/can/error.h).
ERROR_BUS_OFF = 0x040
ERROR_RESTARTED = 0x100

Arrival = tuple[float, Frame]
"""A frame, after the time on the link's clock at which it was read."""


@dataclass(frozen=True)
class BusHealth:
    """The link's state now, and its counts since it was made."""

    up: bool = False
    bus_off: bool = False
    cause: str | None = None
    """Why the link last failed; None once a frame has passed again."""
    sent: int = 0
    received: int = 0
    unsent: int = 0
    """Frames given up, because the link was down or their time to be sent ran out."""
    overrun: int = 0
    """Frames received but not collected in time."""
    foreign: int = 0
    garbled: int = 0
    error_frames: int = 0
    queue_full: int = 0
    opens: int = 0


class FrameLink(Protocol):
    """What a loop needs of a link."""

    @property
    def health(self) -> BusHealth: ...

    def send(self, frames: Iterable[Frame]) -> None: ...

    def receive(self, wait_s: float = 0.0) -> list[Arrival]: ...


class Link:
    """Frames in and out of the bus that `factory` opens.

    Only identifiers in `wanted` are received (all, if None). A frame that is not out within `send_budget_s`
    is dropped, since a late command is worse than none.
    """

    def __init__(
        self,
        factory: Callable[[], can.BusABC],
        wanted: Collection[int] | None = None,
        *,
        send_budget_s: float = 0.5,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], object] = time.sleep,
        name: str = "bus",
    ) -> None:
        self.send_budget_s = send_budget_s
        self._factory = factory
        self._wanted = None if wanted is None else frozenset(wanted)
        self._clock = clock
        self._sleep = sleep
        self._name = name
        self._bus: can.BusABC | None = None
        self._outbox: deque[tuple[float, Frame]] = deque()
        self._counts: Counter[str] = Counter()
        self._cause: str | None = None
        self._bus_off = False
        self._retry_s = FIRST_RETRY_S
        self._retry_at_s = -math.inf
        self._refused_since_s: float | None = None

    def __enter__(self) -> Self:
        self.connect()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def health(self) -> BusHealth:
        return BusHealth(self._bus is not None, self._bus_off, self._cause, **self._counts)

    def connect(self) -> bool:
        """Open the bus if it is closed and the back-off has passed. Return whether it is open."""
        if self._bus is None and self._clock() >= self._retry_at_s:
            try:
                self._bus = self._factory()
                if self._wanted and len(self._wanted) <= MAX_FILTERS:
                    # Where the kernel filters, a flood cannot push our frames out of the socket's buffer.
                    self._bus.set_filters([{"can_id": i, "can_mask": 0x1FFFFFFF} for i in self._wanted])
                self._counts["opens"] += 1
            except Exception as error:  # drivers raise anything from OSError to NameError
                self._fail(error)
        return self._bus is not None

    def send(self, frames: Iterable[Frame], queued_s: float | None = None) -> None:
        """Send what the driver takes now. The rest follows, in order, during later calls."""
        expires_s = (self._clock() if queued_s is None else queued_s) + self.send_budget_s
        self._outbox.extend((expires_s, frame) for frame in frames)
        self.connect()
        self._push()

    def receive(self, wait_s: float = 0.0) -> list[Arrival]:
        """Return the frames that have arrived. May wait up to `wait_s` if there are none."""
        self.connect()
        self._push()
        if self._bus is None:
            if wait_s > 0:
                self._sleep(wait_s)
            return []
        frames: list[Arrival] = []
        try:
            self._read(self._bus, min(wait_s, PACE_S) if self._outbox else wait_s, frames)
        except Exception as error:
            self._fail(error)
        self._counts["received"] += len(frames)
        return frames

    def flush(self) -> None:
        """Wait until every queued frame is out or has run out of time."""
        self._push()
        while self._outbox:
            self._sleep(PACE_S)
            self._push()

    def close(self) -> None:
        self._drop_bus()
        self._retry_at_s = math.inf

    def _read(self, bus: can.BusABC, wait_s: float, frames: list[Arrival]) -> None:
        for count in range(MAX_READS):
            try:
                message = read_message(bus, 0.0 if count else max(wait_s, 0.0))
            except GarbledInputError:
                self._counts["garbled"] += 1
                continue
            if message is None:
                if not has_input(bus):
                    return
            elif message.is_error_frame:
                self._note_error_frame(message.arbitration_id)
            elif message.is_remote_frame or not self._wants(message.arbitration_id):
                self._counts["foreign"] += 1
            else:
                frame = Frame(message.arbitration_id, bytes(message.data), message.is_extended_id)
                frames.append((self._clock(), frame))
                self._bus_off = False
                self._note_traffic()

    def _wants(self, can_id: int) -> bool:
        return self._wanted is None or can_id in self._wanted

    def _push(self) -> None:
        while self._outbox:
            expires_s, frame = self._outbox[0]
            if self._bus is None or self._clock() > expires_s:
                self._counts["unsent"] += 1
            elif self._transmit(self._bus, frame):
                self._counts["sent"] += 1
            elif self._bus is None:
                continue
            else:
                return
            self._outbox.popleft()

    def _transmit(self, bus: can.BusABC, frame: Frame) -> bool:
        message = can.Message(
            arbitration_id=frame.can_id,
            data=frame.data,
            is_extended_id=frame.extended,
            is_fd=len(frame.data) > 8,
        )
        try:
            bus.send(message, DRIVER_TIMEOUT_S)
        except Exception as error:
            now_s = self._clock()
            if self._refused_since_s is None:
                self._refused_since_s = now_s
            if is_queue_full(error) and now_s - self._refused_since_s < STUCK_S:
                self._counts["queue_full"] += 1
            else:
                self._fail(error)
            return False
        self._refused_since_s = None
        self._note_traffic()
        return True

    def _note_error_frame(self, classes: int) -> None:
        self._counts["error_frames"] += 1
        if classes & ERROR_BUS_OFF:
            if not self._bus_off:
                log.warning("CAN controller is bus-off", bus=self._name)
            self._bus_off = True
        elif classes & ERROR_RESTARTED:
            self._bus_off = False

    def _note_traffic(self) -> None:
        """Opening proves little (SocketCAN binds to a link that is down), so only traffic ends an outage."""
        if self._cause is not None:
            log.info("CAN link is back", bus=self._name)
            self._cause = None
            self._retry_s = FIRST_RETRY_S

    def _fail(self, error: Exception) -> None:
        cause = str(error) or str(error.__cause__ or type(error).__name__)
        if cause != self._cause:
            log.warning("CAN link is down; retrying", bus=self._name, cause=cause)
        self._cause = cause
        self._drop_bus()
        self._retry_at_s = self._clock() + self._retry_s
        self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)

    def _drop_bus(self) -> None:
        bus, self._bus = self._bus, None
        self._refused_since_s = None
        self._bus_off = False
        if bus is not None:
            release(bus)
