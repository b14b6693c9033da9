"""A demand over time, brought to the control period."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.choice import choose
from firmware_bridge.inputs.columns import Column, evidence
from firmware_bridge.inputs.energy import are_totals, risen
from firmware_bridge.inputs.meaning import Role, Signal
from firmware_bridge.inputs.quantities import CURRENT, ENERGY, POWER, TIME, UNIX_TIME_S, is_whole
from firmware_bridge.inputs.sign import EVIDENCE, Positive, discharging
from firmware_bridge.inputs.signals import open_signals
from firmware_bridge.inputs.table import Table
from firmware_bridge.inputs.text import listed

log = structlog.get_logger()

MAX_STEPS = 20_000_000
DECIMALS = 6
MOST_LOST = 0.05
"""The share of the flow that may cancel within control periods before that is worth a warning."""
GAP_RATIO = 1.5
"""An interval this many times the usual one means that rows are missing..."""
RATE_CHANGE_ROWS = 5
"""...unless this many follow each other, which is a logger changing its rate."""
_SIGNED_CURRENT = evidence(CURRENT)


class Demand(NamedTuple):
    """What is asked of the pack in each control period. Positive is discharge."""

    values: Floats
    unit: Literal["w", "a"]


class Profile(NamedTuple):
    """The columns of a file that give its demand."""

    table: Table
    signals: dict[Column, Signal]
    """One, or a pair such as consumed and produced, each under its column of `table`."""
    hold: bool
    """Whether the rows may be any distance apart."""
    taken: str
    """Which columns they are, if the file has others that might have been meant."""
    options: bool
    """Whether the command has --column and --positive, so that a message may suggest them."""

    @property
    def quantity(self) -> Column:
        return next(iter(self.signals.values())).quantity


def read_profile(
    path: Path,
    quantities: Sequence[Column],
    column: str | None = None,
    hold: bool = False,
    optional: Sequence[Column] = (),
    options: bool = False,
) -> Profile:
    """Read the `column` that the user names, or else the best that holds one of `quantities`."""
    file = open_signals(path)
    chosen, taken = choose(file, quantities, column, options)
    hold |= file.on_change
    signals = {replace(signal.quantity, sparse=hold or file.is_long): signal for signal in chosen}
    places = {column: (signal.label, signal.unit) for column, signal in signals.items()}
    return Profile(file.read(places, [_SIGNED_CURRENT, *EVIDENCE, *optional]), signals, hold, taken, options)


def read_requests(path: Path, period_s: float, max_periods: int = MAX_STEPS) -> Demand:
    """Read a table of power, current or energy over time."""
    profile = read_profile(path, (POWER, CURRENT, ENERGY))
    if np.ptp(profile.table.values[TIME]) > max_periods * period_s:
        raise InputError(f"{path}: the profile is longer than the limit of {max_periods:,} periods")
    return requests_in(profile, period_s)


def read_power(path: Path, period_s: float) -> Floats:
    """The mean power in W of each period."""
    return requests_in(read_profile(path, (POWER,)), period_s).values


def requests_in(profile: Profile, period_s: float, positive: Positive | None = None) -> Demand:
    """Each row holds until the next, and the last for one more interval. Totals end at the last."""
    table, is_energy = _oldest_first(profile.table), profile.quantity is ENERGY
    totals = is_energy and are_totals(table, list(profile.signals))
    table, time_s = timeline(table, period_s, profile.hold or totals)
    intervals = np.diff(time_s)
    intervals = intervals[intervals > 0]
    last_s = period_s if not len(intervals) else _usual(intervals) if profile.hold else intervals[-1]
    edges_s = np.append(time_s, time_s[-1] + (0 if totals else last_s))
    flow = np.zeros(len(time_s))
    for column, signal in profile.signals.items():
        values = table.values[column]
        if len(profile.signals) > 1 and np.nanmax(values) <= 0:
            values = -values  # Some meters give what was exported a minus sign as well.
        if is_energy and not totals and (missing := np.flatnonzero(np.isnan(values))).size:
            raise table.error(
                missing[0], f"{listed([str(signal.label)])} is missing, and energy cannot be held"
            )
        if is_energy:
            values = _watts(table, edges_s, risen(time_s, values) if totals else values)
        flow += (signal.role.sign if len(profile.signals) > 1 or not positive else 1) * _held(values)
    flow = _discharging(profile, table, time_s, flow, positive)
    values = resample(edges_s, flow, period_s, table.path)
    warn_if_smoothed(edges_s, flow, values, period_s, table.path)
    return Demand(values, "a" if profile.quantity is CURRENT else "w")


def warn_if_smoothed(edges_s: Floats, values: Floats, means: Floats, period_s: float, source: Path) -> None:
    """A period that is longer than the load's swings asks less of the pack than the load does."""
    intervals = np.diff(edges_s)
    if not (flowed := np.abs(values) @ intervals) or period_s <= _usual(intervals[intervals > 0]):
        return
    lost = 1 - np.abs(means) @ np.diff(np.append(np.arange(len(means)) * period_s, edges_s[-1])) / flowed
    peak, left = float(np.quantile(np.abs(values), 0.99)), float(np.abs(means).max())
    if lost > MOST_LOST or left < peak / 2:
        log.warning(
            f"control.period_s = {period_s:g} is too long for this demand: averaging over it hides "
            f"{100 * lost:z.0f} % of what flows in and out, and lowers its peak from "
            f"{np.abs(values).max():,.1f} to {left:,.1f}; use a shorter period",
            file=str(source),
        )


def _watts(table: Table, edges_s: Floats, energy_wh: Floats) -> Floats:
    interval_s = np.diff(edges_s)
    if edges_s[-1] == 0 or len(interval_s) == 1:
        raise table.error(0, "energy needs at least two rows, whose times show how long an interval is")
    if (instant := np.flatnonzero((interval_s == 0) & (energy_wh != 0))).size:
        raise table.error(
            instant[0] + 1, "the time is the same as in the row above, but the energy needs time"
        )
    return np.asarray(3600 * energy_wh / np.where(interval_s > 0, interval_s, 1))


def _held(values: Floats) -> Floats:
    """Give a row with no reading the last one, or zero before the first."""
    return np.nan_to_num(values[np.maximum.accumulate(np.arange(len(values)) * np.isfinite(values))])


def _discharging(
    profile: Profile, table: Table, time_s: Floats, flow: Floats, positive: Positive | None
) -> Floats:
    signal, doubt = next(iter(profile.signals.values())), ""
    asks = re.search("load|demand|req", signal.label.name.lower())
    if signal.role.sign < 0 and len(profile.signals) == 1 and flow.min() >= 0 and flow.any():
        # Its name says that it charges, and its minus signs may say so again, or may say the opposite.
        remedy = "give --positive discharge" if profile.options else "take the minus signs out"
        name = listed([str(signal.label)])
        doubt = f"{name} is never above zero; taking it as a discharge. If minus means charge, {remedy}"
    elif asks or signal.role not in (Role.BATTERY, Role.PLAIN, Role.OTHER):
        # Its name gives its direction. The battery's voltage may rise all the same, while a charger runs.
        table = replace(table, values={})
    elif profile.taken or signal.role is Role.BATTERY:
        remedy = "give --positive charge" if profile.options else "turn the file's signs"
        doubt = f"nothing shows which way it flows; taking positive as discharge. If not, {remedy}"
    if profile.quantity is not CURRENT and _SIGNED_CURRENT in table.values:
        flow = _signed_like(flow, np.nan_to_num(table.values[_SIGNED_CURRENT]))
    return discharging(table, time_s, flow, positive, doubt)


def _signed_like(power_w: Floats, amps: Floats) -> Floats:
    """Some cyclers give only the current a sign. The power is that current's if their ratio is steady."""
    if power_w.min() < 0 or amps.min() >= 0:
        return power_w
    flowing = np.abs(amps) > 0.1 * np.abs(amps).max()
    volts = power_w[flowing] / np.abs(amps[flowing])
    return np.copysign(power_w, amps) if volts.min() > 0.4 * volts.max() and amps.max() > 0 else power_w


def _oldest_first(table: Table) -> Table:
    time_s = table.values[TIME]
    return table.rows(np.arange(len(time_s))[::-1]) if (np.diff(time_s) < 0).all() else table


def timeline(table: Table, period_s: float, hold: bool = False) -> tuple[Table, Floats]:
    """The table oldest first, and its seconds from the start. Refuses rows out of order or missing."""
    table = _oldest_first(table)
    intervals = np.diff(table.values[TIME])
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
    if table.values[TIME][0] > UNIX_TIME_S[0] and is_whole(time_s, 0.1) and (intervals > 0.5).all():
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
