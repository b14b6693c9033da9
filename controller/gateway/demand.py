"""Which power request is in force."""

from typing import Any

from controller.gateway.orders import Power, Source

NO_POWER = (0.0,)
BY_PRIORITY = tuple(Source)


class Demand:
    """The newest request from each source, until it expires."""

    def __init__(self, period_s: float, horizon: int) -> None:
        self._period_s = period_s
        self._horizon = horizon
        self._held: dict[Source, tuple[float, Power]] = {}

    def take(self, power: Power, time_s: float) -> None:
        self._held[power.source] = (time_s, power)

    def cancel(self, source: Source) -> None:
        self._held.pop(source, None)

    def at(self, time_s: float) -> tuple[Source | None, tuple[float, ...]]:
        """The source that is served at `time_s`, and its request followed by the preview."""
        for source in BY_PRIORITY:
            if source not in self._held:
                continue
            since_s, power = self._held[source]
            # Whole periods, so that a tick's jitter never decides whether a value is served.
            periods = round((time_s - since_s) / self._period_s)
            if periods > 0 and periods >= power.expiry_s / self._period_s - 1e-9:
                del self._held[source]
                continue
            first = min(periods, len(power.power_w) - 1)
            return source, power.power_w[first : first + self._horizon]
        return None, NO_POWER

    def snapshot(self) -> dict[str, Any]:
        return {
            source.value: [since_s, [float(value) for value in power.power_w], power.expiry_s]
            for source, (since_s, power) in self._held.items()
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        for name, (since_s, power_w, expiry_s) in snapshot.items():
            self.take(Power(tuple(power_w), expiry_s, Source(name)), since_s)
