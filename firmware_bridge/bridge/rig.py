"""The pack node's drivers on a rig: switchgear, BMS and converter, each on the bus that it was given."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Protocol

import structlog

from firmware_bridge.arrays import Bools
from firmware_bridge.bms.converter import SetPointEncoder
from firmware_bridge.bridge.sensing import Sensing
from firmware_bridge.bridge.switchgear import Switchgear
from firmware_bridge.bus import Arrival, FrameLink
from firmware_bridge.node import Feedback, Measurements

log = structlog.get_logger()

REPORT_EVERY_S = 2.0


class SetPointSink(Protocol):
    @property
    def reachable(self) -> bool: ...

    def update(self, current_a: float, enabled: bool, now_s: float) -> None: ...


class ConverterPort:
    """Sends the set-point when it changes and every `period_s`, as converters time out without it."""

    def __init__(self, encoder: SetPointEncoder, link: FrameLink, period_s: float) -> None:
        self._encoder = encoder
        self._link = link
        self._period_s = period_s
        self._sent: tuple[float, bool] | None = None
        self._due_s = -math.inf

    @property
    def reachable(self) -> bool:
        health = self._link.health
        return health.up and not health.bus_off

    def update(self, current_a: float, enabled: bool, now_s: float) -> None:
        if (current_a, enabled) != self._sent or now_s >= self._due_s:
            self._link.send([self._encoder.frame(current_a, enabled)])
            self._sent, self._due_s = (current_a, enabled), now_s + self._period_s


class Rig:
    """Implements `Drivers`, and the `before` and `after` of a `NodeLoop`.

    `bms_link` is the BMS's own link, or None if its frames come with the node's.
    """

    def __init__(
        self,
        switchgear: Switchgear,
        sensing: Sensing,
        converter: SetPointSink | None = None,
        bms_link: FrameLink | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.switchgear = switchgear
        self.sensing = sensing
        self._converter = converter
        self._bms_link = bms_link
        self.clock = clock
        self._current_a = 0.0
        self._engaged: Bools | None = None
        self._missing: list[str] = []
        self._report_at_s = clock() + REPORT_EVERY_S

    def before(self, arrivals: list[Arrival], now_s: float) -> None:
        for received_s, frame in arrivals if self._bms_link is None else self._bms_link.receive():
            self.sensing.feed(frame, received_s)

    def after(self, now_s: float) -> None:
        self.switchgear.beat(now_s)
        self._tell_converter()
        self._note_switches(now_s)
        if now_s >= self._report_at_s:
            self._report_at_s = now_s + REPORT_EVERY_S
            missing = self.sensing.reader.missing(now_s)
            if missing and missing != self._missing:
                log.warning("BMS readings are missing", readings="; ".join(missing))
            self._missing = missing

    def set_switches(self, series: Bools, bypass: Bools) -> None:
        self.switchgear.set_switches(series, bypass)

    def set_contactor(self, closed: bool) -> None:
        self.switchgear.contactor.set(closed)

    def set_precharge(self, closed: bool) -> None:
        self.switchgear.precharge.set(closed)

    def set_converter(self, current_a: float, power_w: float) -> None:
        self._current_a = current_a
        self._tell_converter()

    def feedback(self) -> Feedback:
        feedback = self.switchgear.feedback()
        self._engaged = feedback.series_closed
        return feedback

    def measure(self) -> Measurements:
        now_s = self.clock()
        self._note_switches(now_s)
        # With no way to the converter, the current can no longer be brought to zero.
        return self.sensing.read(now_s, alarm=self._converter is not None and not self._converter.reachable)

    def unload(self) -> None:
        self._current_a = 0.0
        if self._converter is not None:
            self._converter.update(0.0, False, self.clock())

    def let_go(self) -> None:
        """The last act before the lines are released, for when the node could not finish its sequence.

        It bypasses nothing, since the contactor is not known to have opened.
        """
        self.unload()
        for relay in (self.switchgear.contactor, self.switchgear.precharge):
            with contextlib.suppress(OSError):
                relay.set(False)

    def _tell_converter(self) -> None:
        if self._converter is not None:
            contactor = self.switchgear.contactor
            self._converter.update(self._current_a, contactor.commanded and contactor.closed, self.clock())

    def _note_switches(self, now_s: float) -> None:
        if self._engaged is not None:
            self.sensing.switched(self._engaged, now_s)
