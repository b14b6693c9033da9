"""A CAN link that reopens itself and never raises. It has no thread, so it also runs in simulated time."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Protocol, Self

import can
import structlog

from firmware_bridge.bus.delivery import Delivery
from firmware_bridge.bus.driver import (
    GarbledInputError,
    has_input,
    is_queue_full,
    kernel_queues,
    read_message,
    release,
)
from firmware_bridge.protocol.messages import Frame

log = structlog.get_logger()

FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 1.0
STUCK_S = 5.0
"""Reopen after this long without getting a frame out: many adapters leave bus-off in no other way."""
PACE_S = 0.001
"""The pause at a full send queue. Ten frames take 1.1 ms or more, even at 1 Mbit/s."""
BURST_S = 0.003
"""The longest spent sending, or reading, in one call, so that the other and an urgent frame get their turn.

A busy bus never runs dry for a driver that filters nothing and waits 1 ms on a zero timeout, as gs_usb does.
"""
DRIVER_TIMEOUT_S = 0.05
MAX_READS = 8192
"""The most messages read in one call, even if the clock stands still: a second of a full 1 Mbit/s bus."""
MAX_FILTERS = 512

Arrival = tuple[float, Frame]
"""A frame, after the time on the link's clock at which it was read."""


@dataclass(frozen=True)
class BusHealth:
    """The link's state now, and its counts since it was made."""

    up: bool = False
    """The adapter is open, and nothing says that frames are failing to leave it."""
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

    @property
    def usable(self) -> bool:
        return self.up and not self.bus_off


class FrameLink(Protocol):
    """What a loop needs of a link."""

    @property
    def health(self) -> BusHealth: ...

    def send(self, frames: Iterable[Frame], *, urgent: bool = False) -> None:
        """Urgent frames go before all others, and replace urgent ones that are still waiting."""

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
        self._urgent: deque[tuple[float, Frame]] = deque()
        self._delivery = Delivery()
        self._counts: Counter[str] = Counter()
        self._cause: str | None = None
        self._logged: str | None = None
        self._retry_s = FIRST_RETRY_S
        self._retry_at_s = -math.inf

    def __enter__(self) -> Self:
        self.connect()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def health(self) -> BusHealth:
        problem = self._delivery.problem
        up = self._bus is not None and problem is None
        return BusHealth(up, self._delivery.bus_off, self._cause or problem, **self._counts)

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

    def send(self, frames: Iterable[Frame], queued_s: float | None = None, *, urgent: bool = False) -> None:
        """Send what the driver takes now. The rest follows, in order, during later calls."""
        expires_s = (self._clock() if queued_s is None else queued_s) + self.send_budget_s
        if urgent:
            self._counts["unsent"] += len(self._urgent)
            self._urgent.clear()
        (self._urgent if urgent else self._outbox).extend((expires_s, frame) for frame in frames)
        self.connect()
        self._push()

    def receive(self, wait_s: float = 0.0) -> list[Arrival]:
        """Return the frames that have arrived. May wait up to `wait_s` if there are none."""
        self.connect()
        longest_s = self._push()
        if self._bus is None:
            if wait_s > 0:
                self._sleep(wait_s)
            return []
        frames: list[Arrival] = []
        try:
            self._read(self._bus, min(wait_s, longest_s), frames)
        except Exception as error:
            self._fail(error)
        self._counts["received"] += len(frames)
        self._log_change()
        return frames

    def flush(self) -> None:
        """Wait until every queued frame is out or has run out of time."""
        while (pause_s := self._push()) < math.inf:
            self._sleep(pause_s)

    def close(self) -> None:
        self._drop_bus()
        self._retry_at_s = math.inf

    def _read(self, bus: can.BusABC, wait_s: float, frames: list[Arrival]) -> None:
        end_s = math.inf
        for count in range(MAX_READS):
            if count == 1:  # the first read may have waited
                end_s = self._clock() + BURST_S
            elif self._clock() > end_s:
                return
            try:
                message = read_message(bus, 0.0 if count else max(wait_s, 0.0))
            except GarbledInputError:
                self._counts["garbled"] += 1
                continue
            if message is None:
                if not has_input(bus):
                    return
            elif message.is_error_frame:
                self._counts["error_frames"] += 1
                self._delivery.error_frame(message)
            elif message.is_remote_frame or not self._wants(message.arbitration_id):
                self._counts["foreign"] += 1
                self._delivery.heard()
            else:
                frame = Frame(message.arbitration_id, bytes(message.data), message.is_extended_id)
                frames.append((self._clock(), frame))
                self._delivery.heard()
                self._note_traffic()

    def _wants(self, can_id: int) -> bool:
        return self._wanted is None or can_id in self._wanted

    def _push(self) -> float:
        """Return how long to pause before pushing again: for ever, if nothing is left."""
        end_s = self._clock() + BURST_S
        while queue := self._urgent or self._outbox:
            expires_s, frame = queue[0]
            now_s = self._clock()
            if self._bus is None or now_s > expires_s:
                self._counts["unsent"] += 1
            elif now_s > end_s:
                return 0.0
            elif self._transmit(self._bus, frame):
                self._counts["sent"] += 1
            elif self._bus is None:
                continue
            else:
                return PACE_S
            queue.popleft()
        return math.inf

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
            queue_full = is_queue_full(error)
            refused_s = self._delivery.refused(_cause(error), self._clock(), queue_full=queue_full)
            if queue_full and (refused_s < STUCK_S or kernel_queues(bus)):
                self._counts["queue_full"] += 1
            else:
                self._fail(error)
            return False
        self._delivery.taken()
        self._note_traffic()
        return True

    def _note_traffic(self) -> None:
        """Opening proves little (SocketCAN binds to a link that is down), so only traffic ends an outage."""
        self._cause = None
        if self._delivery.problem is None:
            self._retry_s = FIRST_RETRY_S

    def _log_change(self) -> None:
        delivery = self._delivery
        cause = self._cause or ("the controller is bus-off" if delivery.bus_off else delivery.problem)
        if cause != self._logged:
            self._logged = cause
            if cause:
                log.warning("CAN link is down; retrying", bus=self._name, cause=cause)
            else:
                log.info("CAN link is back", bus=self._name)

    def _fail(self, error: Exception) -> None:
        self._cause = _cause(error)
        self._log_change()
        self._drop_bus()
        self._retry_at_s = self._clock() + self._retry_s
        self._retry_s = min(2 * self._retry_s, LONGEST_RETRY_S)

    def _drop_bus(self) -> None:
        bus, self._bus = self._bus, None
        self._delivery.closed()
        if bus is not None:
            release(bus)


def _cause(error: Exception) -> str:
    return str(error) or str(error.__cause__ or type(error).__name__)
