"""A run of any length in a fixed number of time buckets. Extremes survive, as an average would hide them."""

from collections.abc import Hashable

import numpy as np

from firmware_bridge.arrays import Floats, Ints

CAPACITY = 4096


class Buckets:
    """A bucket starts as one period wide. Whenever time outgrows them, neighbours are merged in pairs."""

    def __init__(self, start_s: float, period_s: float) -> None:
        self.start_s, self.period_s = start_s, period_s
        self.periods = 1
        """In each bucket."""
        self.used = 0
        self._kept: dict[tuple[Hashable, np.ufunc], Floats] = {}

    @property
    def width_s(self) -> float:
        return self.periods * self.period_s

    @property
    def time_s(self) -> Floats:
        """When each bucket begins."""
        return self.start_s + self.width_s * np.arange(self.used, dtype=float)

    def place(self, time_s: Floats) -> Ints:
        """The bucket of each of these rising times. It holds until the next call."""
        ticks = np.rint((time_s - self.start_s) / self.period_s).astype(np.intp)
        while ticks[-1] // self.periods >= CAPACITY:
            self.periods *= 2
            for (_, combine), values in self._kept.items():
                values[: CAPACITY // 2] = combine(values[0::2], values[1::2])
                values[CAPACITY // 2 :] = _nothing(combine)
        self.used = int(ticks[-1]) // self.periods + 1
        return ticks // self.periods

    def add(self, key: Hashable, combine: np.ufunc, places: Ints, values: Floats) -> None:
        """`combine` is np.fmin, np.fmax or np.add, and `values` has a row for each of `places`."""
        if (key, combine) not in self._kept:
            self._kept[key, combine] = np.full((CAPACITY, *values.shape[1:]), _nothing(combine))
        kept, (buckets, firsts) = self._kept[key, combine], np.unique(places, return_index=True)
        kept[buckets] = combine(kept[buckets], combine.reduceat(values, firsts))

    def get(self, key: Hashable, combine: np.ufunc) -> Floats:
        return self._kept[key, combine][: self.used]


def _nothing(combine: np.ufunc) -> float:
    return 0.0 if combine is np.add else np.nan
