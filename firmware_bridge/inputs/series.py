"""Power over time, brought to the control period."""

from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.columns import Column, Unit
from firmware_bridge.inputs.table import Table, read_table

log = structlog.get_logger()

MAX_STEPS = 20_000_000
POWER_DECIMALS = 6
GAP_RATIO = 1.5
"""An interval this many times the usual one means that rows are missing..."""
RATE_CHANGE_ROWS = 5
"""...unless this many follow each other, which is a logger changing its rate."""


def _seconds(values: Floats) -> str | None:
    # Steps of 10 and more are as likely to be milliseconds.
    if len(values) > 1 and not 1e-3 <= np.median(np.abs(np.diff(values))) < 10:
        return None
    log.warning("the time column names no unit; taking seconds")
    return "s"


TIME = Column(
    "time",
    "Time (s)",
    ("(test|total|elapsed|run|cycle)?time|t|elapsed", "timestamp|datetime|clock"),
    dict.fromkeys(("s", "sec", "secs", "seconds", "hhmmss", "hmmss", "hms", "mmss"), Unit(1.0))
    | dict.fromkeys(("ms", "msec", "milliseconds"), Unit(1e-3))
    | dict.fromkeys(("min", "mins", "minutes"), Unit(60.0))
    | dict.fromkeys(("h", "hr", "hours", "hhmm"), Unit(3600.0)),
    (-1e11, 1e11),
    _seconds,
    clock=True,
)
POWER = Column(
    "power",
    "Power (W)",
    ("(pack|battery|requested|demanded)?(power(demand|request)?|demand|request|load)", "p(req|batt?)?"),
    dict.fromkeys(("w", "watt", "watts"), Unit(1.0))
    | dict.fromkeys(("kw", "kilowatts"), Unit(1e3))
    | {"milliw": Unit(1e-3)},
    (-1e8, 1e8),
)
CURRENT = Column(
    "current",
    "Current (A)",
    ("(pack|battery|cell|requested|demanded)?current(demand|request)?|amps", "i(req|batt?)?"),
    dict.fromkeys(("a", "amp", "amps", "amperes"), Unit(1.0)) | {"ma": Unit(1e-3)},
    (-1e5, 1e5),
)


class Demand(NamedTuple):
    """What is asked of the pack in each control period. Positive is discharge."""

    values: Floats
    unit: Literal["w", "a"]


def read_requests(path: Path, period_s: float, max_periods: int = MAX_STEPS) -> Demand:
    """Read a table of power, or else of current, over time."""
    table = read_table(path, [[TIME], [POWER, CURRENT]])
    if np.ptp(table.values[TIME]) > max_periods * period_s:
        raise InputError(f"{path}: the profile is longer than the limit of {max_periods:,} periods")
    return requests_in(table, period_s)


def requests_in(table: Table, period_s: float) -> Demand:
    if POWER in table.values:
        return Demand(power_per_period(table, period_s), "w")
    return Demand(power_per_period(table, period_s, CURRENT), "a")


def read_power(path: Path, period_s: float) -> Floats:
    """The mean power in W of each period. Each row holds until the next; the last, for one more interval."""
    return power_per_period(read_table(path, [[TIME], [POWER]]), period_s)


def power_per_period(table: Table, period_s: float, column: Column = POWER) -> Floats:
    time_s, power_w = timeline(table, column, period_s)
    last_s = time_s[-1] - time_s[-2] if len(time_s) > 1 else period_s
    return resample(np.append(time_s, time_s[-1] + last_s), power_w, period_s, table.path)


def timeline(table: Table, column: Column, period_s: float) -> tuple[Floats, Floats]:
    """Seconds from the start, and `column`, oldest first. Refuses rows that are out of order or missing."""
    time_s, values = table.values[TIME], table.values[column]
    intervals = np.diff(time_s)
    newest_first = len(intervals) > 0 and bool((intervals < 0).all())
    if not newest_first and (back := np.flatnonzero(intervals <= 0)).size:
        row = back[0] + 1
        cause = "is the same as in" if intervals[row - 1] == 0 else "goes back from"
        raise table.error(row, f"the time {cause} the row above")
    intervals = np.abs(intervals)
    if (gap := _first_gap(intervals)) is not None:
        usual = f"{_usual(intervals):g} s"
        raise table.error(gap + 1, f"a gap of {intervals[gap]:g} s, where rows are {usual} apart; fill it in")
    if newest_first:
        time_s, values = time_s[::-1], values[::-1]
    # One row a period, give or take a logger's jitter or a time rounded in minutes.
    ticks = np.arange(len(time_s), dtype=np.float64) * period_s
    on_ticks = np.abs(time_s - time_s[0] - ticks).max() <= 0.1 * period_s
    return ticks if on_ticks else time_s - time_s[0], values


def resample(edges_s: Floats, power_w: Floats, period_s: float, source: Path) -> Floats:
    """Give each period the energy that falls in it. Each of `power_w` holds between two `edges_s`."""
    steps = max(round(edges_s[-1] / period_s), 1)
    if steps > MAX_STEPS:
        raise InputError(f"{source}: {edges_s[-1]:g} s is more than the limit of {MAX_STEPS:,} periods")
    ticks = np.arange(steps + 1) * period_s
    if len(ticks) == len(edges_s) and np.allclose(ticks, edges_s, rtol=0, atol=1e-6):
        return np.round(power_w, POWER_DECIMALS)
    energy_j = np.concatenate(([0.0], np.cumsum(power_w * np.diff(edges_s))))
    ticks[-1] = edges_s[-1]  # What is left over, less than half a period, goes into the last one.
    return np.round(np.diff(np.interp(ticks, edges_s, energy_j)) / period_s, POWER_DECIMALS)


def _usual(intervals: Floats) -> float:
    return float(np.quantile(intervals, 0.5, method="lower"))


def _first_gap(intervals: Floats) -> int | None:
    if not len(intervals):
        return None
    long = np.flatnonzero(intervals > GAP_RATIO * _usual(intervals))
    for run in np.split(long, np.flatnonzero(np.diff(long) > 1) + 1):
        gap = 0 if 0 < len(run) < RATE_CHANGE_ROWS else _first_gap(intervals[run])
        if gap is not None:
            return int(run[gap])
    return None
