"""Recent history, in a fixed amount of memory."""

from collections import deque
from typing import Any

from controller.monitor.snapshot import Values

POINTS = 600
SERIES = ("power_w", "request_w", "soc", "lowest_soc", "highest_soc", "voltage_v")


class History:
    """The mean of each series in each of the last `POINTS` intervals."""

    def __init__(self, span_s: float) -> None:
        self._span_s = span_s
        self._interval_s = span_s / POINTS
        self._points: deque[tuple[float, dict[str, float]]] = deque(maxlen=POINTS)
        self._counts = dict.fromkeys(SERIES, 0)

    def add(self, time_s: float, values: Values) -> None:
        # A little under the interval, so that jitter never merges two steps that are one interval apart.
        if not self._points or time_s - self._points[-1][0] > self._interval_s - 0.1:
            self._points.append((time_s, {}))
            self._counts = dict.fromkeys(SERIES, 0)
        _, means = self._points[-1]
        for key in SERIES:
            if (value := values[key]) is not None:
                self._counts[key] += 1
                mean = means.get(key, 0.0)
                means[key] = mean + (value - mean) / self._counts[key]

    def table(self, now_s: float) -> dict[str, Any]:
        """A list for each series, and the age of each point."""
        points = [(now_s - at_s, means) for at_s, means in self._points if now_s - at_s <= self._span_s]
        return {
            "interval_s": self._interval_s,
            "age_s": [round(age_s, 2) for age_s, _ in points],
            **{key: [round(m[key], 4) if key in m else None for _, m in points] for key in SERIES},
        }
