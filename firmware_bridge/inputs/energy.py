"""A meter's columns of energy, which hold either each interval's amount or a running total."""

import re
from collections.abc import Sequence

import numpy as np
import structlog

from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.inputs.columns import Column
from firmware_bridge.inputs.table import Table
from firmware_bridge.inputs.text import listed

log = structlog.get_logger()

SURE_ROWS = 6
"""Fewer amounts than this may rise from row to row by chance."""
RISES_PER_RESET = 3
FAR_ABOVE = 200.0
"""Values that are this many times their usual change are a meter's readings."""
RISES_PER_DIP = 10
"""Amounts fall about as often as they rise. A total with a bad row rises at least this much more often."""
_TOTAL = re.compile("total|cumul|lifetime|reading|register|counter|today|daily", re.IGNORECASE)
_AMOUNT = re.compile("interval|delta", re.IGNORECASE)


def are_totals(table: Table, columns: Sequence[Column]) -> bool:
    """Whether the `columns` are running totals. All of them are, or none is."""
    headings = [table.headings[column] for column in columns]
    totals = not _AMOUNT.search(" ".join(headings)) and _by_values(table, columns, listed(headings))
    kind = "a running total" if totals else "the energy of the interval that begins at each row"
    log.info(f"reading {listed(headings)} as {kind}", file=str(table.path))
    return totals


def _by_values(table: Table, columns: Sequence[Column], names: str) -> bool:
    amounts = "if each row is the energy of one interval, add 'per interval' to the heading"
    rises = resets = 0
    far_above = fell = False
    for column in columns:
        rows = np.flatnonzero(np.isfinite(table.values[column]))
        values = np.abs(table.values[column][rows])
        change = np.diff(values)
        falls = np.flatnonzero((change < 0) & ~_resets(values))
        is_far = change.any() and np.median(values) > FAR_ABOVE * np.median(np.abs(change[change != 0]))
        if falls.size and (is_far or np.sum(change > 0) >= RISES_PER_DIP * falls.size):
            cause = f"{listed([table.headings[column]])} looks like a running total, but falls here"
            raise table.error(rows[falls[0] + 1], f"{cause}; correct the row, or {amounts}")
        rises, resets = rises + int(np.sum(change > 0)), resets + int(np.sum(change < 0))
        far_above, fell = far_above or bool(is_far), fell or bool(falls.size)
    if fell or rises < max(RISES_PER_RESET * resets, 1):
        return False
    if far_above or len(table.lines) >= SURE_ROWS or _TOTAL.search(names):
        return True
    raise table.error(
        0, f"too few rows to tell if {names} is a running total; if so, add 'total' to it, and {amounts}"
    )


def _resets(values: Floats) -> Bools:
    """For each change: whether a total of several intervals starts again, as a day's does at midnight."""
    most = np.diff(values).max(initial=0)
    return np.asarray((values[1:] <= most) & (values[:-1] > 2 * most))


def risen(time_s: Floats, total_wh: Floats) -> Floats:
    """What a running total gained from each row to the next, and zero after the last."""
    known = np.isfinite(total_wh)
    values = np.abs(total_wh[known])
    change = np.diff(values, prepend=values[0])
    gained_wh = np.cumsum(np.where(change < 0, values, change))
    if not known.all():
        gained_wh = np.interp(time_s, time_s[known], gained_wh)
    return np.diff(gained_wh, append=gained_wh[-1])
