"""The pack node's drivers on a rig: switchgear, BMS and converter, each on the bus that it was given."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import structlog

from firmware_bridge.arrays import Bools
from firmware_bridge.bms.converter import Orders
from firmware_bridge.bridge.battery import Battery
from firmware_bridge.bridge.converter import OrderSink
from firmware_bridge.bridge.limits import LimitsRelay
from firmware_bridge.bridge.sensing import Sensing
from firmware_bridge.bridge.switchgear import Switchgear
from firmware_bridge.bus import Arrival, FrameLink
from firmware_bridge.node import Feedback, Measurements
from firmware_bridge.protocol import Frame

log = structlog.get_logger()

REPORT_EVERY_S = 2.0
JUST_AFTER_S = 1e-6


class Listeners(NamedTuple):
    """Who hears one bus."""

    link: FrameLink | None
    """None for the gateway's bus, whose frames the loop brings."""
    feeds: list[Callable[[Frame, float], None]]


class Rig:
    """Implements `Drivers`, and the `before` and `after` of a `NodeLoop`."""

    def __init__(
        self,
        switchgear: Switchgear,
        sensing: Sensing,
        converter: OrderSink | None,
        relay: LimitsRelay,
        battery: Battery | None,
        buses: Sequence[Listeners],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.switchgear = switchgear
        self.sensing = sensing
        self.battery = battery
        self.clock = clock
        self._converter = converter
        self._relay = relay
        self._buses = buses
        self._current_a = 0.0
        self._connected = False
        self._bms_limit_a: tuple[float, float] | None = None
        self._engaged: Bools | None = None
        self._troubled = True
        """By an alarm or the converter. At the start, nothing has had time to say that it is well."""
        self._reported: dict[str, list[str]] = {}
        self._report_at_s = clock() + REPORT_EVERY_S
        self._stepped_s = -math.inf

    def due_s(self) -> float:
        """When something next happens here without a frame or a change on an input line."""
        due_s = [self.sensing.expires_s, self.sensing.reader.alarms.expires_s, self._relay.expires_s]
        due_s += self.switchgear.due_s() + (self._converter.due_s() if self._converter else [])
        due_s += [self.battery.due_s] if self.battery else []
        return min((at_s for at_s in due_s if at_s >= self._stepped_s), default=math.inf) + JUST_AFTER_S

    def before(self, arrivals: list[Arrival], now_s: float) -> None:
        self._stepped_s = now_s
        for link, feeds in self._buses:
            for received_s, frame in arrivals if link is None else link.receive():
                for feed in feeds:
                    feed(frame, received_s)

    def after(self, now_s: float, connected: bool = False) -> None:
        """`connected` is false from the moment that the node starts to stop."""
        self._connected = connected
        self.switchgear.beat(now_s)
        self._tell_converter()
        self._note_switches(now_s)
        if now_s >= self._report_at_s:
            self._report_at_s = now_s + REPORT_EVERY_S
            self._report("BMS readings are missing", self.sensing.reader.missing(now_s))
            self._report("BMS alarm", self.sensing.reader.alarms.problems(now_s))
            self._report("converter fault", self._converter.problems(now_s) if self._converter else [])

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
        measured = self.sensing.read(now_s, bool(self._converter and self._converter.problems(now_s)))
        self._bms_limit_a = measured.current_limit_a
        troubled = measured.alarm or measured.converter_fault
        if troubled and not self._troubled:
            self._report_at_s = now_s  # or a short one would stop the pack unnamed
        self._troubled = troubled
        return measured

    def unload(self) -> None:
        self._current_a, self._connected = 0.0, False
        if self.battery:
            self.battery.forget()
        self._order(enabled=False)

    def let_go(self) -> None:
        """The last act before the lines are released, for when the node could not finish its sequence.

        It bypasses nothing, since the contactor is not known to have opened.
        """
        self.unload()
        for relay in (self.switchgear.contactor, self.switchgear.precharge):
            with contextlib.suppress(OSError):
                relay.set(False)

    def _tell_converter(self) -> None:
        contactor = self.switchgear.contactor
        self._order(enabled=contactor.commanded and contactor.closed)

    def _order(self, enabled: bool) -> None:
        if self._converter is not None:
            now_s = self.clock()
            limits = self._relay.limits(self._connected, self._bms_limit_a, now_s)
            orders = Orders(self._current_a, enabled, limits)
            self._converter.update(self.battery.present(orders, now_s) if self.battery else orders, now_s)

    def _note_switches(self, now_s: float) -> None:
        if self._engaged is not None:
            self.sensing.switched(self._engaged, now_s)

    def _report(self, event: str, problems: list[str]) -> None:
        if problems and problems != self._reported.get(event):
            log.warning(event, cause="; ".join(problems))
        self._reported[event] = problems
