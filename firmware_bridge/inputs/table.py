"""The one reader for tables of numbers from spreadsheets, cyclers and loggers."""

import os
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain
from pathlib import Path

import numpy as np
import structlog

from firmware_bridge.arrays import Floats, Ints
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.clock import Clock, is_clock, is_dated
from firmware_bridge.inputs.columns import Column, squeeze
from firmware_bridge.inputs.numbers import Numbers, plain
from firmware_bridge.inputs.rows import Header, Row, data_rows, find_header
from firmware_bridge.inputs.text import as_text, listed, quoted, read_bytes
from firmware_bridge.inputs.workbook import is_workbook, sheet_text
from firmware_bridge.progress import progress

log = structlog.get_logger()


@dataclass(frozen=True)
class Table:
    path: Path
    lines: Sequence[int]
    """The file's line number for each row."""
    values: dict[Column, Floats]
    """The columns that the file has, each in its wanted unit."""
    headings: dict[Column, str] = field(default_factory=dict)
    local_time: bool = False
    """Whether the times are dated but name no zone."""

    def error(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.path}:{self.lines[int(row)]}: {cause}")

    def rows(self, kept: Ints) -> "Table":
        """With only the `kept` rows, in their order."""
        values = {column: each[kept] for column, each in self.values.items()}
        return replace(self, lines=np.asarray(self.lines)[kept].tolist(), values=values)

    @property
    def clock_hint(self) -> str:
        """To add to a complaint about the time."""
        return "; if daylight saving began or ended here, export the times in UTC" * self.local_time


class _Words:
    """Collects a column of words."""

    def __init__(self, meaning: Callable[[str], float]) -> None:
        self._meaning = lru_cache(maxsize=256)(meaning)
        self.values = array("d")

    def add(self, text: str) -> None:
        self.values.append(self._meaning(text))


def read_table(path: Path, required: Sequence[Sequence[Column]], optional: Sequence[Column] = ()) -> Table:
    """Read one column of each `required` group, and any `optional` ones. Others are passed over.

    The file is text or a workbook; `book.xlsx#Sheet2` names a sheet.
    """
    path, text = open_table(path, required)
    header = find_header(path, text, required, optional)
    return read_rows(path, header, data_rows(path, text, header), text.count("\n"))


def read_rows(path: Path, header: Header, rows: Iterator[Row], last_line: int) -> Table:
    """Read the columns that `header` has placed."""
    units, first = _units_and_first_row(path, header, rows)
    rows = _with_dates(header, chain([first], rows), first[1])
    collectors = {
        column: _collector(column, units[column], first[1][at]) for column, at in header.places.items()
    }
    lines = _collect(path, header, rows, collectors, last_line)
    local_time = any(isinstance(collector, Clock) and collector.local for collector in collectors.values())
    headings = {column: header.fields[place] for column, place in header.places.items()}
    table = Table(path, lines, {}, headings, local_time)
    numbers = {column: c for column, c in collectors.items() if isinstance(c, Numbers)}
    mark = _decimal_mark(table, numbers, units, header.delimiter)
    for column, collector in collectors.items():
        if isinstance(collector, Clock):
            table.values[column] = _seconds(table, column, collector)
        elif isinstance(collector, _Words):
            table.values[column] = np.array(collector.values)
        elif np.isfinite(written := collector.values(mark)).any():
            try:
                unit = _unit(table, header, column, units[column], collector, written)
                table.values[column] = _convert(table, column, written, unit)
            except InputError as error:
                if not column.lenient:
                    raise
                if column.header:
                    log.warning(f"passing over the {column.name} column", cause=str(error))
    return table


def filled_in(values: Floats) -> Floats:
    """A lenient column, with a straight line across the rows that had no number."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])


def open_table(path: Path, required: Sequence[Sequence[Column]]) -> tuple[Path, str]:
    """The text of a file, or of the workbook's sheet that has the `required` columns, and what to call it."""
    book, mark, sheet = str(path).rpartition("#")
    named = bool(mark) and book.lower().endswith((".xlsx", ".xlsm")) and not os.path.lexists(path)
    path = Path(book) if named else path
    data = read_bytes(path)
    if not is_workbook(data):
        return path, as_text(data, path)
    return sheet_text(
        path, data, sheet if named else None, lambda at, text: find_header(at, text, required, ())
    )


def _with_dates(header: Header, rows: Iterator[Row], first: list[str]) -> Iterator[Row]:
    """Meters give the day in a column of its own, just before the time of day."""
    at = next((place for column, place in header.places.items() if column.clock), 0)
    day, time = (first[at - 1], first[at]) if at else ("", "")
    if ":" in day or not is_dated(day) or is_dated(time) or not is_dated(f"{day} {time}"):
        return rows
    if re.search("test|step|total|elapsed|run|prog", header.fields[at].lower()):
        return rows
    return (
        (line, [*row[:at], f"{plain(row[at - 1])} {plain(row[at])}", *row[at + 1 :]]) for line, row in rows
    )


def _units_and_first_row(path: Path, header: Header, rows: Iterator[Row]) -> tuple[dict[Column, str], Row]:
    """Cyclers put the units on a line of their own, under the names."""
    units = header.units
    strict = [column for column in units if not column.lenient]
    for line, fields in rows:
        below = {column: squeeze(fields[place]) for column, place in header.places.items()}
        no_numbers = not any(re.search(r"\d", below[column]) for column in strict)
        dashes = not any(below[column] for column in strict) and not re.search(r"\d", "".join(fields))
        if not dashes and not (no_numbers and any(below[column] in column.units for column in strict)):
            return units, (line, fields)
        units = {column: units[column] or below[column] for column in units}
    raise InputError(f"{path}:{header.line}: there are no rows under the header")


def _collector(column: Column, unit: str, first_field: str) -> Clock | Numbers | _Words:
    if column.words:
        return _Words(column.words)
    return Clock(unit) if column.clock and is_clock(first_field) else Numbers()


def _collect(
    path: Path,
    header: Header,
    rows: Iterator[Row],
    collectors: dict[Column, Clock | Numbers | _Words],
    last_line: int,
) -> Sequence[int]:
    lines = array("q")
    readers = [(column, header.places[column], _adder(column, c)) for column, c in collectors.items()]
    with progress(f"Reading {path.name}", last_line) as reached:
        for line, fields in rows:
            lines.append(line)
            reached(line)
            for column, place, add in readers:
                text = fields[place]
                try:
                    add(re.sub(column.label, "", plain(text)) if column.label else text)
                except ValueError as error:
                    cause = f"{quoted(text.strip())} {error}" if plain(text) else "is missing"
                    raise InputError(f"{path}:{line}: {column.name} {cause}") from error
    return lines


def _adder(column: Column, collector: Clock | Numbers | _Words) -> Callable[[str], None]:
    if isinstance(collector, Numbers) and (column.lenient or column.sparse):
        return collector.add_or_skip if column.lenient else collector.add_if_any
    return collector.add


def _seconds(table: Table, column: Column, clock: Clock) -> Floats:
    try:
        seconds = clock.values()
    except ValueError as error:
        raise table.error(0, f"the {column.name} column {error}") from error
    for row in clock.changes:
        log.info("took out the hour of daylight saving", file=str(table.path), line=table.lines[row])
    return seconds


def _decimal_mark(
    table: Table, numbers: dict[Column, Numbers], units: dict[Column, str], delimiter: str
) -> str:
    certain: dict[str, int] = {}
    for column, collector in sorted(numbers.items(), key=lambda item: item[0].lenient):
        if not (column.lenient and certain):
            certain |= collector.marks
    numbers = {column: collector for column, collector in numbers.items() if not column.lenient}
    doubts = [(c, mark, rows[0]) for c, n in numbers.items() for mark, rows in n.doubtful.items() if rows]
    if len(certain) == 2:
        # Each number is clear by itself unless its mark could group thousands.
        if not doubts:
            return "."
        raise table.error(
            max(certain.values()), "the file has both decimal points and decimal commas; use one"
        )
    if certain or not doubts:
        return next(iter(certain), "," if delimiter == ";" else ".")
    for column, _, _ in doubts:
        if unit := column.units.get(units[column]):
            low, high = ((bound - unit.offset) / unit.scale for bound in column.bounds)
            readings = {mark: numbers[column].values(mark) for mark in ".,"}
            possible = [
                mark
                for mark, values in readings.items()
                if low <= np.nanmin(values) <= np.nanmax(values) <= high
                and not (column.clock and _turns(values))
            ]
            if len(possible) == 1:
                return possible[0]
    column, mark, row = doubts[0]
    if len({mark for _, mark, _ in doubts}) == 1 and (mark == ",") == (delimiter == ";"):
        return mark
    raise table.error(
        row,
        f"'{mark}' in {column.name} may be a decimal mark or may group thousands; "
        "save the numbers ungrouped, with more or fewer than three decimals",
    )


def _turns(times: Floats) -> bool:
    return bool(np.diff(times).min(initial=0) < 0 < np.diff(times).max(initial=0))


def _unit(
    table: Table, header: Header, column: Column, stated: str, numbers: Numbers, written: Floats
) -> str:
    """The column's unit. Rows that each name their own, as in 900 W and 1.3 kW, are brought to it."""
    heading = f"{table.path}:{header.line}: {listed([header.fields[header.places[column]]])}"
    if stated and stated not in column.units:
        raise InputError(f"{heading} is in a unit that is not known; write it like '{column.header}'")
    for text, (row, *_) in numbers.units.items():
        if text and squeeze(text) not in column.units:
            raise table.error(
                row, f"{column.name} has {quoted(text)} behind its number, which is not its unit"
            )
    behind = [(squeeze(text), np.array(rows)) for text, rows in numbers.units.items() if text]
    unit = stated or (behind[0][0] if behind else column.infer_unit(written[np.isfinite(written)]))
    if unit is None:
        raise InputError(f"{heading} does not say its unit; write it like '{column.header}'")
    bare = np.nan_to_num(written) != 0
    for _, rows in behind:
        bare[rows] = False
    for text, rows in behind:
        own, common = column.units[text], column.units[unit]
        if bare.any() and (own != common or not stated):
            cause = f"{column.name} is in another unit here than above; use one throughout"
            raise table.error(max(rows[0], bare.argmax()), cause)
        if own != common:
            written[rows] = np.round(
                (written[rows] * own.scale + own.offset - common.offset) / common.scale, 9
            )
    if column.units[unit].scale == 0.01 and not behind and 0 < np.nanmax(written) <= 1:
        raise InputError(f"{heading} says percent, but no value is above 1; correct the header or the values")
    return unit


def _convert(table: Table, column: Column, written: Floats, unit: str) -> Floats:
    scale, offset = column.units[unit]
    with np.errstate(over="ignore"):
        values = written * scale + offset
    low, high = column.bounds
    outside = np.flatnonzero((values < low) | (values > high))
    if column.lenient and len(outside) < np.isfinite(values).sum():
        values[outside] = np.nan  # An open probe reads at the end of its scale.
    elif outside.size:
        row = outside[0]
        possible = f"{(low - offset) / scale:g} to {(high - offset) / scale:g}"
        raise table.error(row, f"{column.name} {written[row]:g} is outside {possible}; check it and its unit")
    # Rounding takes off the conversion's last bit, so that 3300.1 mV is the same number as 3.3001 V.
    return values if (scale, offset) == (1, 0) else np.round(values, 13)
