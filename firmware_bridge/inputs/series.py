"""Power or current over time, brought to the control period."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.columns import Column, Unit, evidence
from firmware_bridge.inputs.sign import EVIDENCE, Positive, discharging
from firmware_bridge.inputs.table import Table, read_table

log = structlog.get_logger()

MAX_STEPS = 20_000_000
DECIMALS = 6
UNIX_TIME_S = (9e8, 5e9)
"""Times in this range count from 1970, and show their own unit."""
SERIAL_DAYS = (36_500, 55_000)
"""A spreadsheet's dates from 2000 to 2050, which it saves as days once their format is lost."""
GAP_RATIO = 1.5
"""An interval this many times the usual one means that rows are missing..."""
RATE_CHANGE_ROWS = 5
"""...unless this many follow each other, which is a logger changing its rate."""


def _seconds(values: Floats) -> str | None:
    for unit, scale in (("s", 1), ("ms", 1e3)):
        if UNIX_TIME_S[0] < values.min() / scale <= values.max() / scale < UNIX_TIME_S[1]:
            return unit
    if SERIAL_DAYS[0] < values.min() <= values.max() < SERIAL_DAYS[1] and not _whole(1e3 * values, 1e-3):
        return "d" if _whole(86400 * values, 0.05) else None
    # Steps of 10 and more are as likely to be milliseconds.
    if len(values) > 1 and not 1e-3 <= np.median(np.abs(np.diff(values))) < 10:
        return None
    log.warning("the time column names no unit; taking seconds")
    return "s"


def _whole(values: Floats, tolerance: float) -> bool:
    return bool(np.abs(values - np.round(values)).max() < tolerance)


def _amperes(values: Floats) -> str | None:
    # Hundreds are as likely to be milliamperes.
    if np.abs(values).max() >= 100:
        return None
    log.warning("the current column names no unit; taking amperes")
    return "a"


TIME = Column(
    "time",
    "Time (s)",
    (
        "(test|total|elapsed|run|prog(ram)?|cumulative)time|(test|cyc)(?=sec|min|hr)",
        "(cycle)?time|t|elapsed|zeit|(?=sec(ond)?s$)",
        "(time|zeit)(stamp|stempel)|date(and)?time|clock|(absolute|real|system|dpt|unix)time|lastchanged",
        "date|lastupdated",
    ),
    dict.fromkeys(("s", "sec", "secs", "second", "seconds"), Unit(1.0))
    | dict.fromkeys(("hhmmss", "hmmss", "hms", "mmss", "hminsms", "hhmmssms"), Unit(1.0))
    | dict.fromkeys(("ms", "msec", "milliseconds"), Unit(1e-3))
    | dict.fromkeys(("min", "mins", "minutes"), Unit(60.0))
    | dict.fromkeys(("h", "hr", "hrs", "hours", "hhmm"), Unit(3600.0))
    | dict.fromkeys(("d", "days"), Unit(86400.0)),
    (-1e11, 1e11),
    _seconds,
    clock=True,
)
POWER = Column(
    "power",
    "Power (W)",
    (
        "(pack|battery|requested|demanded)?(power(demand|request)?|demand|request|load)|leistung",
        "p(req|batt?)?|(?=watts$|kw$)",
    ),
    dict.fromkeys(("w", "watt", "watts"), Unit(1.0))
    | dict.fromkeys(("kw", "kilowatts"), Unit(1e3))
    | {"milliw": Unit(1e-3)},
    (-1e8, 1e8),
)
CURRENT = Column(
    "current",
    "Current (A)",
    (
        "(pack|battery|cell|requested|demanded|measured)?current(demand|request|measured)?|strom",
        "cur|i(req|batt?|cell)?|(?=m?amps$)",
        "(request|demand|load)(?=(in)?m?a(mps)?$)",
    ),
    dict.fromkeys(("a", "amp", "amps", "ampere", "amperes"), Unit(1.0))
    | dict.fromkeys(("ma", "mamps"), Unit(1e-3))
    | {"ua": Unit(1e-6)},
    (-1e5, 1e5),
    _amperes,
)
_SIGNED_CURRENT = evidence(CURRENT)
SIGN_COLUMNS = (_SIGNED_CURRENT, *EVIDENCE)
"""The optional columns to read for `requests_in`."""


class Demand(NamedTuple):
    """What is asked of the pack in each control period. Positive is discharge."""

    values: Floats
    unit: Literal["w", "a"]


def read_requests(path: Path, period_s: float, max_periods: int = MAX_STEPS) -> Demand:
    """Read a table of power, or else of current, over time."""
    table = read_table(path, [[TIME], [POWER, CURRENT]], SIGN_COLUMNS)
    if np.ptp(table.values[TIME]) > max_periods * period_s:
        raise InputError(f"{path}: the profile is longer than the limit of {max_periods:,} periods")
    return requests_in(table, period_s)


def read_power(path: Path, period_s: float) -> Floats:
    """The mean power in W of each period."""
    return requests_in(read_table(path, [[TIME], [POWER]], SIGN_COLUMNS), period_s).values


def requests_in(
    table: Table, period_s: float, positive: Positive | None = None, hold: bool = False
) -> Demand:
    """Each row holds until the next, and the last for one more interval. `hold` allows any spacing."""
    hold |= table.on_change
    table, time_s = timeline(table, period_s, hold)
    is_power = POWER in table.values
    column = POWER if is_power else CURRENT
    flow = table.values[column]
    if re.search("load|demand|req", table.headings[column].lower()):
        # Not measured at the battery, whose voltage may rise all the same while a charger runs.
        table = replace(table, values={})
    if is_power and _SIGNED_CURRENT in table.values:
        flow = _signed_like(flow, np.nan_to_num(table.values[_SIGNED_CURRENT]))
    flow = discharging(table, time_s, flow, positive)
    intervals = np.diff(time_s)
    intervals = intervals[intervals > 0]
    last_s = period_s if not len(intervals) else _usual(intervals) if hold else intervals[-1]
    values = resample(np.append(time_s, time_s[-1] + last_s), flow, period_s, table.path)
    return Demand(values, "w" if is_power else "a")


def _signed_like(power_w: Floats, amps: Floats) -> Floats:
    """Some cyclers give only the current a sign. The power is that current's if their ratio is steady."""
    if power_w.min() < 0 or amps.min() >= 0:
        return power_w
    flowing = np.abs(amps) > 0.1 * np.abs(amps).max()
    volts = power_w[flowing] / np.abs(amps[flowing])
    return np.copysign(power_w, amps) if volts.min() > 0.4 * volts.max() and amps.max() > 0 else power_w


def timeline(table: Table, period_s: float, hold: bool = False) -> tuple[Table, Floats]:
    """The table oldest first, and its seconds from the start. Refuses rows out of order or missing."""
    intervals = np.diff(table.values[TIME])
    if len(intervals) and (intervals < 0).all():
        intervals = -intervals[::-1]
        table = replace(table, lines=table.lines[::-1], values={c: v[::-1] for c, v in table.values.items()})
    remedy = f"give `simulate --hold` to let each row hold until the next{table.clock_hint}"
    if (back := np.flatnonzero(intervals < 0)).size:
        raise table.error(back[0] + 1, f"the time goes back from the row above{table.clock_hint}")
    if not hold and (same := np.flatnonzero(intervals == 0)).size:
        raise table.error(same[0] + 1, f"the time is the same as in the row above; remove one, or {remedy}")
    if not hold and (gap := _first_gap(intervals)) is not None:
        cause = f"a gap of {intervals[gap]:g} s, where rows are {_usual(intervals):g} s apart"
        raise table.error(gap + 1, f"{cause}; fill it in, or {remedy}")
    # One row a period, give or take a logger's jitter or a time rounded in minutes.
    time_s = table.values[TIME] - table.values[TIME][0]
    if table.values[TIME][0] > UNIX_TIME_S[0] and _whole(time_s, 0.1) and (intervals > 0.5).all():
        time_s = np.round(time_s)  # Such large numbers come with rounding errors.
    ticks = np.arange(len(time_s), dtype=np.float64) * period_s
    return table, ticks if np.abs(time_s - ticks).max() <= 0.1 * period_s else time_s


def resample(edges_s: Floats, values: Floats, period_s: float, source: Path) -> Floats:
    """The mean of `values` over each period. Each holds between two `edges_s`."""
    steps = max(round(edges_s[-1] / period_s), 1)
    if steps > MAX_STEPS:
        raise InputError(f"{source}: {edges_s[-1]:g} s is more than the limit of {MAX_STEPS:,} periods")
    ticks = np.arange(steps + 1) * period_s
    if len(ticks) == len(edges_s) and np.allclose(ticks, edges_s, rtol=0, atol=1e-6):
        return np.round(values, DECIMALS)
    integral = np.concatenate(([0.0], np.cumsum(values * np.diff(edges_s))))
    ticks[-1] = edges_s[-1]  # The last period is the mean of what is left, be that a little more or less.
    return np.round(np.diff(np.interp(ticks, edges_s, integral)) / np.diff(ticks), DECIMALS)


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
