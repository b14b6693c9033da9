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

MAX_TITLE_LINES = 500
_MAX_HEAD_CHARS = 100_000
"""Bounds the search for a header, and stays under the csv module's limit for one field."""
_NAME = re.compile(r"(?=.*[A-Za-z]).{1,80}", re.DOTALL)
_DELIMITERS = ("\t", ";", ",", "|", "  ", " ")
_PHRASES = "phrases"
"""In place of a delimiter: in `Test Time, secs Target Speed, mph`, a unit ends each name."""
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
    lines = list(islice(_lines(text[:_MAX_HEAD_CHARS]), MAX_TITLE_LINES + 1))
    best: _Reading | None = None
    for number, line in enumerate(lines, 1):
        if best and not best.missing and _starts_data(line, best):
            break
        readings = (
            _read_as_header(number, [line], delimiter, required, optional)
            for delimiter in (*_DELIMITERS, _PHRASES)
        )
        words_below = len(lines[number].split()) if number < len(lines) else 0
        reading = max(readings, key=lambda reading: (reading.merit, reading.fits(words_below)))
        if not reading.missing or len(reading.missing) < (len(best.missing) if best else len(required)):
            best = reading
    if best and best.missing:
        best = _stacked(lines, best.line, required, optional) or best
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
        if others and others[0][0].rank == heading.rank and not column.lenient:
            both = f"{quoted(best.fields[place])} and {quoted(best.fields[others[0][1]])}"
            raise InputError(f"{where}: {both} could each be the {column.name} column; keep one")
    places = {column: found[0][1] for column, found in best.found.items()}
    units = {column: found[0][0].unit for column, found in best.found.items()}
    return Header(best.line, best.delimiter, best.fields, places, units)


@dataclass(frozen=True)
class _Reading:
    """A line or a few, taken as a header with one delimiter."""

    line: int
    delimiter: str
    fields: list[str]
    found: dict[Column, list[tuple[Heading, int]]]
    """The fields that name each column, with their places, best first."""
    missing: list[Sequence[Column]]

    @property
    def merit(self) -> tuple[int, ...]:
        units = [(found[0][0].unit, column) for column, found in self.found.items() if not column.lenient]
        known = sum(unit in ("", *column.units) for unit, column in units)
        stated = sum(unit in column.units for unit, column in units)
        return -len(self.missing), len(units), known, stated

    def fits(self, words_below: int) -> bool:
        """A space may part two names or two words of one. The next line tells how many names there are."""
        return self.delimiter != " " or len(self.fields) == words_below


def _read_as_header(
    number: int,
    lines: Sequence[str],
    delimiter: str,
    required: Sequence[Sequence[Column]],
    optional: Sequence[Column],
) -> _Reading:
    """Take `lines`, which end at line `number`, as one header. A field names one column at most."""
    if delimiter == _PHRASES:
        delimiter, rows = " ", [_phrases(lines[0], [column for group in required for column in group])]
    else:
        rows = [next(_split(iter([line.lstrip("#")]), delimiter)) for line in lines]
    fields = max(rows, key=len).copy()
    names = [(at, field) for row in rows for at, field in enumerate(row) if _NAME.fullmatch(plain(field))]
    found: dict[Column, list[tuple[Heading, int]]] = {}
    for group in (*required, *([column] for column in optional)):
        matches = sorted(
            (_is_doubtful(name, heading, column, group), order, heading, name, at)
            for order, column in enumerate(group)
            for at, name in names
            if (heading := recognise(name, column))
        )
        if matches:
            doubtful, order, _, name, place = matches[0]
            found[group[order]] = [
                (match[2], match[4]) for match in matches if match[:2] == (doubtful, order)
            ]
            fields[place] = name
            names = [(at, name) for at, name in names if at != place]
    return _Reading(number, delimiter, fields, found, [g for g in required if found.keys().isdisjoint(g)])


def _is_doubtful(name: str, heading: Heading, column: Column, group: Sequence[Column]) -> bool:
    """`V` is a speed or a voltage, and `Load` a power or a current, until a unit says which."""
    one_letter = len(squeeze(name)) - len(heading.unit) == 1
    return heading.unit not in column.units and (one_letter or any(heading.unit in c.units for c in group))


def _phrases(line: str, columns: Sequence[Column]) -> list[str]:
    phrases = [""]
    for word in line.lstrip("#").replace('"', " ").split():
        named = bool(phrases[-1])
        phrases[-1] = f"{phrases[-1]} {word}".lstrip()
        if word.endswith((")", "]")) or (named and any(squeeze(word) in column.units for column in columns)):
            phrases.append("")
    return [phrase for phrase in phrases if phrase]


def _stacked(
    lines: list[str], near: int, required: Sequence[Sequence[Column]], optional: Sequence[Column]
) -> _Reading | None:
    """A header of several lines round line `near`, as when one names the device and the next the signal."""
    for height, last in ((2, near + 1), (2, near), (3, near + 2), (3, near + 1), (3, near)):
        if height <= last < len(lines):
            for delimiter in _DELIMITERS[:4]:
                reading = _read_as_header(last, lines[last - height : last], delimiter, required, optional)
                if not reading.missing:
                    return reading
    return None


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
            usual = len(fields) == width and fields[first].lstrip("-")[:1].isdigit()
            if not usual or (first and fields[0][:1].isalpha() and _SUMMARY.fullmatch(squeeze(fields[0]))):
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
