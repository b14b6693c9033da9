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
_MAX_HEADER_CHARS = 50_000
_MAX_NAME_CHARS = 80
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
    """The first line that names one column of each `required` group."""
    lines = list(islice(_lines(text), MAX_TITLE_LINES + 1))
    nearest: tuple[int, int, Sequence[Column]] = (0, 0, required[0])
    for number, line in enumerate(lines, 1):
        if len(line) > _MAX_HEADER_CHARS or not re.search("[A-Za-z]", plain(line)):
            continue
        for delimiter in _DELIMITERS:
            if delimiter.isspace() and delimiter != "\t" and not _only_spaces_divide(lines[number:]):
                continue
            fields = next(_split(iter([line.lstrip("#")]), delimiter))
            found = [next((c for c in group if _candidates(fields, c)), None) for group in required]
            columns = [column for column in found if column]
            if all(found) and not (line.startswith("#") and _names(lines[number:], delimiter, columns)):
                columns += [column for column in optional if _candidates(fields, column)]
                chosen = {c: _choose(f"{path}:{number}", fields, c) for c in columns}
                places = {column: place for column, (place, _) in chosen.items()}
                return Header(number, delimiter, fields, places, {c: u for c, (_, u) in chosen.items()})
            if not all(found) and len(columns) > nearest[0]:
                nearest = (len(columns), number, required[found.index(None)])
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    if nearest[0]:
        _, number, group = nearest
        raise InputError(
            f"{path}:{number}: the header {quoted(lines[number - 1].strip(), 80)} has no "
            f"{' or '.join(c.name for c in group)} column; name it like '{group[0].header}'"
        )
    example = ",".join(group[0].header for group in required)
    raise InputError(f"{path}:1: no line names the columns; start with a header like '{example}'")


def data_rows(path: Path, text: str, header: Header) -> Iterator[Row]:
    """The rows under the header, less blank ones, comments, repeated headers and a footer."""
    width, first = len(header.fields), min(header.places.values())
    footer: list[Row] = []
    rows = _split(islice(_lines(text), header.line, None), header.delimiter)
    number = header.line
    try:
        for fields in rows:
            number += 1 + sum(field.count("\n") for field in fields)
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


def _only_spaces_divide(following: list[str]) -> bool:
    """Keeps a title such as 'Time and power' from being taken for a header."""
    line = next((line for line in following if line.strip()), "")
    return len(line.split()) > 1 and not re.search(r"[;|]|, |[A-Za-z]{4}", line)


def _names(following: list[str], delimiter: str, columns: list[Column]) -> bool:
    """Whether a later line is a header too, in which case a commented one was only a comment."""
    rows = (next(_split(iter([line[:_MAX_HEADER_CHARS]]), delimiter)) for line in following[:20])
    return any(all(_candidates(fields, column) for column in columns) for fields in rows)


def _candidates(fields: list[str], column: Column) -> list[tuple[Heading, int]]:
    named = ((place, f) for place, f in enumerate(fields) if len(f.strip()) <= _MAX_NAME_CHARS)
    return sorted((heading, place) for place, field in named if (heading := recognise(field, column)))


def _choose(where: str, fields: list[str], column: Column) -> tuple[int, str]:
    (best, place), *others = _candidates(fields, column)
    if others and others[0][0].rank == best.rank:
        both = f"{quoted(fields[place])} and {quoted(fields[others[0][1]])}"
        raise InputError(f"{where}: {both} could each be the {column.name} column; keep one")
    return place, best.unit


def _is_comment(filled: list[str]) -> bool:
    if filled[0].startswith("#"):  # Unless it is a spreadsheet's #N/A, #REF! or ####.
        return len(filled) == 1 or not re.fullmatch(r"#+|#[A-Z/0]+[!?]?", filled[0])
    return filled[0].startswith("//") or all(re.fullmatch("[-=:+]{3,}", field) for field in filled)


def _is_footer(filled: list[str]) -> bool:
    if len(filled) == 1:
        return re.search(r"[^\W\d]{3}", filled[0]) is not None and not filled[0][0].isdigit()
    return _SUMMARY.fullmatch(squeeze(filled[0])) is not None
