"""Times as loggers print them: 0:01:30, 01:30.5, 2:15:00 PM, with or without a date."""

import re
from array import array
from contextlib import suppress
from datetime import date, timedelta

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.inputs.numbers import plain

_DAY_S = 86400
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[-./]\d{1,2}[-./]\d{1,4}),?[ T]+|(?P<days>\d{1,4}) ?(?:d|days?)?,? )?"
    r"(?P<first>\d{1,6}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?(?:[.,](?P<fraction>\d{1,12}))?"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|(?P<zone_h>[-+]\d\d):?(?P<zone_min>\d\d)?)?",
    re.IGNORECASE,
)


def is_clock(field: str) -> bool:
    return _CLOCK.fullmatch(plain(field)) is not None


class Clock:
    """Collects a column of clock times as seconds. `unit` is the header's, and settles what 01:30 means."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._values = array("d")
        self._date = ""
        self._carried_s = 0

    def add(self, field: str) -> None:
        """Take the next row's field, or raise ValueError with the cause."""
        match = _CLOCK.fullmatch(plain(field))
        if not match:
            raise ValueError("is not a clock time like the rows above")
        hours, minutes, seconds = self._parts(match)
        if match["half"]:
            hours = hours % 12 + 12 * (match["half"].upper() == "PM")
        if match["zone_h"]:
            hours -= int(match["zone_h"])
            minutes -= int(match["zone_h"][0] + (match["zone_min"] or "0"))
        if match["date"] and match["date"] != self._date:
            if self._date and not _consecutive(self._date, match["date"]):
                raise ValueError(f"is not on the day after {self._date}")
            self._carried_s += _DAY_S * bool(self._date)
            self._date = match["date"]
        time_s = int(match["days"] or 0) * _DAY_S + hours * 3600 + minutes * 60 + seconds
        if not match["date"] and self._values and self._values[-1] - self._carried_s - time_s > 0.95 * _DAY_S:
            self._carried_s += _DAY_S  # Past midnight.
        self._values.append(self._carried_s + time_s + float(f"0.{match['fraction'] or 0}"))

    def values(self) -> Floats:
        return np.array(self._values)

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


def _consecutive(earlier: str, later: str) -> bool:
    """Only the step from one day to the next matters, so any order of day and month that gives it will do."""
    numbers = [[int(part) for part in re.split("[-./]", text)] for text in (earlier, later)]
    for year, month, day in ((0, 1, 2), (2, 1, 0), (2, 0, 1)):
        with suppress(ValueError):
            before, after = (date(n[year], n[month], n[day]) for n in numbers)
            if after - before == timedelta(days=1):
                return True
    return False
