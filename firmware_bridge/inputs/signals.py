"""A logger's file as named signals over time.

A wide file has a column for each signal. A long one, as from Home Assistant or InfluxDB, has a row for each
reading, with the signal's name beside the value.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import structlog

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.columns import Column, recognise, squeeze
from firmware_bridge.inputs.numbers import plain, unit_behind
from firmware_bridge.inputs.quantities import CURRENT, ENERGY, POWER, SPEED, TIME
from firmware_bridge.inputs.rows import Header, MissingColumnError, Row, data_rows, find_header
from firmware_bridge.inputs.table import Table, open_table, read_rows

log = structlog.get_logger()

MAX_SIGNALS = 10_000
_QUANTITIES = (POWER, CURRENT, ENERGY, SPEED)
_UNITS = {name: unit for quantity in _QUANTITIES for name, unit in quantity.units.items()}
_VALUE = replace(POWER, names=("value|state",), units=_UNITS)
_LIKELY = replace(
    _VALUE,
    names=(*(name for q in _QUANTITIES for name in q.names), ".*(power|current|energy).*?", *_VALUE.names),
    several=True,
)
_ANY = replace(_LIKELY, names=(".+?",))
_NAMES_A_SIGNAL = ("entityid", "field", "series", "metric", "name", "sensor", "signal", "topic", "pid")
_NAMES_NOTHING = ("", "result", "table", "start", "stop", "lastchanged", "lastupdated", "lastreported")
_UNIT_COLUMNS = ("unit", "units", "unitofmeasurement")


class Label(NamedTuple):
    """What a file says of one signal."""

    place: int
    name: str
    unit: str = ""
    """Squeezed, and from somewhere other than the name: a row of units, or behind the numbers."""
    device: str = ""

    def __str__(self) -> str:
        return f"{self.device}: {self.name}" if self.device else self.name


Chosen = dict[Column, tuple[Label, str]]
"""The signal to read as each column, and its unit."""


@dataclass(frozen=True)
class Signals:
    """A wide file."""

    path: Path
    text: str
    header: Header

    is_long = False

    @property
    def on_change(self) -> bool:
        """Whether a row is written only when a value changes, so that a gap is no loss."""
        return False

    @property
    def omits_units(self) -> bool:
        """Whether the format has no place for a unit."""
        return self.is_long or "_time" in self.header.fields

    @cached_property
    def labels(self) -> list[Label]:
        header = self.header
        first = [fields for _, fields in islice(self._rows(), 20)]
        has_units = bool(first) and not re.search(r"\d", first[0][header.places[TIME]])
        labels = []
        for at, name in enumerate(map(plain, header.fields)):
            units = [row[at] for row in first[:has_units]] + [unit_behind(row[at]) for row in first]
            unit = next(filter(None, map(squeeze, units)), "")
            if name and at != header.places[TIME] and at >= header.indent:
                labels.append(Label(at, name, unit, plain("".join(header.above[at : at + 1]))))
        return labels

    def read(self, chosen: Chosen, optional: Sequence[Column]) -> Table:
        """The rows in which any of `chosen` has a reading."""
        time = (self.header.places[TIME], self.header.units[TIME])
        places = {TIME: time} | {column: (label.place, unit) for column, (label, unit) in chosen.items()}
        table = self._table(places, optional)
        for column, (label, _) in chosen.items():
            if column not in table.values:
                raise InputError(f"{self.path}:{self.header.line}: {str(label)!r} has no readings")
        has_reading = np.any([np.isfinite(table.values[column]) for column in chosen], axis=0)
        if has_reading.all():
            return table
        if not self.is_long:
            line, rows = table.lines[has_reading.argmin()], int((~has_reading).sum())
            log.warning("passing over rows with no reading", file=str(self.path), line=line, rows=rows)
        return table.rows(np.flatnonzero(has_reading))

    def _table(self, places: dict[Column, tuple[int, str]], optional: Sequence[Column]) -> Table:
        header = self.header.taking(places, optional)
        return read_rows(self.path, header, data_rows(self.path, self.text, header), self.text.count("\n"))

    def _rows(self) -> Iterator[Row]:
        return data_rows(self.path, self.text, self.header)


@dataclass(frozen=True)
class _Long(Signals):
    value_at: int

    is_long = True

    @property
    def on_change(self) -> bool:
        return "entityid" in self._names

    @property
    def labels(self) -> list[Label]:
        return list(self._by_key.values())

    @cached_property
    def _names(self) -> list[str]:
        return [squeeze(field) for field in self.header.fields]

    @cached_property
    def _key_places(self) -> list[int]:
        """The columns that tell one signal from another. In InfluxDB's files, every tag does."""
        if "field" not in self._names:
            return [at for at, name in enumerate(self._names) if name in (*_NAMES_A_SIGNAL, *_UNIT_COLUMNS)]
        used = (self.header.places[TIME], self.value_at)
        places = [at for at, name in enumerate(self._names) if name not in _NAMES_NOTHING and at not in used]
        return sorted(places, key=lambda at: self._names[at] != "measurement")

    @cached_property
    def _by_key(self) -> dict[tuple[str, ...], Label]:
        heading = recognise(self.header.fields[self.value_at], _VALUE)
        labels: dict[tuple[str, ...], Label] = {}
        for line, fields in self._rows():
            if (key := self._key(fields)) not in labels:
                if len(labels) == MAX_SIGNALS:
                    raise InputError(f"{self.path}:{line}: more than {MAX_SIGNALS:,} signals; export fewer")
                # Home Assistant stores the unit as InfluxDB's measurement.
                units = [part for part in key if squeeze(part) in _UNITS or part in ("%", "V")]
                unit = next(
                    filter(None, (heading and heading.unit, *units, unit_behind(fields[self.value_at]))), ""
                )
                name = " ".join(part for part in key if part and part not in units)
                labels[key] = Label(len(labels) + 1, name, squeeze(unit))
        return labels

    def _rows(self) -> Iterator[Row]:
        """InfluxDB gives a table with other tags a new header. Its rows get the first one's order."""
        header, text = self.header, self.text
        starts = [match.start() for match in re.finditer("(?m)^,result,table,", text)][1:]
        lines_above = 0
        for start, end in pairwise([0, *starts, len(text)]):
            if start:
                header = replace(header, line=1, fields=text[start:end].partition("\n")[0].split(","))
            places = [
                header.fields.index(name) if name in header.fields else -1 for name in self.header.fields
            ]
            tags = [at for at, name in enumerate(header.fields) if name not in self.header.fields]
            for line, fields in data_rows(self.path, text[start:end], header):
                if header.fields != self.header.fields:
                    added = [fields[at] for at in tags]
                    fields = [fields[at] if at >= 0 else "" for at in places]
                    fields[self._key_places[-1]] = " ".join([fields[self._key_places[-1]], *added])
                yield lines_above + line, fields
            lines_above += text.count("\n", start, end)

    def _key(self, fields: list[str]) -> tuple[str, ...]:
        return tuple(fields[at].strip() for at in self._key_places)

    def _table(self, places: dict[Column, tuple[int, str]], optional: Sequence[Column]) -> Table:
        """Read it as a wide file with one reading in each row, and then join the rows of each time."""
        time_at, time_unit = places[TIME]
        fields = [self.header.fields[time_at], *(label.name for label in self.labels)]
        header = replace(self.header, fields=fields).taking(places | {TIME: (0, time_unit)}, optional)
        wanted = sorted(header.places.values())
        slots = {
            key: wanted.index(label.place) for key, label in self._by_key.items() if label.place in wanted
        }
        narrow = {column: wanted.index(place) for column, place in header.places.items()}
        header = replace(header, fields=[fields[place] for place in wanted], places=narrow)

        def rows() -> Iterator[Row]:
            for line, row in self._rows():
                if slot := slots.get(self._key(row)):
                    yield (
                        line,
                        [row[time_at], *(row[self.value_at] * (at == slot) for at in range(1, len(wanted)))],
                    )

        table = read_rows(self.path, header, rows(), self.text.count("\n"))
        time_s, first, row_of = np.unique(table.values[TIME], return_index=True, return_inverse=True)
        joined = table.rows(first)
        for column, values in table.values.items():
            known = np.isfinite(values)
            joined.values[column][row_of[known]] = values[known]
            if column.lenient:  # Evidence of the sign is needed at the times of the chosen signals.
                known = np.isfinite(joined.values[column])
                joined.values[column] = np.interp(time_s, time_s[known], joined.values[column][known])
        return joined


def open_signals(path: Path) -> Signals:
    try:
        path, text, header = _open(path, _LIKELY)
    except MissingColumnError as error:
        with suppress(MissingColumnError):  # Its signals may have names that only the user understands.
            return _wide_or_long(*_open(path, _ANY))
        raise error
    return _wide_or_long(path, text, header)


def _open(path: Path, signal: Column) -> tuple[Path, str, Header]:
    path, text = open_table(path, [[TIME], [signal]])
    return path, text, find_header(path, text, [[TIME], [signal]], ())


def _wide_or_long(path: Path, text: str, header: Header) -> Signals:
    values = [at for at, field in enumerate(header.fields) if recognise(field, _VALUE)]
    has_its_own = any(recognise(field, quantity) for field in header.fields for quantity in _QUANTITIES)
    if len(values) == 1 and not has_its_own and any(squeeze(f) in _NAMES_A_SIGNAL for f in header.fields):
        return _Long(path, text, header, values[0])
    return Signals(path, text, header)
