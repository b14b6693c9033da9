"""Cell switches and relays on their lines. What may move when is for the pack node to say."""

import math
from collections.abc import Callable

import numpy as np

from firmware_bridge.arrays import Bools
from firmware_bridge.bridge.lines import Lines
from firmware_bridge.config.bridge import Gpio
from firmware_bridge.node import Feedback

_CELL_FEEDBACK = ("series_feedback", "bypass_feedback")


class Relay:
    """Without a feedback line it counts as closed until it has had time to open, at the start too."""

    def __init__(self, lines: Lines, role: str, operating_s: float, clock: Callable[[], float]) -> None:
        self._lines = lines
        self._role = role
        self._operating_s = operating_s
        self._clock = clock
        self._moved_s = math.inf
        self.commanded = False

    def set(self, closed: bool) -> None:
        if self._role in self._lines:
            self._lines.write(self._role, [closed])
        if closed != self.commanded or self._moved_s == math.inf:
            self.commanded, self._moved_s = closed, self._clock()

    @property
    def closed(self) -> bool:
        if f"{self._role}_feedback" in self._lines:
            return self._lines.read(f"{self._role}_feedback")[0]
        if self._role not in self._lines:
            return self.commanded
        return self.commanded != (self._clock() < self.settles_s)

    @property
    def settles_s(self) -> float:
        return self._moved_s + self._operating_s


class Switchgear:
    def __init__(self, gpio: Gpio, lines: Lines, cells: int, clock: Callable[[], float]) -> None:
        self.lines = lines
        self.contactor = Relay(lines, "contactor", gpio.relay_time_s, clock)
        self.precharge = Relay(lines, "precharge", gpio.relay_time_s, clock)
        relays = {"contactor": self.contactor, "precharge": self.precharge}
        self._unwatched = [relay for role, relay in relays.items() if f"{role}_feedback" not in lines]
        self._sensed: tuple[object, Feedback] | None = None
        self._series: Bools = np.zeros(cells, bool)
        self._bypass: Bools = np.zeros(cells, bool)
        self._selected: Bools = np.zeros(cells, bool)
        self._enabled = False
        self._half_beat_s = gpio.heartbeat_period_s / 2
        self._beat_at_s = -math.inf
        self._beat = False

    def set_switches(self, series: Bools, bypass: Bools) -> None:
        enabled = bool((series | bypass).any())
        if not enabled:
            self._enable(False)
        if "bypass" in self.lines:
            # The two roles cannot be written at once, so open in both before closing in either.
            self._write(series & self._series, bypass & self._bypass)
            self._write(series, bypass)
        else:
            # One line cannot ask for both switches open. It holds until the node has chosen one.
            self._selected = series | (self._selected & ~bypass)
            self.lines.write("series", self._selected.tolist())
            self._series, self._bypass = series, bypass
        self._enable(enabled)
        self._sensed = None

    def feedback(self) -> Feedback:
        """The same object for as long as nothing has changed, which spares the node its work."""
        inputs = [self.lines.read(role) if role in self.lines else None for role in _CELL_FEEDBACK]
        pressed = "emergency_stop" in self.lines and self.lines.read("emergency_stop")[0]
        others = self.contactor.closed, self.precharge.closed, pressed
        if self._sensed is None or self._sensed[0] != (inputs, others):
            series, bypass = (
                commanded if levels is None else np.array(levels)
                for levels, commanded in zip(inputs, (self._series, self._bypass), strict=True)
            )
            if "bypass" not in self.lines:
                driven = self._series | self._bypass
                series, bypass = series & driven, bypass & driven
            self._sensed = (inputs, others), Feedback(series, bypass, *others)
        return self._sensed[1]

    def due_s(self) -> list[float]:
        """When the heartbeat toggles, and when each relay without feedback counts as having moved."""
        return [self._beat_at_s, *(relay.settles_s for relay in self._unwatched)]

    def beat(self, now_s: float) -> None:
        """Toggle the heartbeat when due. Only the loop that runs the node may call this."""
        if "heartbeat" in self.lines and now_s >= self._beat_at_s:
            self._beat, self._beat_at_s = not self._beat, now_s + self._half_beat_s
            self.lines.write("heartbeat", [self._beat])

    def _write(self, series: Bools, bypass: Bools) -> None:
        if not np.array_equal(series, self._series):
            self.lines.write("series", series.tolist())
            self._series = series
        if not np.array_equal(bypass, self._bypass):
            self.lines.write("bypass", bypass.tolist())
            self._bypass = bypass

    def _enable(self, enabled: bool) -> None:
        if "enable" in self.lines and enabled != self._enabled:
            self.lines.write("enable", [enabled])
            self._enabled = enabled
