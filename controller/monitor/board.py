"""All that the monitor knows. The page, the metrics and MQTT only read it."""

import time
from collections.abc import Callable

from controller.config.monitor import MonitorConfig
from controller.monitor.energy import Meter
from controller.monitor.history import History
from controller.monitor.snapshot import ActiveFault, Snapshot, Values, take_snapshot
from controller.operator.client import Heard
from controller.operator.freshness import is_stale, patience_s

SPANS_S = {"10min": 600.0, "day": 86_400.0}


class Board:
    def __init__(
        self, config: MonitorConfig, meter: Meter, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.config = config
        self.meter = meter
        self.clock = clock
        self.histories = {name: History(span_s) for name, span_s in SPANS_S.items()}
        self.last_active_s: dict[ActiveFault, float] = {}
        """When each fault that has been seen was last active."""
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

    def hear(self, heard: Heard) -> None:
        telemetry, before, self._trouble = heard.telemetry, self.last, heard.trouble
        if telemetry is None or (before and telemetry["time_s"] == before.telemetry["time_s"]):
            return
        self.last = now = take_snapshot(telemetry, self.config)
        self._stepped_s = self.clock() - heard.age_s
        self.last_active_s |= dict.fromkeys(now.faults, self._stepped_s)
        if before is None or now.doubt or heard.trouble:
            return
        # The readings show what the step before asked for. Nothing is assumed about a longer gap.
        elapsed_s = telemetry["time_s"] - before.telemetry["time_s"]
        if 0 < elapsed_s <= patience_s(telemetry["period_s"]):
            self.meter.count(now.pack["power_w"] or 0.0, elapsed_s)
            series = _series(now) | {"request_w": before.control["request_w"]}
            for history in self.histories.values():
                history.add(self._stepped_s, series)


def _series(now: Snapshot) -> Values:
    return now.pack | {
        "lowest_soc": now.summary.lowest_soc,
        "highest_soc": now.summary.highest_soc,
        "voltage_v": now.pack["voltage_v"] if now.telemetry["pack"]["contactor_closed"] else None,
    }
