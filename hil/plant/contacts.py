"""Cell switches and relays, which follow their drive late."""

from collections.abc import Callable
from functools import partial

from firmware_bridge.arrays import Bools
from hil.plant.agenda import Agenda
from hil.plant.timing import Timing


class Relay:
    """A pulse that is shorter than its operating time does not move it."""

    def __init__(self, agenda: Agenda, timing: Timing, closed: bool, moved: Callable[[], object]) -> None:
        self.driven = self.closed = closed
        self._agenda = agenda
        self._delays_s = timing.relay_open_s, timing.relay_close_s
        self._moved = moved
        self._changes = 0

    def drive(self, closed: bool) -> None:
        if closed != self.driven:
            self.driven = closed
            self._changes += 1
            self._agenda.after(self._delays_s[closed], partial(self._follow, self._changes))

    def _follow(self, change: int) -> None:
        if change == self._changes:
            self.closed = self.driven
            self._moved()


class CellSwitches:
    """Each holds its series switches, then its bypass switches."""

    def __init__(self, agenda: Agenda, timing: Timing, series: Bools, moved: Callable[[], object]) -> None:
        self.driven = self.closed = self._early = self._late = series, ~series
        self._agenda = agenda
        self._early_s, self._late_s = sorted((timing.switch_close_s, timing.switch_open_s))
        self._closes_first = timing.switch_close_s < timing.switch_open_s
        self._moved = moved

    def drive(self, series: Bools, bypass: Bools) -> None:
        self.driven = series.copy(), bypass.copy()
        if self._early_s < self._late_s:
            self._agenda.after(self._early_s, partial(self._begin, self.driven))
        self._agenda.after(self._late_s, partial(self._finish, self.driven))

    def _begin(self, driven: tuple[Bools, Bools]) -> None:
        self._early = driven
        self._combine()

    def _finish(self, driven: tuple[Bools, Bools]) -> None:
        self._late = driven
        if self._early_s == self._late_s:
            self._early = driven
        self._combine()

    def _combine(self) -> None:
        """Between the two times, the quicker of closing and opening has happened and the slower has not."""
        early, late = self._early, self._late
        if early is late:
            self.closed = late
        elif self._closes_first:
            self.closed = early[0] | late[0], early[1] | late[1]
        else:
            self.closed = early[0] & late[0], early[1] & late[1]
        self._moved()
