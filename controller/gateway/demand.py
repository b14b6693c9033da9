"""Which request is in force."""

from typing import Any

from controller.control.step import NOTHING, Unit
from controller.gateway.orders import REQUESTS, Request, Source

BY_PRIORITY = tuple(Source)


class Demand:
    """The newest request from each source, until it expires."""

    def __init__(self, period_s: float, horizon: int) -> None:
        self._period_s = period_s
        self._horizon = horizon
        self._held: dict[Source, tuple[float, Request]] = {}

    def take(self, request: Request, time_s: float) -> None:
        self._held[request.source] = (time_s, request)

    def cancel(self, source: Source) -> None:
        self._held.pop(source, None)

    def at(self, time_s: float) -> tuple[Source | None, tuple[float, ...], Unit]:
        """The source that is served at `time_s`, and its request followed by the preview."""
        for source in BY_PRIORITY:
            if source not in self._held:
                continue
            since_s, request = self._held[source]
            # Whole periods, so that a tick's jitter never decides whether a value is served.
            periods = round((time_s - since_s) / self._period_s)
            if periods > 0 and periods >= request.expiry_s / self._period_s - 1e-9:
                del self._held[source]
                continue
            first = min(periods, len(request.values) - 1)
            return source, request.values[first : first + self._horizon], request.unit
        return None, NOTHING, "w"

    def snapshot(self) -> dict[str, Any]:
        return {
            source.value: [
                since_s,
                [float(value) for value in request.values],
                request.expiry_s,
                request.unit,
            ]
            for source, (since_s, request) in self._held.items()
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        for name, (since_s, values, expiry_s, *unit) in snapshot.items():
            self.take(REQUESTS[unit[0] if unit else "w"](tuple(values), expiry_s, Source(name)), since_s)
