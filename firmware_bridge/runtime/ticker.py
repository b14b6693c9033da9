"""Ticks on absolute monotonic deadlines."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Tick:
    index: int
    """Periods since the first tick, counting those that were missed."""
    deadline_s: float
    late_s: float
    missed: int
    """Ticks skipped since the one before."""


class Ticker:
    """Deadlines at whole periods from the start, so lateness never adds up. The first is due at once.

    A tick whose whole period has passed is skipped and counted: catching up would act on the past.
    """

    def __init__(self, period_s: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.period_s = period_s
        self.missed = 0
        self._clock = clock
        self._start_s = clock()
        self._index = 0

    @property
    def deadline_s(self) -> float:
        """When the next tick is due."""
        return self._start_s + self._index * self.period_s

    def remaining_s(self) -> float:
        return max(0.0, self.deadline_s - self._clock())

    def poll(self) -> Tick | None:
        """Return the tick that is due, if there is one."""
        now_s = self._clock()
        if now_s < self.deadline_s:
            return None
        missed = math.floor((now_s - self.deadline_s) / self.period_s)
        self.missed += missed
        self._index += missed
        tick = Tick(self._index, self.deadline_s, max(0.0, now_s - self.deadline_s), missed)
        self._index += 1
        return tick

    def wait(self, idle: Callable[[float], object] = time.sleep) -> Tick:
        """Return the next tick, calling `idle` with the time left until it is due."""
        while (tick := self.poll()) is None:
            idle(self.remaining_s())
        return tick
