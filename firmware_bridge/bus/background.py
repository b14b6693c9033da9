"""A link on a thread of its own, for real time.

Drivers block: slcan sleeps two seconds on opening, and waits for a wedged adapter to drain. The control loop
touches only two queues, so none of that costs it a tick.
"""

import threading
import time
from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import Self

from firmware_bridge.bus.driver import open_bus
from firmware_bridge.bus.link import Arrival, BusHealth, Link
from firmware_bridge.config.bus import Bus
from firmware_bridge.protocol.messages import Frame

SLICE_S = 0.005
"""The longest that a frame waits for the thread to turn from listening to sending."""
BLOCKED_S = 1.0
"""A driver that has kept the thread this long counts as a link that is down."""
MAX_FRAMES_IN = 8192
MAX_BATCHES_OUT = 64


class BackgroundLink:
    """Runs `link` from entering the context to leaving it, and sends what is still queued on the way out."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._changed = threading.Condition()
        self._inbox: deque[Arrival] = deque(maxlen=MAX_FRAMES_IN)
        self._outbox: deque[tuple[float, list[Frame]]] = deque()
        self._urgent: tuple[float, list[Frame]] | None = None
        self._health = link.health
        self._turned_s = time.monotonic()
        self._overrun = 0
        self._unsent = 0
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="can-link", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._thread.join(self._link.send_budget_s + 1.0)

    @property
    def health(self) -> BusHealth:
        health = self._health
        if health.up and time.monotonic() - self._turned_s > BLOCKED_S:
            health = replace(health, up=False, cause="the adapter's driver is blocked")
        return replace(health, overrun=self._overrun, unsent=health.unsent + self._unsent)

    def wait_up(self, timeout_s: float) -> bool:
        """Wait for the bus to open, and return whether it did; `health.cause` says why not."""
        with self._changed:
            return self._changed.wait_for(lambda: self._health.up, timeout_s)

    def send(self, frames: Iterable[Frame], *, urgent: bool = False) -> None:
        """Queue frames and return at once."""
        batch = list(frames)
        if not batch:
            return
        with self._changed:
            if urgent:
                self._unsent += len(self._urgent[1]) if self._urgent else 0
                self._urgent = (time.monotonic(), batch)
                return
            if len(self._outbox) == MAX_BATCHES_OUT:
                self._unsent += len(self._outbox.popleft()[1])
            self._outbox.append((time.monotonic(), batch))

    def receive(self, wait_s: float = 0.0) -> list[Arrival]:
        """Return the frames that have arrived, waiting up to `wait_s` for the first."""
        with self._changed:
            self._changed.wait_for(lambda: self._inbox, max(wait_s, 0.0))
            frames = list(self._inbox)
            self._inbox.clear()
        return frames

    def _run(self) -> None:
        with self._link:
            while not self._closing:
                self._hand_over()
                self._deliver(self._link.receive(SLICE_S))
            self._hand_over()
            self._link.flush()
        self._deliver([])

    def _hand_over(self) -> None:
        with self._changed:
            batches, self._outbox = self._outbox, deque()
            urgent, self._urgent = self._urgent, None
        if urgent:
            self._link.send(urgent[1], urgent[0], urgent=True)
        for queued_s, frames in batches:
            self._link.send(frames, queued_s)

    def _deliver(self, frames: list[Arrival]) -> None:
        health = self._link.health
        with self._changed:
            if frames or health.up != self._health.up:
                self._changed.notify_all()
            self._turned_s, self._health = time.monotonic(), health
            self._overrun += max(0, len(self._inbox) + len(frames) - MAX_FRAMES_IN)
            self._inbox.extend(frames)


def open_link(
    config: Bus, wanted: Collection[int] | None = None, *, send_budget_s: float = 0.5
) -> BackgroundLink:
    """Return a real-time link to the configured bus, for use in a `with` statement."""
    name = f"{config.interface}:{config.channel}"
    return BackgroundLink(Link(partial(open_bus, config), wanted, send_budget_s=send_budget_s, name=name))
