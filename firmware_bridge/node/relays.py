"""The contactor and the precharge relay, whose feedback is believed only once they have had time to move."""

import math

from firmware_bridge.node import interlocks
from firmware_bridge.node.drivers import Drivers, Feedback
from firmware_bridge.node.settings import Settings


class Relays:
    def __init__(self, settings: Settings, drivers: Drivers) -> None:
        self._settings = settings
        self._drivers = drivers
        self._contactor: bool | None = None
        self._precharge: bool | None = None
        self._moving_since_us: int | None
        self._open_since_us: int | None = None
        self.moved: bool
        """Whether both have had the time to follow their coils."""
        self.isolated: bool
        """Whether the string is off the DC link, so that every cell may be bypassed."""

    def drive(self, contactor: bool, precharge: bool, now_us: int) -> bool:
        """Return whether a coil was changed."""
        if contactor == self._contactor and precharge == self._precharge:
            return False
        if contactor != self._contactor:
            self._drivers.set_contactor(contactor)
        if precharge != self._precharge:
            self._drivers.set_precharge(precharge)
        self._contactor, self._precharge = contactor, precharge
        self._written_us, self._moving_since_us = now_us, None
        return True

    def watch(self, feedback: Feedback, now_us: int) -> None:
        # Timed from the next step, as the coil was changed some time after its own step's `now`.
        if self._moving_since_us is None and now_us > self._written_us:
            self._moving_since_us = now_us
        waited_us = 0 if self._moving_since_us is None else now_us - self._moving_since_us
        self.moved = interlocks.relay_moved(self._settings, waited_us)
        if self._contactor or self._precharge or not self.moved or not interlocks.isolated(feedback):
            self._open_since_us, self.isolated = None, False
            return
        if self._open_since_us is None:
            self._open_since_us = now_us
        self.isolated = interlocks.arc_out(self._settings, now_us - self._open_since_us)

    def timer_us(self, now_us: int) -> float:
        if not self.moved:
            since_us = self._moving_since_us
            return now_us + 1 if since_us is None else since_us + self._settings.relay_time_us
        return math.inf if self._open_since_us is None else self._open_since_us + self._settings.arc_time_us
