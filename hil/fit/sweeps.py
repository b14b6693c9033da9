"""The slow passes between full and empty, which give capacity, open-circuit voltage and hysteresis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import isotonic_regression

from firmware_bridge.arrays import Floats
from firmware_bridge.cell.model import replay
from firmware_bridge.cell.trace import ROOM_C, Trace
from firmware_bridge.config.cell import Cell
from firmware_bridge.errors import InputError

SLOW_C_RATE = 0.15
TURN = 0.3
"""A reversal by this share of the largest swing in any log ends a sweep. Less is a drive cycle's braking."""
WHOLE_DISCHARGE, WHOLE_CHARGE = 0.9, 0.8
"""The share of the largest swing that a sweep must cover."""
MIN_ROWS = 20
SAME_END_V = 0.03
SPIKE_V = 0.05
GRID = np.unique(
    np.concatenate(
        [
            [0.001, 0.003, 0.999],
            np.arange(0, 0.03, 0.005),
            np.arange(0.03, 0.12, 0.01),
            np.arange(0.12, 0.95, 0.02),
            np.arange(0.95, 0.985, 0.01),
            np.arange(0.984, 1.001, 0.002),
        ]
    ).round(3)
)
"""Where the curves are tabulated: closely at the ends, where they bend."""


@dataclass(frozen=True, eq=False)
class Sweep:
    trace: Trace
    rows: slice
    """From the last row before it moves to the last in which it does."""

    @cached_property
    def given_ah(self) -> Floats:
        return np.asarray(self.trace.given_ah[self.rows] - self.trace.given_ah[self.rows.start])

    @property
    def span_ah(self) -> float:
        return abs(float(self.given_ah[-1]))

    @property
    def discharges(self) -> bool:
        return bool(self.given_ah[-1] > 0)

    @cached_property
    def voltage_v(self) -> Floats:
        """Without single rows that jump while the current does not."""
        log = self.trace.log
        voltage_v, current_a = log.voltage_v[self.rows], log.current_a[self.rows]
        usual_v, usual_a = (median_filter(each, 3, mode="nearest") for each in (voltage_v, current_a))
        steady = np.abs(current_a - usual_a) <= 0.1 * np.abs(usual_a)
        return np.where(steady & (np.abs(voltage_v - usual_v) > SPIKE_V), usual_v, voltage_v)

    @cached_property
    def c_rate(self) -> float:
        """The mean over the charge that it moves, so that rests do not count."""
        moved_ah = np.abs(np.diff(self.given_ah))
        return float(np.abs(self.trace.held_a[self.rows][1:]) @ moved_ah / moved_ah.sum()) / self.span_ah

    @property
    def is_slow(self) -> bool:
        return self.c_rate <= SLOW_C_RATE

    @property
    def temperature_c(self) -> float:
        return float(self.trace.temperature_c[self.rows].mean())


@dataclass(frozen=True, eq=False)
class Sweeps:
    main: Sweep
    """It defines full, empty and the capacity: the slowest discharge, or failing that the slowest charge."""
    charge: Sweep | None
    """A slow charge to set against a slow discharge."""

    @property
    def capacity_ah(self) -> float:
        return self.main.span_ah

    def soc(self, sweep: Sweep) -> Floats:
        """A charge that ends at a full cell's voltage ends at 1, as a cycler's offset adds up over a day."""
        if sweep.discharges:
            return 1 - sweep.given_ah / self.capacity_ah
        moved = -sweep.given_ah / self.capacity_ah
        if sweep.voltage_v.max() >= self.main.voltage_v.max() - SAME_END_V:
            return np.asarray(moved / moved[-1] if self._starts_empty(sweep) else moved + 1 - moved[-1])
        return moved

    def _starts_empty(self, charge: Sweep) -> bool:
        last_twentieth = self.main.voltage_v[np.abs(self.main.given_ah) > 0.95 * self.capacity_ah]
        return bool(charge.voltage_v[0] <= last_twentieth.max())

    def curves(self, cell: Cell) -> tuple[Floats, Floats]:
        """OCV and hysteresis on `GRID`, once what `cell` says of the sweeps' own current is taken off."""
        below = self._branch(self.main, cell)
        above = below if self.charge is None else np.maximum(below, self._branch(self.charge, cell))
        return (above + below) / 2, (above - below) / 2

    def _branch(self, sweep: Sweep, cell: Cell) -> Floats:
        trace, rows, soc = sweep.trace, sweep.rows, self.soc(sweep)
        dt_s = np.concatenate([[0.0], trace.dt_s[rows][1:]])
        modelled = replay(
            cell, dt_s, trace.held_a[rows], trace.log.current_a[rows], soc, trace.temperature_c[rows], 0
        )
        # The mean near each point of the grid. The first row stands alone, as the cell had rested.
        bins = 1 + np.searchsorted((GRID[1:] + GRID[:-1]) / 2, soc)
        bins[0] = len(GRID) + 1 if sweep.discharges else 0
        weight = np.abs(np.diff(soc, prepend=soc[0])) + 1e-12
        total = np.bincount(bins, weight)
        surface, open_circuit_v = (
            np.bincount(bins, weight * values)[total > 0] / total[total > 0]
            for values in (modelled.surface_soc, sweep.voltage_v + modelled.drop_v)
        )
        rising_v = isotonic_regression(open_circuit_v).x
        return np.asarray(np.interp(GRID, np.maximum.accumulate(surface), rising_v))


def find_sweeps(traces: Sequence[Trace]) -> Sweeps:
    swing_ah = max(float(np.ptp(trace.given_ah)) for trace in traces)
    found = [sweep for trace in traces for sweep in _sweeps(trace, TURN * swing_ah) if swing_ah > 0]
    found = [sweep for sweep in found if len(sweep.given_ah) >= MIN_ROWS]
    names = ", ".join(str(trace.log.path) for trace in traces[:3])
    longest_ah = max((sweep.span_ah for sweep in found), default=0.0)
    # The slower the better, and 15 K from room temperature is as bad as twice the current.
    found.sort(key=lambda sweep: sweep.c_rate * 2 ** (abs(sweep.temperature_c - ROOM_C) / 15))
    discharges = [s for s in found if s.discharges and s.span_ah >= WHOLE_DISCHARGE * longest_ah]
    charges = [s for s in found if not s.discharges and s.span_ah >= WHOLE_CHARGE * longest_ah]
    if not discharges and not charges:
        raise InputError(f"{names}: no log takes the cell between full and empty; add a slow discharge")
    slow_charge = next((sweep for sweep in charges if sweep.is_slow), None)
    if discharges and discharges[0].is_slow:
        return Sweeps(discharges[0], slow_charge)
    return Sweeps(slow_charge or (discharges or charges)[0], None)


def _sweeps(trace: Trace, turn_ah: float) -> Iterator[Sweep]:
    given_ah = trace.given_ah.tolist()
    turns, least, most, discharging = [], 0, 0, None
    for row, now_ah in enumerate(given_ah):
        least = row if now_ah <= given_ah[least] else least
        most = row if now_ah >= given_ah[most] else most
        if discharging is not True and now_ah - given_ah[least] > turn_ah:
            turns.append(least)
            most, discharging = row, True
        elif discharging is not False and given_ah[most] - now_ah > turn_ah:
            turns.append(most)
            least, discharging = row, False
    for start, end in pairwise([*turns, most if discharging else least]):
        stop = given_ah.index(given_ah[end], start)  # before the rest that follows
        yield Sweep(trace, slice(start, stop + 1))
