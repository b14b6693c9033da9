"""All that the monitor knows. The page, the metrics and MQTT only read it."""

import time
from collections.abc import Callable, Iterator

from controller.config.monitor import MonitorConfig
from controller.monitor.energy import Meter
from controller.monitor.history import History
from controller.monitor.history.events import Condition
from controller.monitor.snapshot import Snapshot, Values, take_snapshot
from controller.operator.client import Heard
from controller.operator.freshness import is_stale, patience_s

START_S = 30.0
"""A service or a pack that is started with the monitor may take this long, and is no cause for alarm."""
SERVICE_STARTING = "the service is starting"
OUTAGE = Condition("monitor", "no_service", "stop", "The service was not running, or did not answer.")


class Board:
    """`clock` judges ages. `wall_clock` only dates the history, so it may jump."""

    def __init__(
        self,
        config: MonitorConfig,
        meter: Meter,
        clock: Callable[[], float] = time.monotonic,
        wall_clock: Callable[[], float] = time.time,
        history: History | None = None,
    ) -> None:
        self.config = config
        self.meter = meter
        self.clock, self.wall_clock = clock, wall_clock
        self.history = history or History()
        self.last: Snapshot | None = None
        """The newest step, however old."""
        self._stepped_s = clock()
        self._trouble: str | None = "waiting for the service"

    @property
    def age_s(self) -> float:
        """Of the newest step."""
        return self.clock() - self._stepped_s

    @property
    def trouble(self) -> str | None:
        """Why `last` is not the present."""
        if self._trouble is None and self.last and is_stale(self.last.telemetry, self.age_s):
            return "the service has gone quiet"
        return self._trouble

    @property
    def live(self) -> Snapshot | None:
        """The newest step, while the service is ticking."""
        return None if self.trouble else self.last

    @property
    def starting(self) -> bool:
        """There are no readings yet, and it is too early to worry."""
        if self.last is None or self.trouble:
            return self.trouble == SERVICE_STARTING or (self.last is None and self.age_s < START_S)
        t = self.last.telemetry
        return t["state"] == "starting" and t["pack"] is None and t["step"] * t["period_s"] < START_S

    def hear(self, heard: Heard) -> None:
        telemetry, before, self._trouble = heard.telemetry, self.last, heard.trouble
        if heard.trouble and (before or OUTAGE in self.history.events.active):
            self.history.events.begin(self.wall_clock() - self.age_s, OUTAGE, watched=True)
            self.history.events.prolong(self.wall_clock(), OUTAGE)
        if telemetry is None or (before and telemetry["time_s"] == before.telemetry["time_s"]):
            return
        self.last = now = take_snapshot(telemetry, self.config)
        self._stepped_s = self.clock() - heard.age_s
        if heard.trouble:
            return
        # Nothing is assumed about a longer gap.
        elapsed_s = telemetry["time_s"] - before.telemetry["time_s"] if before else 0.0
        watched = 0 < elapsed_s <= patience_s(telemetry["period_s"])
        if counted := telemetry.get("energy"):
            self.meter.follow(counted)
        elif watched and not now.doubt:
            self.meter.count(now.pack["power_w"] or 0.0, elapsed_s)
        self._remember(now, before if watched else None, self.wall_clock() - heard.age_s)

    def _remember(self, now: Snapshot, before: Snapshot | None, time_s: float) -> None:
        if not self.starting:
            self.history.events.see(time_s, _conditions(now), watched=before is not None)
        if not now.doubt:
            # The readings show what the step before asked for.
            asked = {"request_w": before.control["request_w"] if before else None}
            self.history.samples.add(time_s, _series(now) | asked | self.meter.counted)
            self.history.ageing.add(time_s, now.cells["capacity_ah"], now.cells["resistance_ohm"])


def _series(now: Snapshot) -> Values:
    return now.pack | {
        "lowest_soc": now.summary.lowest_soc,
        "highest_soc": now.summary.highest_soc,
        "voltage_v": now.pack["voltage_v"] if now.telemetry["pack"]["contactor_closed"] else None,
    }


def _conditions(now: Snapshot) -> Iterator[Condition]:
    """Findings of one kind make one event, in the words of the most urgent."""
    yield from (Condition(*fault[:4]) for fault in now.faults)
    for finding in reversed(now.findings):
        first_sentence = finding["text"].partition(". ")[0].removesuffix(".")
        reaction = "limit" if finding.get("outside_limit") else "warn"
        yield Condition("finding", finding["kind"], reaction, f"{first_sentence}.")
