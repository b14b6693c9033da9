"""What the current has done to each cell's voltage, now and a moment ago.

A BMS sweeps its cells slowly and reports late, so a voltage belongs to an earlier current and switch state.
At 18 A the difference is 0.3 V, more than the whole flat part of an LFP curve.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.config import PackConfig


class Moment(NamedTuple):
    """The load from `time_s` until the next moment."""

    time_s: float
    current_a: float
    engaged: Bools
    ohmic_v: Floats
    polarisation_v: Floats

    @property
    def drop_v(self) -> Floats:
        """How far each cell is below its open-circuit voltage."""
        return self.ohmic_v + self.polarisation_v


class LoadHistory:
    """Follows each cell's RC branch, and remembers the last `span_s`."""

    def __init__(self, config: PackConfig, span_s: float, now_s: float) -> None:
        cells = config.pack.cells
        self._r0_ohm = np.full(cells, config.cell.r0_ohm)
        self._r1_ohm = np.full(cells, config.cell.r1_ohm)
        self._rc_s = self._r1_ohm * np.full(cells, config.cell.c1_farad)
        self._largest_a = max(map(abs, config.limits.current_a))
        self._span_s = span_s
        self._start_s = now_s
        self._moments = deque([Moment(now_s, 0.0, np.zeros(cells, bool), np.zeros(cells), np.zeros(cells))])

    @property
    def now(self) -> Moment:
        return self._moments[-1]

    def advance(self, now_s: float, current_a: float, engaged: Bools) -> Floats:
        """Move on to a new current and switch state. Return the charge each cell gave meanwhile, in A s."""
        last = self.now
        elapsed_s = max(0.0, now_s - last.time_s)
        carried_a = last.engaged * last.current_a
        settled_v = self._r1_ohm * carried_a
        polarisation_v = settled_v + np.exp(-elapsed_s / self._rc_s) * (last.polarisation_v - settled_v)
        ohmic_v = self._r0_ohm * (engaged * current_a)
        self._moments.append(Moment(last.time_s + elapsed_s, current_a, engaged, ohmic_v, polarisation_v))
        while len(self._moments) > 2 and self._moments[1].time_s < now_s - self._span_s:
            self._moments.popleft()
        return carried_a * elapsed_s

    def between(self, start_s: float, end_s: float) -> list[Moment]:
        """Return the moments in force from `start_s` to `end_s`: always at least one."""
        moments = []
        for moment in reversed(self._moments):
            if moment.time_s <= end_s:
                moments.append(moment)
            if moment.time_s <= start_s:
                break
        return moments or [self._moments[0]]

    def unknown_polarisation_v(self, cell: int) -> float:
        """The most that can be left of a load from before the start, which may have been a crash."""
        elapsed_s = self.now.time_s - self._start_s
        return float(self._r1_ohm[cell] * self._largest_a * np.exp(-elapsed_s / self._rc_s[cell]))
