"""The pack's readings over the last day, in a fixed amount of memory."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from controller.monitor.quantities import ENERGY
from firmware_bridge.arrays import Floats

SERIES = (
    *("power_w", "request_w", "soc", "lowest_soc", "highest_soc", "voltage_v"),
    *("lowest_temperature_c", "highest_temperature_c"),
)
COLUMNS = ("time_s", *SERIES, *ENERGY)
"""Unix time, the readings, and the meter's running totals."""
MAX_SAMPLES = 25 * 3600
"""One a second for the longest day. A count bounds them, so a clock that jumps cannot wipe them out."""
SHORTEST_S = 0.9
"""Faster steps are averaged to 1 Hz. A sample may be this short, so that jitter at 1 Hz merges none."""
POINTS = 600
"""The most that a chart is given."""

_TOTALS = slice(1 + len(SERIES), None)


class Samples:
    def __init__(self, stored: Floats) -> None:
        self._ring = np.empty((MAX_SAMPLES, len(COLUMNS)))
        self._ring[: len(stored)] = stored
        self._count = self._taken = len(stored)
        self._steps: list[list[float]] = []
        """Those in the newest sample, which may still grow."""
        self._next_s = -math.inf

    def add(self, time_s: float, values: Mapping[str, float | None]) -> None:
        if not self._steps or not self._steps[0][0] <= time_s < self._next_s:
            self._next_s = min(max(self._next_s + 1, time_s + SHORTEST_S), time_s + 1)
            self._steps = []
            self._count += 1
        self._steps.append([time_s, *(math.nan if (v := values[key]) is None else v for key in COLUMNS[1:])])
        row = self._ring[(self._count - 1) % MAX_SAMPLES]
        row[:] = self._steps[-1]
        if len(self._steps) > 1:
            row[: _TOTALS.start] = np.mean(self._steps, axis=0)[: _TOTALS.start]

    def take(self, last: bool) -> Floats:
        """The samples that have not been taken yet. The newest waits, unless this is the `last` time."""
        end = self._count - bool(self._steps and not last)
        numbers = np.arange(max(self._taken, self._count - MAX_SAMPLES), end)
        self._taken = end
        return self._ring[numbers % MAX_SAMPLES]

    def table(self, from_s: float, until_s: float) -> dict[str, Any]:
        """A list for each series, of means over `interval_s` if there are too many, and the energy."""
        times_s = self._ring[: self._count, 0]
        inside = np.flatnonzero((from_s <= times_s) & (times_s <= until_s))
        oldest = self._count % MAX_SAMPLES if self._count > MAX_SAMPLES else 0
        rows = self._ring[np.roll(inside, -int(np.searchsorted(inside, oldest)))]
        interval_s = max((until_s - from_s) / POINTS, 1.0)
        times_s, *series = _means(rows[:, : _TOTALS.start], interval_s)
        return {
            "interval_s": interval_s,
            "oldest_s": float(self._ring[: self._count, 0].min()) if self._count else None,
            "time_s": listed(times_s, 2),
            **{key: listed(values, 4) for key, values in zip(SERIES, series, strict=True)},
            "energy": _energy(rows) if len(rows) else None,
        }


def _means(rows: Floats, interval_s: float) -> list[Floats]:
    """Each column's, in order of time. The intervals are fixed on the clock, so a chart does not shimmer."""
    if len(rows) <= POINTS + 1:
        return list(rows[np.argsort(rows[:, 0])].T)
    groups = (rows[:, 0] // interval_s).astype(int)
    groups -= groups.min()
    filled = np.bincount(groups) > 0
    with np.errstate(invalid="ignore"):
        return [
            (np.bincount(groups, np.where(known, column, 0.0)) / np.bincount(groups, known))[filled]
            for column, known in zip(rows.T, np.isfinite(rows.T), strict=True)
        ]


def _energy(rows: Floats) -> dict[str, float]:
    """From the running totals, so it includes what flowed in a gap between two samples."""
    passed = np.nansum(np.maximum(np.diff(rows[:, _TOTALS], axis=0), 0.0), axis=0)
    times = {"from_s": float(rows[:, 0].min()), "until_s": float(rows[:, 0].max())}
    return times | dict(zip(ENERGY, passed.tolist(), strict=True))


def listed(values: Floats, decimals: int) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.round(decimals).tolist()]
