"""Whether a simulated pack that runs in real time keeps up with the clock."""

import math
from collections.abc import Callable

import structlog

from firmware_bridge.bus.link import BusHealth

log = structlog.get_logger()

WINDOW_S = 2.0
LATE_SHARE = 0.1
"""Fewer late periods than this in a window are the machine's hiccups."""
UNSENT_SHARE = 0.02
"""One frame that is dropped costs its whole state set."""
REPEAT_S = 60.0


class Pace:
    """It falls behind in two ways: its steps come late, or its frames are not out within the period."""

    def __init__(self, cells: int, period_s: float, health: Callable[[], BusHealth]) -> None:
        self.late_periods = 0
        """The periods whose work began over half a period late, or was never done."""
        self._cells, self._period_s, self._health = cells, period_s, health
        self._window_s = max(WINDOW_S, 3 * period_s)
        self._window: tuple[float, int, BusHealth] | None = None
        self._warned_s = -math.inf

    def step(self, due_s: float, now_s: float) -> None:
        """A step that was due at `due_s` begins at `now_s`."""
        if self._window:
            self.late_periods += round(max(now_s - due_s, 0.0) / self._period_s)
            if now_s - self._window[0] < self._window_s:
                return
            if now_s - self._warned_s >= REPEAT_S and (signs := self._signs(now_s, *self._window)):
                self._warned_s = now_s
                log.warning(
                    f"the simulated pack cannot keep up with {self._cells} cells every {self._period_s:g} s: "
                    f"{' and '.join(signs)}, so the gateway will miss states; "
                    "use a longer control.period_s, fewer cells, or a faster machine or bus"
                )
        self._window = now_s, self.late_periods, self._health()

    def _signs(self, now_s: float, since_s: float, late_before: int, before: BusHealth) -> list[str]:
        signs, health = [], self._health()
        late = (self.late_periods - late_before) * self._period_s / (now_s - since_s)
        if late > LATE_SHARE:
            signs.append(f"{min(late, 1):.0%} of its periods began late")
        unsent, sent = health.unsent - before.unsent, health.sent - before.sent
        if health.up and before.up and unsent > UNSENT_SHARE * (sent + unsent):  # a link that is down says so
            signs.append(f"{unsent / (sent + unsent):.0%} of its frames were dropped for lack of time")
        return signs
