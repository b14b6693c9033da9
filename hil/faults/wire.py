"""A CAN bus in simulated time, beneath the real link."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Literal

import can

from firmware_bridge.bus import Arrival, BusHealth, Link
from firmware_bridge.protocol import Frame

Side = Literal["pack", "gateway"]
Operation = Literal["open", "send", "receive"]

Parcel = tuple[float, list[Frame]]
"""Frames that travel together, after the seconds for which they are held up."""
Tamper = Callable[[Parcel], list[Parcel]]


@dataclass(frozen=True, eq=False)
class Trouble:
    """Something wrong with an adapter."""

    before: Callable[[Operation], object]
    """Called ahead of each operation, and may raise what the driver would."""
    deaf: bool = True


class Adapter:
    """One side's CAN adapter. It outlives the programs that open it, and holds frames only while open."""

    def __init__(self, side: Side) -> None:
        self.side = side
        self.troubles: list[Trouble] = []
        self.is_open = False
        self.inbox: deque[can.Message] = deque()
        self.outbox: list[Frame] = []

    @property
    def hears(self) -> bool:
        return self.is_open and not any(trouble.deaf for trouble in self.troubles)

    def open(self) -> can.BusABC:
        self.attempt("open")
        self.is_open = True
        return _Handle(self)

    def attempt(self, operation: Operation) -> None:
        for trouble in self.troubles:
            trouble.before(operation)


class _Handle(can.BusABC):
    """It filters nothing, like a serial adapter, so the link meets every foreign frame."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        super().__init__(adapter.side)

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        self._adapter.attempt("send")
        self._adapter.outbox.append(Frame(msg.arbitration_id, bytes(msg.data), msg.is_extended_id))

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        self._adapter.attempt("receive")
        inbox = self._adapter.inbox
        return inbox.popleft() if inbox else None, False

    def fileno(self) -> int:
        return -1

    def shutdown(self) -> None:
        self._adapter.is_open = False
        self._adapter.inbox.clear()
        super().shutdown()


class Wire:
    """Carries what each adapter sends to all the others. Frames take no time unless they are held up."""

    def __init__(self, wall_clock: Callable[[], float], heard: Callable[[Side, list[Frame]], object]) -> None:
        """`heard` is told of the frames that reach a side."""
        self.adapters: list[Adapter] = []
        self.tampers: dict[Side, list[Tamper]] = {"pack": [], "gateway": []}
        """By the side that sends."""
        self._wall_clock = wall_clock
        self._heard = heard
        self._in_flight: list[tuple[float, int, Adapter, list[Frame]]] = []
        self._serials = itertools.count()

    @property
    def next_arrival_s(self) -> float:
        return self._in_flight[0][0] if self._in_flight else math.inf

    def attach(self, side: Side) -> Adapter:
        self.adapters.append(Adapter(side))
        return self.adapters[-1]

    def collect(self, now_s: float) -> None:
        """Take on what the adapters have sent."""
        for sender in self.adapters:
            if not sender.outbox:
                continue
            parcels: list[Parcel] = [(0.0, sender.outbox)]
            sender.outbox = []
            for tamper in self.tampers[sender.side]:
                parcels = [changed for parcel in parcels for changed in tamper(parcel)]
            for delay_s, frames in parcels:
                heapq.heappush(self._in_flight, (now_s + delay_s, next(self._serials), sender, frames))

    def deliver(self, now_s: float) -> None:
        while self.next_arrival_s <= now_s:
            *_, sender, frames = heapq.heappop(self._in_flight)
            messages = self.messages(frames)
            for adapter in self.adapters:
                if adapter is not sender and adapter.hears:
                    adapter.inbox.extend(messages)
                    self._heard(adapter.side, frames)

    def messages(self, frames: Iterable[Frame]) -> list[can.Message]:
        """Stamped from the wall clock, as drivers do."""
        wall_s = self._wall_clock()
        return [can.Message(wall_s, can_id, extended, data=data) for can_id, data, extended in frames]


class Station:
    """The real link on an adapter. `pump` does the work of the link's thread, and stamps each arrival."""

    def __init__(
        self,
        adapter: Adapter,
        wanted: Collection[int],
        period_s: float,
        clock: Callable[[], float],
        sending: Callable[[list[Frame]], object] = lambda _: None,
    ) -> None:
        self.arrived: list[Arrival] = []
        self._adapter = adapter
        self._sending = sending
        self._link = Link(
            adapter.open, wanted, send_budget_s=period_s, clock=clock, sleep=lambda _: None, name=adapter.side
        )

    @property
    def health(self) -> BusHealth:
        return self._link.health

    @property
    def struggling(self) -> bool:
        """Whether the link may have an opening or a frame to try again."""
        return bool(self._adapter.troubles) or not self._adapter.is_open

    def pump(self) -> None:
        self.arrived += self._link.receive()
        while self._adapter.inbox:
            self.arrived += self._link.receive()

    def send(self, frames: Iterable[Frame], *, urgent: bool = False) -> None:
        if batch := list(frames):
            self._sending(batch)
            self._link.send(batch, urgent=urgent)

    def receive(self, wait_s: float = 0.0) -> list[Arrival]:
        arrived, self.arrived = self.arrived, []
        return arrived

    def close(self) -> None:
        self._link.close()
