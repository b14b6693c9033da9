"""The converter's response: a delay, then a ramp."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from firmware_bridge.node.settings import microseconds
from hil.plant.agenda import Agenda
from hil.plant.timing import Timing

STAIRS = 3
"""A ramp is this many equal steps, so that the current is constant between events."""


class Draw(NamedTuple):
    """The converter draws this current, plus the current that gives this power."""

    current_a: float = 0.0
    power_w: float = 0.0


class Converter:
    """Its draw is the mean of what it was asked for at `STAIRS` moments of the past."""

    def __init__(self, agenda: Agenda, timing: Timing, moved: Callable[[], object]) -> None:
        self.asked = self.draw = Draw()
        stairs = STAIRS if timing.converter_ramp_s else 1
        self._ages_s = [
            timing.converter_delay_s + timing.converter_ramp_s * (stair + 0.5) / stairs
            for stair in range(stairs)
        ]
        self._past = [self.asked] * stairs
        self.settled_us = 0
        """When the draw will be what was last asked."""
        self._asks, self._newest = 0, [0] * stairs
        self._agenda = agenda
        self._moved = moved

    def ask(self, draw: Draw, later_s: float = 0.0) -> None:
        if draw != self.asked:
            self.asked = draw
            self._asks += 1
            self.settled_us = self._agenda.now_us + microseconds(self._ages_s[-1] + later_s)
            for stair, age_s in enumerate(self._ages_s):
                self._agenda.after(age_s + later_s, partial(self._step, stair, draw, self._asks))

    def _step(self, stair: int, draw: Draw, ask: int) -> None:
        if ask < self._newest[stair]:
            return  # it was held up, and a later one has overtaken it
        past = self._past
        past[stair], self._newest[stair] = draw, ask
        settled = past.count(draw) == len(past)
        self.draw = draw if settled else Draw(*(sum(part) / len(past) for part in zip(*past, strict=True)))
        self._moved()
