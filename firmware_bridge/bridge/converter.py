"""The converter's end of the bridge: orders out, and whether it can be relied on to follow them."""

import math
from typing import Protocol

from firmware_bridge.bms.conditions import Conditions
from firmware_bridge.bms.converter import ConverterEncoder, Orders
from firmware_bridge.bus import FrameLink
from firmware_bridge.config.converter import Converter
from firmware_bridge.protocol import Frame
from firmware_bridge.summary import PackSummary

AWAKE_PERIODS = 3
"""A bus on which nobody listens has shown it by then."""


class OrderSink(Protocol):
    def feed(self, frame: Frame, now_s: float) -> None: ...

    def update(self, orders: Orders, now_s: float) -> None: ...

    def problems(self, now_s: float) -> list[str]:
        """Why the current may no longer be brought to zero, if so."""

    def due_s(self) -> list[float]:
        """When it next has something to do or to report."""


class ConverterPort:
    """Sends the orders when they change and every `period_s`, as converters time out without them."""

    def __init__(
        self, config: Converter, encoder: ConverterEncoder, status: Conditions, link: FrameLink
    ) -> None:
        self._encoder = encoder
        self._status = status
        self._link = link
        self._period_s, self._gap_s = config.period_s, config.gap_s
        self._startup_s = config.status and config.status.startup_s
        self._sent: Orders | None = None
        self._sent_s = self._due_s = -math.inf
        self._judged_from_s = math.inf if self._startup_s else -math.inf
        self._wake_s = config.wake_s
        self._asleep_until_s = math.inf if config.wake_s else -math.inf
        self._usable_since_s = math.inf

    def feed(self, frame: Frame, now_s: float) -> None:
        if frame.can_id in self._status.can_ids:
            self._status.feed(frame, now_s)

    def update(self, orders: Orders, now_s: float) -> None:
        if self._startup_s:
            self._judged_from_s = (
                min(self._judged_from_s, now_s + self._startup_s) if orders.enabled else math.inf
            )
        if self._wake_s:
            self._watch_waking(orders.enabled, now_s)
        if self._sent and orders != self._sent:
            self._due_s = min(
                self._due_s, now_s if _stops(self._sent, orders) else self._sent_s + self._gap_s
            )
        if now_s >= self._due_s:
            self._link.send(self._encoder.frames(orders), urgent=True)
            self._sent, self._sent_s, self._due_s = orders, now_s, now_s + self._period_s

    def problems(self, now_s: float) -> list[str]:
        health = self._link.health
        if not health.usable and now_s >= self._asleep_until_s:
            return [f"its bus is {'bus-off' if health.bus_off else f'down: {health.cause}'}"]
        return [] if now_s < self._judged_from_s or self._status.hold(now_s) else self._status.problems(now_s)

    def due_s(self) -> list[float]:
        return [self._due_s, self._judged_from_s, self._asleep_until_s, self._status.expires_s]

    def _watch_waking(self, connected: bool, now_s: float) -> None:
        """One that has woken has no more excuse, and if it is then lost it must come back by itself."""
        usable = self._link.health.usable
        self._usable_since_s = min(self._usable_since_s, now_s) if usable else math.inf
        if not connected:
            self._asleep_until_s = math.inf if usable else self._asleep_until_s
        elif now_s - self._usable_since_s >= AWAKE_PERIODS * self._period_s:
            self._asleep_until_s = -math.inf
        else:
            self._asleep_until_s = min(self._asleep_until_s, now_s + self._wake_s)


def _stops(before: Orders, now: Orders) -> bool:
    def active(orders: Orders) -> bool:
        return bool(orders.current_a or any(orders.limits.current_a))

    gone = now.summary == PackSummary() != before.summary
    return (active(before) and not active(now)) or (before.enabled and not now.enabled) or gone
