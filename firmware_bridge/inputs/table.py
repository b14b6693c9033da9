"""The one reader for tables of numbers from spreadsheets, cyclers and loggers."""

import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.clock import Clock, is_clock
from firmware_bridge.inputs.columns import Column, squeeze
from firmware_bridge.inputs.numbers import Numbers, plain
from firmware_bridge.inputs.rows import Header, Row, data_rows, find_header
from firmware_bridge.inputs.text import quoted, read_text


@dataclass(frozen=True)
class Table:
    path: Path
    lines: Sequence[int]
    """The file's line number for each row."""
    values: dict[Column, Floats]
    """The columns that the file has, each in its wanted unit."""

    def error(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.path}:{self.lines[int(row)]}: {cause}")


def read_table(path: Path, required: Sequence[Sequence[Column]], optional: Sequence[Column] = ()) -> Table:
    """Read one column of each `required` group, and any `optional` ones. Others are passed over."""
    text = read_text(path)
    header = find_header(path, text, required, optional)
    rows = data_rows(path, text, header)
    units, first = _units_and_first_row(path, header, rows)
    collectors = {
        column: Clock(units[column]) if column.clock and is_clock(first[1][place]) else Numbers()
        for column, place in header.places.items()
    }
    table = Table(path, _collect(path, header, chain([first], rows), collectors), {})
    numbers = {column: c for column, c in collectors.items() if isinstance(c, Numbers)}
    mark = _decimal_mark(table, numbers, units, header.delimiter)
    for column, collector in collectors.items():
        if isinstance(collector, Clock):
            table.values[column] = collector.values()
        else:
            written = collector.values(mark)
            unit = _unit(table, header, column, units[column], collector, written)
            table.values[column] = _convert(table, column, written, unit)
    return table


def _units_and_first_row(path: Path, header: Header, rows: Iterator[Row]) -> tuple[dict[Column, str], Row]:
    """Cyclers put the units on a line of their own, under the names."""
    units, first = header.units, next(rows, None)
    if first:
        below = {column: squeeze(first[1][place]) for column, place in header.places.items()}
        no_numbers = not any(re.search(r"\d", text) for text in below.values())
        dashes = all(plain(first[1][place]) in ("-", "[-]", "(-)") for place in header.places.values())
        if dashes or (no_numbers and any(below[c] in c.units for c in below)):
            units, first = {column: units[column] or below[column] for column in units}, next(rows, None)
    if not first:
        raise InputError(f"{path}:{header.line}: there are no rows under the header")
    return units, first


def _collect(
    path: Path, header: Header, rows: Iterator[Row], collectors: dict[Column, Clock | Numbers]
) -> Sequence[int]:
    lines = array("q")
    readers = [(column, header.places[column], collector.add) for column, collector in collectors.items()]
    for line, fields in rows:
        lines.append(line)
        for column, place, add in readers:
            field = fields[place]
            try:
                add(re.sub(column.label, "", plain(field)) if column.label else field)
            except ValueError as error:
                cause = f"{quoted(field.strip())} {error}" if plain(field) else "is missing"
                raise InputError(f"{path}:{line}: {column.name} {cause}") from error
    return lines


def _decimal_mark(
    table: Table, numbers: dict[Column, Numbers], units: dict[Column, str], delimiter: str
) -> str:
    certain: dict[str, int] = {}
    for collector in numbers.values():
        certain |= collector.marks
    doubts = [(c, mark, rows[0]) for c, n in numbers.items() for mark, rows in n.doubtful.items() if rows]
    if len(certain) == 2:
        # Each number is clear by itself unless its mark could group thousands.
        if not doubts:
            return "."
        raise table.error(
            max(certain.values()), "the file has both decimal points and decimal commas; use one"
        )
    if certain or not doubts:
        return next(iter(certain), ".")
    for column, _, _ in doubts:
        if unit := column.units.get(units[column]):
            low, high = ((bound - unit.offset) / unit.scale for bound in column.bounds)
            readings = {mark: numbers[column].values(mark) for mark in ".,"}
            possible = [
                mark for mark, values in readings.items() if low <= values.min() <= values.max() <= high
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


def _unit(
    table: Table, header: Header, column: Column, stated: str, numbers: Numbers, written: Floats
) -> str:
    heading = f"{table.path}:{header.line}: {quoted(header.fields[header.places[column]].strip())}"
    if stated and stated not in column.units:
        raise InputError(f"{heading} is in a unit that is not known; write it like '{column.header}'")
    behind = {squeeze(text): row for text, row in numbers.units.items()}
    for text, row in behind.items():
        expected = stated or next(iter(behind))
        if text and text not in column.units:
            raise table.error(
                row, f"{column.name} has {quoted(text)} behind its number, which is not its unit"
            )
        if column.units.get(text or stated) != column.units.get(expected):
            raise table.error(row, f"{column.name} is in another unit here than above; use one throughout")
    unit = stated or next(iter(behind)) or column.infer_unit(written)
    if unit is None:
        raise InputError(f"{heading} does not say its unit; write it like '{column.header}'")
    if column.units[unit].scale == 0.01 and not any(behind) and 0 < written.max() <= 1:
        raise InputError(f"{heading} says percent, but no value is above 1; correct the header or the values")
    return unit


def _convert(table: Table, column: Column, written: Floats, unit: str) -> Floats:
    scale, offset = column.units[unit]
    with np.errstate(over="ignore"):
        values = written * scale + offset
    low, high = column.bounds
    if (outside := np.flatnonzero((values < low) | (values > high))).size:
        row = outside[0]
        possible = f"{(low - offset) / scale:g} to {(high - offset) / scale:g}"
        raise table.error(row, f"{column.name} {written[row]:g} is outside {possible}; check it and its unit")
    # Rounding takes off the conversion's last bit, so that 3300.1 mV is the same number as 3.3001 V.
    return values if (scale, offset) == (1, 0) else np.round(values, 13)
