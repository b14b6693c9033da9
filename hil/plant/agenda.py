"""What the hardware has been told to do, and has not done yet."""

import heapq
import itertools
import math
from collections.abc import Callable

from firmware_bridge.node.settings import microseconds


class Agenda:
    """A clock in whole microseconds, and the actions that wait for it."""

    def __init__(self) -> None:
        self.now_us = 0
        self._waiting: list[tuple[int, int, Callable[[], object]]] = []
        self._serials = itertools.count()

    @property
    def next_us(self) -> float:
        return self._waiting[0][0] if self._waiting else math.inf

    def after(self, delay_s: float, action: Callable[[], object]) -> None:
        """With no delay, the action is taken before this returns."""
        if delay_us := microseconds(delay_s):
            heapq.heappush(self._waiting, (self.now_us + delay_us, next(self._serials), action))
        else:
            action()

    def run_due(self) -> None:
        while self._waiting and self._waiting[0][0] <= self.now_us:
            heapq.heappop(self._waiting)[2]()
