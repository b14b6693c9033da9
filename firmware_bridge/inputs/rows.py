"""Finding a table in a text: its delimiter, its header and its data rows."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise, takewhile
from pathlib import Path
from typing import NamedTuple

import structlog

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.clock import is_dated
from firmware_bridge.inputs.columns import Column, Heading, recognise, squeeze
from firmware_bridge.inputs.numbers import plain
from firmware_bridge.inputs.text import MAX_NAME_CHARS, listed

log = structlog.get_logger()

MAX_TITLE_LINES = 500
_MAX_HEAD_CHARS = 100_000
"""Bounds the search for a header, and stays under the csv module's limit for one field."""
_NAME = re.compile(rf"(?=.*[A-Za-z]).{{1,{MAX_NAME_CHARS}}}", re.DOTALL)
_DESCRIBED = re.compile(r"\w+:([^:]+):([^:]*):\d:[01]:[01]")
"""A VESC logger's heading: key, name, unit, decimals and two flags."""
_DELIMITERS = ("\t", ";", ",", "|", "  ", " ")
_PHRASES = "phrases"
"""In place of a delimiter: in `Test Time, secs Target Speed, mph`, a unit ends each name."""
_SUMMARY = re.compile("(grand)?totals?|sum|mean|average|min(imum)?|max(imum)?|count")

Row = tuple[int, list[str]]
"""A line number, from 1, and the fields on that line."""


class MissingColumnError(InputError):
    """No line of the file names every required column."""


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    fields: list[str]
    places: dict[Column, int]
    units: dict[Column, str]
    above: Sequence[str] = ()
    """The line above, if it has a name over each column: as a rule, that of a device."""
    indent: int = 0
    """In a table of records between rows for each cycle and step, the empty fields that begin a record."""

    def taking(self, chosen: dict[Column, tuple[int, str]], optional: Sequence[Column]) -> "Header":
        """With each of `chosen` at its place and in its unit, and `optional` ones sought among the rest."""
        taken = {place for place, _ in chosen.values()}
        names = [(at, name) for at, name in _names([self.fields]) if at not in taken]
        found = _find(names, [[column] for column in optional])
        chosen = chosen | {
            column: (place, heading.unit) for column, ((heading, place, _), *_) in found.items()
        }
        places = {column: place for column, (place, _) in chosen.items()}
        return replace(self, places=places, units={column: unit for column, (_, unit) in chosen.items()})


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
        if best and not best.missing and _gives_units(line, best):
            continue
        readings = (
            _read_as_header(number, [line], delimiter, required, optional)
            for delimiter in (*_DELIMITERS, _PHRASES)
        )
        words_below = len(lines[number].split()) if number < len(lines) else 0
        reading = max(readings, key=lambda reading: (reading.merit, reading.fits(words_below)))
        if not reading.missing or len(reading.missing) < (len(best.missing) if best else len(required)):
            best = reading
    best = _over_dates(lines, best, required, optional) or best
    if best and best.missing:
        best = _stacked(lines, best.line, required, optional) or best
    if best is None:
        example = ",".join(group[0].header for group in required)
        raise MissingColumnError(f"{path}:1: no line names the columns; start with a header like '{example}'")
    where = f"{path}:{best.line}"
    if best.missing:
        raise MissingColumnError(f"{where}: {lacking(best.fields, best.missing[0])}")
    for column, found in best.found.items():
        rivals = [match.name for match in found if match.heading.rank == found[0].heading.rank]
        if len(rivals) > 1 and not column.lenient and not column.several:
            raise InputError(f"{where}: {listed(rivals)} could each be the {column.name} column; keep one")
    chosen = {column: (found[0].place, found[0].heading.unit) for column, found in best.found.items()}
    header = _in_its_setting(Header(best.line, best.delimiter, best.fields, {}, {}), lines)
    return header.taking(chosen, [column for column in optional if header.indent and column not in chosen])


def lacking(names: Sequence[str], group: Sequence[Column]) -> str:
    """The complaint that none of `names` is a column of `group`."""
    wanted = " or ".join(dict.fromkeys(column.name for column in group))
    return f"the header has no {wanted} column, only {listed(names)}; name it like '{group[0].header}'"


def _in_its_setting(header: Header, lines: list[str]) -> Header:
    """Add what the line above the header says of the table."""
    above = _near(lines[: header.line - 1][::-1], header.delimiter)
    below, indent = _near(lines[header.line :], header.delimiter), _indent(header.fields)
    if len(_names([above])) >= 3 and _indent(above) < indent > _indent(below):
        # `data_rows` fills the records' empty fields from the step's row.
        fields = ["Step Index", "Step Type"][:indent] + header.fields[min(indent, 2) :]
        return replace(header, fields=fields, indent=indent)
    named = [at for at, _ in _names([header.fields]) if at > indent]
    if len(named) > 1 and set(named) <= {at for at, _ in _names([above])} and not _is_comment(above):
        return replace(header, above=above)
    return header


def _near(lines: Sequence[str], delimiter: str) -> list[str]:
    """The fields of the first line that has any."""
    rows = (_fields(line, delimiter) for line in lines)
    return next((fields for fields in rows if any(map(plain, fields))), [""])


def _indent(fields: Sequence[str]) -> int:
    return len(list(takewhile(lambda field: not plain(field), fields)))


class _Match(NamedTuple):
    heading: Heading
    place: int
    name: str


@dataclass(frozen=True)
class _Reading:
    """A line or a few, taken as a header with one delimiter."""

    line: int
    delimiter: str
    fields: list[str]
    found: dict[Column, list[_Match]]
    """The fields that name each column, best first."""
    missing: list[Sequence[Column]]

    @property
    def merit(self) -> tuple[int, ...]:
        units = [
            ({match.heading.unit for match in (found if column.several else found[:1])}, column)
            for column, found in self.found.items()
            if not column.lenient
        ]
        known = sum(not named.isdisjoint(("", *column.units)) for named, column in units)
        stated = sum(not named.isdisjoint(column.units) for named, column in units)
        return -len(self.missing), len(units), known, stated

    def fits(self, words_below: int) -> bool:
        """A space may part two names or two words of one. The next line tells how many names there are."""
        return len(self.fields) == words_below if self.delimiter == " " else len(self.fields) > 1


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
        rows = [_fields(line.lstrip("#"), delimiter) for line in lines]
    names = _names(rows)
    found = _find(names, [*required, *([column] for column in optional)])
    fields = max(rows, key=len).copy()
    for place, name in (*names, *((match.place, match.name) for match, *_ in found.values())):
        fields[place] = name
    return _Reading(number, delimiter, fields, found, [g for g in required if found.keys().isdisjoint(g)])


def _names(rows: Sequence[Sequence[str]]) -> list[tuple[int, str]]:
    """The fields that may be names, with their places."""
    names = [(at, field) for row in rows for at, field in enumerate(row) if _NAME.fullmatch(plain(field))]
    return [(at, _DESCRIBED.sub(r"\1 (\2)", name) if ":" in name else name) for at, name in names]


def _find(names: list[tuple[int, str]], groups: Sequence[Sequence[Column]]) -> dict[Column, list[_Match]]:
    found: dict[Column, list[_Match]] = {}
    for group in groups:
        matches = sorted(
            (_is_doubtful(name, heading, column, group), order, heading, name, at)
            for order, column in enumerate(group)
            for at, name in names
            if (heading := recognise(name, column))
        )
        if matches:
            doubtful, order, _, _, place = matches[0]
            found[group[order]] = [_Match(m[2], m[4], m[3]) for m in matches if m[:2] == (doubtful, order)]
            names = [(at, name) for at, name in names if at != place]
    return found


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


def _over_dates(
    lines: list[str], best: _Reading | None, required: Sequence[Sequence[Column]], optional: Sequence[Column]
) -> _Reading | None:
    """The header over a column of dates, which is then the time whatever it is called, if anything."""
    time, complete = required[0][0], best is not None and not best.missing
    if best is None or not time.clock or (complete and _starts_data("".join(lines[best.line :][:1]), best)):
        return None
    for delimiter in _DELIMITERS[:4]:
        rows = [(n, _fields(line, delimiter)) for n, line in enumerate(lines, 1) if delimiter in line]
        rows = [(number, fields) for number, fields in rows if any(map(plain, fields))]
        dated = ([at for at, field in enumerate(fields) if is_dated(field)] for _, fields in rows[1:])
        pairs = enumerate(pairwise(dated), 1)
        first, place = next(((at, this[0]) for at, (this, then) in pairs if this and this == then), (0, 0))
        if not first:
            continue
        units = [field for at, field in enumerate(rows[first - 1][1]) if at != place]
        units_row = first > 1 and all(len(squeeze(field)) <= 4 for field in units)
        for number, fields in rows[first - 1 - units_row : first]:
            fields = [*fields[:place], "Time", *fields[place + 1 :]]
            line = delimiter.join('"{}"'.format(field.replace('"', '""')) for field in fields)
            reading = _read_as_header(number, [line], delimiter, required, optional)
            if not reading.missing:
                named_higher_up = complete and (number <= best.line or _first_place(best) != place)
                return None if named_higher_up else reading
    return None


def _first_place(header: _Reading) -> int:
    return next(iter(header.found.values()))[0].place


def _gives_units(line: str, header: _Reading) -> bool:
    """`s,mV,mA` could be a header itself, but not under one."""
    fields = _fields(line, header.delimiter) + [""] * len(header.fields)
    return all(c.lenient or squeeze(fields[found[0].place]) in c.units for c, found in header.found.items())


def _starts_data(line: str, header: _Reading) -> bool:
    fields, place = _fields(line, header.delimiter), _first_place(header)
    return place < len(fields) and re.match(r"[-+(.,]*\d", plain(fields[place])) is not None


def data_rows(path: Path, text: str, header: Header) -> Iterator[Row]:
    """The rows under the header, less blank ones, comments, repeated headers and a footer."""
    width, first = len(header.fields), min(header.places.values())
    footer: list[Row] = []
    rows = _split(islice(_lines(text), header.line, None), header.delimiter)
    number, odd_quotes = header.line, text.count('"') % 2
    step = ["0", ""]
    try:
        for fields in rows:
            breaks = "".join(fields).count("\n")
            if breaks and odd_quotes:
                raise csv.Error  # The reader would take the rest of the file for one field.
            number += 1 + breaks
            if header.indent and _indent(fields) < min(header.indent, len(fields)):
                step = [str(number), next((field for field in fields if field[:1].isalpha()), "")]
                continue
            if header.indent and any(fields):
                fields[: min(header.indent, 2)] = step[: header.indent]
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


def _fields(line: str, delimiter: str) -> list[str]:
    return next(_split(iter([line]), delimiter))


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
