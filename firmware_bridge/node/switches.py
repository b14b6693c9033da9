"""The cell switches: from one pattern to the next in waves, each broken before it is made."""

import math

from firmware_bridge.node import interlocks
from firmware_bridge.node.drivers import Drivers, Feedback
from firmware_bridge.node.settings import Settings
from firmware_bridge.protocol.bits import to_bits, to_bools


def _first(cells: int, count: int) -> int:
    """The `count` lowest of a set of cells."""
    rest = cells
    for _ in range(min(count, cells.bit_count())):
        rest &= rest - 1
    return cells ^ rest


class Switches:
    """Sets of cells are integers, one bit a cell."""

    def __init__(self, settings: Settings, drivers: Drivers) -> None:
        self._settings = settings
        self._drivers = drivers
        self._all = (1 << settings.cells) - 1
        self._written: tuple[int, int] | None = None
        self._in_dead_time = 0
        self._follower = 0
        """The cell of a swap that breaks as the other makes."""
        self._make_at_us: float | None = -math.inf
        self._wrong_since_us: int | None = None
        self._wave_at_us = -math.inf
        self.feedback: Feedback
        self.engaged = 0
        """Where each cell is being driven to now."""
        self.lost = 0
        """Cells that did not join the string when told to."""
        self.stuck = 0
        """Cells that did not leave it."""
        self.settled = False

    def read(self) -> None:
        self.take(self._drivers.feedback())

    def take(self, feedback: Feedback) -> None:
        self.feedback = feedback
        self._series_closed = to_bits(feedback.series_closed)
        self._bypass_closed = to_bits(feedback.bypass_closed)

    def adopt(self) -> None:
        """Keep the cells that are found in the string, which may be carrying current."""
        self.engaged = self._series_closed & ~self._bypass_closed
        self._old_count = self.engaged.bit_count()

    def forget_failures(self) -> None:
        self.lost = self.stuck = 0

    def move(
        self, target: int, live: bool, now_us: int, keep_count: bool = False, current_a: float = 0.0
    ) -> None:
        """Go as far towards `target` as time and feedback allow.

        `live`: the string may be on the DC link. With `keep_count`, cells only change places.
        """
        self.settled = False
        self._time_dead_time(now_us)
        while True:
            self._write(live)
            if self._in_dead_time or not self._confirmed(live, now_us):
                return
            if self.engaged == target & ~self.lost:
                self._old_count = self.engaged.bit_count()
                self.settled = True
                return
            wave = self._next_wave(target & ~self.lost, live, keep_count, now_us)
            if not wave:
                return
            self._follower = self._follower_in(wave, current_a) if live else 0
            self._break(wave ^ self._follower, now_us)
            self._write(live)
            if self._settings.dead_time_us:
                return
            self._in_dead_time = 0

    def timer_us(self, now_us: int) -> float:
        if self._in_dead_time:
            return now_us + 1 if self._make_at_us is None else self._make_at_us
        if self._wrong_since_us is not None:
            return self._wrong_since_us + self._settings.switch_timeout_us
        return math.inf if self.settled else self._wave_at_us + self._settings.wave_interval_us

    @property
    def awaiting_feedback(self) -> bool:
        return not self.settled and not self._in_dead_time

    def _time_dead_time(self, now_us: int) -> None:
        """Count from the step after the break, as the break itself came some time after its step's `now`."""
        if self._make_at_us is None and now_us > self._wave_at_us:
            self._make_at_us = now_us + self._settings.dead_time_us
        if self._make_at_us is not None and now_us >= self._make_at_us:
            self._in_dead_time = 0
            if self._follower:
                self._break(self._follower, now_us)
                self._follower = 0

    def _break(self, cells: int, now_us: int) -> None:
        self._wave_at_us = now_us
        self.engaged ^= cells
        self._in_dead_time = cells
        if self._settings.dead_time_us:
            self._make_at_us = None

    def _follower_in(self, wave: int, current_a: float) -> int:
        """In its dead time a cell's diodes leave it out of a discharge, and put it into a charge.

        So a swap keeps the string's voltage if the cell that is already so goes first, and the other follows.
        """
        settings = self._settings
        leaving, joining = wave & self.engaged, wave & ~self.engaged
        if not (settings.holds_count and settings.dead_time_us and leaving and joining):
            return 0
        if current_a > settings.idle_current_a:
            return leaving
        return joining if current_a < -settings.idle_current_a else 0

    def _would_short(self, live: bool) -> bool:
        return interlocks.shorts_link(live, self._series_closed & ~self._bypass_closed)

    def _write(self, live: bool) -> None:
        # Twice, because what the first pass did may show in the feedback at once and allow more.
        for _ in range(2):
            series = interlocks.break_before_make(self.engaged, self._bypass_closed, self._in_dead_time)
            bypass = interlocks.break_before_make(
                self._all & ~self.engaged, self._series_closed, self._in_dead_time
            )
            if self._would_short(live):
                bypass = 0
            if (series, bypass) == self._written:
                return
            self._written = series, bypass
            self._drivers.set_switches(
                to_bools(series, self._settings.cells), to_bools(bypass, self._settings.cells)
            )
            self.read()

    def _confirmed(self, live: bool, now_us: int) -> bool:
        """Whether every switch has followed, or has had its time and been given up."""
        not_in = self.engaged & ~(self._series_closed & ~self._bypass_closed)
        bypassed = self._all if self._would_short(live) else self._bypass_closed
        not_out = self._all & ~self.engaged & ~(bypassed & ~self._series_closed)
        if not_in | not_out & ~self.stuck:
            if self._wrong_since_us is None:
                self._wrong_since_us = now_us
            if now_us - self._wrong_since_us < self._settings.switch_timeout_us:
                return False
            self.lost |= not_in
            self.stuck |= not_out
        self._wrong_since_us = None
        return True

    def _next_wave(self, target: int, live: bool, keep_count: bool, now_us: int) -> int:
        if self.engaged & self.lost:
            # The string is open at these cells, or already without them.
            return self.engaged & self.lost
        if not live:
            return self.engaged ^ target
        if not interlocks.wave_due(self._settings, now_us - self._wave_at_us):
            return 0
        may_leave, may_join = interlocks.wave_room(
            self.engaged.bit_count(), self._old_count, target.bit_count()
        )
        if self._settings.wave_interval_us:
            may_leave, may_join = min(may_leave, 1), min(may_join, 1)
        leaving, joining = _first(self.engaged & ~target, may_leave), _first(target & ~self.engaged, may_join)
        return 0 if keep_count and not (leaving and joining) else leaving | joining
