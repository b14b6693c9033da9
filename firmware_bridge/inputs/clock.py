"""Times as loggers print them: 0:01:30, 01:30.5, 2d 03:00:5, 2:15:00 PM, with or without a date."""

import re
from array import array
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from itertools import pairwise

import numpy as np

from firmware_bridge.arrays import Floats, Ints
from firmware_bridge.inputs.numbers import plain

_DAY_S = 86400
_HOUR_S = 3600
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
_DATE = (
    r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}"
    rf"|\d{{1,2}}[-. ]+{_MONTH}[-., ]+\d{{2,4}}|{_MONTH}[. ]+\d{{1,2}},? \d{{4}}"
)
_CLOCK = re.compile(
    rf"(?:(?P<date>{_DATE}),?[ T]+|(?P<days>\d{{1,4}})(?: ?(?:d|days?),? *|,? +|[-.:](?=\d+:\d+:\d\d?\b)))?"
    r"(?P<first>\d{1,6}):(?P<second>[0-5]\d|\d(?=:))(?:: ?(?P<third>[0-5]?\d|60))?"
    r"(?:(?:[.,]|:(?=\d{3}$))(?P<fraction>\d{1,12}))?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|(?P<zone_h>[-+]\d\d):?(?P<zone_min>\d\d)?)?",
    re.IGNORECASE,
)
_MIDNIGHT = re.compile(rf"(?=.*\d{{4}})(?!\d+\.\d+$)(?:{_DATE})", re.IGNORECASE)
"""A spreadsheet prints midnight as the date alone."""


def _match(field: str) -> re.Match[str] | None:
    text = plain(field)
    return _CLOCK.fullmatch(text) or (_CLOCK.fullmatch(f"{text} 0:00") if _MIDNIGHT.fullmatch(text) else None)


def is_clock(field: str) -> bool:
    return _match(field) is not None


def is_dated(field: str) -> bool:
    match = _match(field)
    return bool(match and match["date"])


class Clock:
    """Collects a column of clock times as seconds. `unit` is the header's, and settles what 01:30 means."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._seconds = array("d")
        self._dates: dict[str, int] = {}
        self._date_numbers = array("q")
        self._carried_s = 0
        self.local = False
        """Whether the times are dated but name no zone, so that daylight saving may be in them."""
        self.changes: list[int] = []
        """After `values`: the rows at which an hour of daylight saving was taken out."""

    def add(self, field: str) -> None:
        """Take the next row's field, or raise ValueError with the cause."""
        match = _match(field)
        if not match:
            raise ValueError("is not a clock time like the rows above")
        hours, minutes, seconds = self._parts(match)
        if match["half"]:
            hours = hours % 12 + 12 * (match["half"].upper() == "PM")
        if match["zone_h"]:
            hours -= int(match["zone_h"])
            minutes -= int(match["zone_h"][0] + (match["zone_min"] or "0"))
        time_s = int(match["days"] or 0) * _DAY_S + hours * _HOUR_S + minutes * 60 + seconds
        if match["date"]:
            self._date_numbers.append(self._dates.setdefault(match["date"], len(self._dates)))
            self.local = not match["zone"]
        else:
            self._date_numbers.append(self._date_numbers[-1] if self._date_numbers else 0)
            if self._seconds and 0.95 * _DAY_S < self._seconds[-1] - self._carried_s - time_s < _DAY_S:
                self._carried_s += _DAY_S  # Past midnight.
            elif len(self._seconds) > 1 and self._seconds[-1] == self._carried_s > 0:
                self._take_back_midnight(time_s)
        self._seconds.append(self._carried_s + time_s + float(f"0.{match['fraction'] or 0}"))

    def _take_back_midnight(self, time_s: int) -> None:
        """A lone 0:00:00 was not midnight, if the next row goes on from the time before it."""
        if self._seconds[-2] < self._carried_s and time_s >= self._seconds[-2] % _DAY_S:
            self._carried_s -= _DAY_S
            self._seconds[-1] -= _DAY_S

    def values(self) -> Floats:
        """Seconds from the first date's midnight. Raises ValueError if the dates are in doubt."""
        seconds = np.array(self._seconds)
        if not self._dates:
            return seconds
        calendars = _calendars(list(self._dates))
        numbers = np.array(self._date_numbers)
        seconds += _DAY_S * np.array(_days(calendars[0]))[numbers]
        return self._without_daylight_saving(seconds, numbers, calendars) if self.local else seconds

    def _parts(self, match: re.Match[str]) -> tuple[int, int, int]:
        first, second = int(match["first"]), int(match["second"])
        if match["third"]:
            return first, second, int(match["third"])
        if match["date"] or match["half"] or self._unit in ("hhmm", "h"):
            return first, second, 0
        if match["fraction"] or self._unit in ("mmss", "s"):
            return 0, first, second
        raise ValueError(
            "may be minutes and seconds or hours and minutes; put (mm:ss) or (hh:mm) in the header"
        )

    def _without_daylight_saving(self, seconds: Floats, numbers: Ints, calendars: list[list[date]]) -> Floats:
        """Take out a jump of an hour on a night when clocks change, if that leaves a usual interval."""
        if len(seconds) < 3:
            return seconds
        onward = 1 if np.median(np.diff(seconds)) >= 0 else -1
        intervals = onward * np.diff(seconds)
        longest = 1.5 * np.median(intervals)
        forward = (intervals > max(longest, _HOUR_S)) & (intervals <= longest + _HOUR_S)
        back = (intervals <= 0) & (intervals > -_HOUR_S) & (intervals <= longest - _HOUR_S)
        for at in np.flatnonzero(forward | back).tolist():
            later = at + (onward > 0)
            night = self._seconds[later] <= 4 * _HOUR_S + longest
            if night and any(_clocks_change(days[numbers[later]], forward[at]) for days in calendars):
                seconds[at + 1 :] += onward * (-_HOUR_S if forward[at] else _HOUR_S)
                self.changes.append(at + 1)
        return seconds


def _clocks_change(day: date, forward: bool) -> bool:
    """Whether they do so on `day` in Europe, North America, Australia or New Zealand."""
    spring = {3: (*range(8, 15), *range(25, 32)), 9: range(24, 31), 10: range(1, 8)}
    autumn = {4: range(1, 8), 10: range(25, 32), 11: range(1, 8)}
    return day.isoweekday() == 7 and day.day in (spring if forward else autumn).get(day.month, ())


def _days(calendar: Sequence[date]) -> list[int]:
    return [(day - calendar[0]).days for day in calendar]


def _calendars(texts: Sequence[str]) -> list[list[date]]:
    """The dates, in each order of day and month that they allow. All are the same days apart."""
    possible = []
    for order in ("ymd", "dmy", "mdy"):
        with suppress(ValueError):
            possible.append([_date(text, order) for text in texts])
    if not possible:
        raise ValueError("has dates that are not in the calendar, or not all written one way")
    daily = [days for days in possible if all(abs((b - a).days) <= 1 for a, b in pairwise(days))]
    calendars = daily or possible
    if any(_days(days) != _days(calendars[0]) for days in calendars):
        raise ValueError("may have the day or the month first; write the dates like 2025-12-31")
    return calendars


def _date(text: str, order: str) -> date:
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    # A year before the month is written in full, except between hyphens; with dots, the day is never second.
    if order == "ymd" and len(year) < 4 and not re.fullmatch(r"[\d-]+", text):
        raise ValueError
    if order == "mdy" and re.fullmatch(r"[\d.]+", text):
        raise ValueError
    number = int(month) if month.isdecimal() else _MONTHS.index(month[:3]) + 1
    return date(int(year) + 2000 * (len(year) <= 2), number, int(day))
