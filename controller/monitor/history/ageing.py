"""Each cell's capacity and resistance, day by day."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from controller.monitor.history.samples import listed
from firmware_bridge.arrays import Floats

DAY_S = 86_400
MAX_DAYS = 20 * 366
DAYS_SHOWN = 128
SAVE_S = 3600.0
"""The values hardly move in a day, so the day's entry is written no more often than this."""


class Day(NamedTuple):
    """The last values of a day in UTC. NaN where one is not known."""

    time_s: float
    capacity_ah: Floats
    resistance_ohm: Floats

    @property
    def number(self) -> int:
        return int(self.time_s // DAY_S)


def spaced(numbers: Iterable[int]) -> list[int]:
    """At most `DAYS_SHOWN` of these days, spread evenly in time, with the first and the last."""
    kept, width = sorted(numbers), 2
    while len(kept) > DAYS_SHOWN:
        firsts = {number // width: number for number in reversed(kept)}
        kept, width = sorted({*firsts.values(), kept[-1]}), 2 * width
    return kept


class Ageing:
    """Memory holds only the days that the page shows. The disk has them all."""

    def __init__(self, stored: Iterable[Day]) -> None:
        self._days = {day.number: day for day in stored}
        self._untaken: dict[int, Day] = {}
        self._taken_s = -math.inf

    def add(self, time_s: float, capacity_ah: Sequence[float | None], ohms: Sequence[float | None]) -> None:
        day = Day(time_s, np.array(capacity_ah, float), np.array(ohms, float))
        self._days[day.number] = self._untaken[day.number] = day
        if len(self._days) > DAYS_SHOWN:
            self._days = {number: self._days[number] for number in spaced(self._days)}

    def take(self, last: bool) -> list[Day]:
        days = list(self._untaken.values())
        if not days or not (last or days[1:] or abs(days[0].time_s - self._taken_s) >= SAVE_S):
            return []
        self._untaken, self._taken_s = {}, days[-1].time_s
        return days

    def table(self) -> dict[str, Any]:
        """For each day, a list over the cells. Days on which the pack had another size are left out."""
        days = [self._days[number] for number in sorted(self._days)]
        days = [day for day in days if len(day.capacity_ah) == len(days[-1].capacity_ah)]
        return {
            "time_s": [round(day.time_s) for day in days],
            "capacity_ah": [listed(day.capacity_ah, 3) for day in days],
            "resistance_ohm": [listed(day.resistance_ohm, 7) for day in days],
        }
