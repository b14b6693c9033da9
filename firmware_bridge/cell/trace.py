"""A cycler's log as steps that a model can take."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.inputs.cycler import CellLog

ROOM_C = 25.0
GAP_RATIO = 10.0
"""An interval this many times both of its neighbours is a time in which nothing was logged."""


@dataclass(frozen=True, eq=False)
class Trace:
    """Each row ends an interval, as cyclers log a step's end."""

    log: CellLog
    dt_s: Floats
    held_a: Floats
    """The current during the interval."""
    temperature_c: Floats

    @classmethod
    def of(cls, log: CellLog) -> Self:
        dt_s = np.diff(log.time_s, prepend=log.time_s[0])
        held_a, before_a = log.current_a.astype(float), np.roll(log.current_a, 1)
        # Rows with the same time, on the two sides of an edge, say nothing of the logger's rate.
        rows = np.flatnonzero(dt_s)
        around_s = np.pad(dt_s[rows], 1)
        usual_s = np.maximum(around_s[:-2], around_s[2:])
        gaps = rows[(dt_s[rows] > GAP_RATIO * usual_s) & (usual_s > 0)]
        # Across a gap, only the current that both of its ends show is taken to have flowed.
        held_a[gaps] = np.median([held_a[gaps], before_a[gaps], np.zeros(len(gaps))], axis=0)
        temperature_c = np.full(len(dt_s), ROOM_C) if log.temperature_c is None else log.temperature_c
        return cls(log, dt_s, held_a, np.ascontiguousarray(temperature_c))

    @cached_property
    def given_ah(self) -> Floats:
        """The charge that the cell has given since the first row."""
        return np.cumsum(self.held_a * self.dt_s) / 3600
