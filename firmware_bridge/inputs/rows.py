"""Finding a table in a text: its delimiter, its header and its data rows."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import structlog

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.columns import Column, Heading, recognise, squeeze
from firmware_bridge.inputs.numbers import plain
from firmware_bridge.inputs.text import quoted

log = structlog.get_logger()

MAX_TITLE_LINES = 200
_MAX_HEAD_CHARS = 100_000
"""Bounds the search for a header, and stays under the csv module's limit for one field."""
_NAME = re.compile(r"(?=.*[A-Za-z]).{1,80}", re.DOTALL)
_DELIMITERS = ("\t", ";", ",", "|", "  ", " ")
_SUMMARY = re.compile("(grand)?totals?|sum|mean|average|min(imum)?|max(imum)?|count")

Row = tuple[int, list[str]]
"""A line number, from 1, and the fields on that line."""


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    fields: list[str]
    places: dict[Column, int]
    units: dict[Column, str]


def find_header(
    path: Path, text: str, required: Sequence[Sequence[Column]], optional: Sequence[Column]
) -> Header:
    """The last line above the data that names one column of each `required` group. A title may do so too."""
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    best: _Reading | None = None
    for number, line in enumerate(islice(_lines(text[:_MAX_HEAD_CHARS]), MAX_TITLE_LINES + 1), 1):
        if best and not best.missing and _starts_data(line, best):
            break
        readings = (_read_as_header(number, line, delimiter, required, optional) for delimiter in _DELIMITERS)
        reading = max(readings, key=lambda reading: reading.merit)
        if not reading.missing or len(reading.missing) < (len(best.missing) if best else len(required)):
            best = reading
    if best is None:
        example = ",".join(group[0].header for group in required)
        raise InputError(f"{path}:1: no line names the columns; start with a header like '{example}'")
    where = f"{path}:{best.line}"
    if best.missing:
        header, group = quoted(best.delimiter.join(best.fields), 80), best.missing[0]
        names = " or ".join(column.name for column in group)
        raise InputError(
            f"{where}: the header {header} has no {names} column; name it like '{group[0].header}'"
        )
    for column, ((heading, place), *others) in best.found.items():
        if others and others[0][0].rank == heading.rank:
            both = f"{quoted(best.fields[place])} and {quoted(best.fields[others[0][1]])}"
            raise InputError(f"{where}: {both} could each be the {column.name} column; keep one")
    places = {column: found[0][1] for column, found in best.found.items()}
    units = {column: found[0][0].unit for column, found in best.found.items()}
    return Header(best.line, best.delimiter, best.fields, places, units)


@dataclass(frozen=True)
class _Reading:
    """One line, taken as a header with one delimiter."""

    line: int
    delimiter: str
    fields: list[str]
    found: dict[Column, list[tuple[Heading, int]]]
    """The fields that name each column, with their places, best first."""
    missing: list[Sequence[Column]]

    @property
    def merit(self) -> tuple[int, int, int]:
        known_units = sum(found[0][0].unit in ("", *column.units) for column, found in self.found.items())
        return -len(self.missing), len(self.found), known_units


def _read_as_header(
    number: int, line: str, delimiter: str, required: Sequence[Sequence[Column]], optional: Sequence[Column]
) -> _Reading:
    fields = next(_split(iter([line.lstrip("#")]), delimiter))
    names = [(place, field) for place, field in enumerate(fields) if _NAME.fullmatch(plain(field))]
    found = {}
    for group in (*required, *([column] for column in optional)):
        for column in group:
            if headings := [(heading, at) for at, name in names if (heading := recognise(name, column))]:
                found[column] = sorted(headings)
                break
    return _Reading(number, delimiter, fields, found, [g for g in required if found.keys().isdisjoint(g)])


def _starts_data(line: str, header: _Reading) -> bool:
    fields = next(_split(iter([line]), header.delimiter))
    _, place = next(iter(header.found.values()))[0]
    return place < len(fields) and re.match(r"[-+(.,]*\d", plain(fields[place])) is not None


def data_rows(path: Path, text: str, header: Header) -> Iterator[Row]:
    """The rows under the header, less blank ones, comments, repeated headers and a footer."""
    width, first = len(header.fields), min(header.places.values())
    footer: list[Row] = []
    rows = _split(islice(_lines(text), header.line, None), header.delimiter)
    number, odd_quotes = header.line, text.count('"') % 2
    try:
        for fields in rows:
            breaks = "".join(fields).count("\n")
            if breaks and odd_quotes:
                raise csv.Error  # The reader would take the rest of the file for one field.
            number += 1 + breaks
            if len(fields) != width or not fields[first].lstrip("-")[:1].isdigit():
                filled = [field for field in map(plain, fields) if field]
                if not filled or _is_comment(filled) or fields == header.fields:
                    continue
                if _is_footer(filled):
                    footer.append((number, fields))
                    continue
                if any(plain(field) for field in fields[width:]):
                    hint = "; with decimal commas, divide columns by semicolons" * (header.delimiter == ",")
                    raise InputError(f"{path}:{number}: {len(fields)} fields under {width} headings{hint}")
            if footer:  # Data follows, so these were rows, and the caller will say what is wrong with them.
                yield from ((at, row + [""] * width) for at, row in footer)
                footer.clear()
            yield number, fields if len(fields) >= width else fields + [""] * width
    except csv.Error as error:
        raise InputError(
            f"{path}:{number + 1}: a quotation mark is not closed, or a field is too long"
        ) from error
    if footer:
        log.warning("passing over text under the table", file=str(path), line=footer[0][0])


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer("[^\n]*\n|[^\n]+", text))


def _split(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter.startswith(" "):
        # A unit in brackets belongs to the name before it.
        gap = re.compile(rf"\s{{{len(delimiter)},}}(?![\s(\[])")
        return (gap.split(line.strip()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _is_comment(filled: list[str]) -> bool:
    if filled[0].startswith("#"):  # Unless it is a spreadsheet's #N/A, #REF! or ####.
        return len(filled) == 1 or not re.fullmatch(r"#{3,}|#[A-Z/0]+[!?]?", filled[0])
    return filled[0].startswith(("//", "```")) or all(re.fullmatch("[-=:+]{3,}", field) for field in filled)


def _is_footer(filled: list[str]) -> bool:
    if len(filled) == 1:
        return re.search(r"[^\W\d]{3}", filled[0]) is not None and not filled[0][0].isdigit()
    return _SUMMARY.fullmatch(squeeze(filled[0])) is not None
