"""An Excel workbook's sheets, as the tab-separated text that the table reader takes."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import structlog

from firmware_bridge.errors import InputError
from firmware_bridge.extras import require_extra
from firmware_bridge.inputs.rows import MAX_TITLE_LINES, Header
from firmware_bridge.inputs.text import MAX_MEGABYTES, quoted
from firmware_bridge.progress import progress

log = structlog.get_logger()

MAX_ROWS = 1 << 20
MAX_COLUMNS = 1000
FULL_ROWS = 50_000
"""Cyclers go on in a new sheet when one has about 65,000 rows, or more."""
_EPOCH = dt.datetime(1899, 12, 31)


def is_workbook(data: bytes | bytearray) -> bool:
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def sheet_text(
    path: Path, data: bytes | bytearray, name: str | None, header_of: Callable[[Path, str], Header]
) -> tuple[Path, str]:
    """The sheet called `name`, or else the one with a table that `header_of` accepts. Lines are its rows.

    The path that comes back names the sheet, as `book.xlsx#Sheet1`.
    """
    require_extra("xlsx", f"{path}: a workbook")
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_MEGABYTES << 20:
                raise InputError(
                    f"{path}: unpacked, it is over the limit of {MAX_MEGABYTES} MB; save it as CSV"
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not matter here.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            return _chosen(path, _tables(path, _sheets(path, book, name), header_of))
    except InputError:
        raise
    except Exception as error:  # A damaged file fails anywhere in the ZIP and XML readers.
        raise InputError(f"{path}: the workbook is damaged ({quoted(str(error), 80)})") from error


def _sheets(path: Path, book: Any, name: str | None) -> list[Any]:
    if name is None:
        return [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if named := [sheet for sheet in book.worksheets if sheet.title.lower() == name.lower()]:
        return named
    raise InputError(f"{path}: there is no sheet {quoted(name)}, only {_listed(book.sheetnames)}")


def _tables(path: Path, sheets: list[Any], header_of: Callable[[Path, str], Header]) -> dict[str, list[str]]:
    """The lines of each sheet that has such a table. One that goes on from a full sheet joins it."""
    tables: dict[str, list[str]] = {}
    refusals, last_fields = [], None
    for sheet in sheets:
        total = sheet.max_row
        sheet.reset_dimensions()  # Some programs state them wrongly.
        lines = _lines(path, sheet.iter_rows())
        head = list(islice(lines, MAX_TITLE_LINES + 2))
        try:
            header = header_of(Path(f"{path}#{sheet.title}"), "\n".join(head))
        except InputError as error:
            refusals.append((sum(map(bool, head)), error))
            continue
        last = next(reversed(tables.values()), [])
        goes_on = header.fields == last_fields and len(last) >= FULL_ROWS
        table, last_fields = last if goes_on else tables.setdefault(sheet.title, []), header.fields
        with progress(f"Reading {path.name}, {sheet.title}", total) as reached:
            for number, line in enumerate(chain(head[(header.line - 1) * goes_on :], lines)):
                table.append(line)
                reached(number)
    if not tables:
        empty = InputError(f"{path}: the workbook has no sheet of cells")
        raise max(refusals, key=lambda refusal: refusal[0], default=(0, empty))[1]
    return tables


def _chosen(path: Path, tables: dict[str, list[str]]) -> tuple[Path, str]:
    title, *others = sorted(tables, key=lambda title: -len(tables[title]))
    if others:
        # A cycler's summary of each step has the columns of its records, and far fewer rows.
        if len(tables[title]) < 10 * len(tables[others[0]]):
            example = quoted(f"{path.name}#{title}", 80)
            raise InputError(f"{path}: sheets {_listed(tables)} could each be meant; name one, as {example}")
        log.info("taking the longest sheet that has these columns", file=str(path), sheet=title)
    return Path(f"{path}#{title}"), "\n".join(tables[title])


def _listed(titles: Iterable[str]) -> str:
    return ", ".join(map(quoted, islice(titles, 10)))


def _lines(path: Path, rows: Iterator[tuple[Any, ...]]) -> Iterator[str]:
    size = 0
    for number, row in enumerate(rows):
        line = "\t".join(map(_text, row[:MAX_COLUMNS])).rstrip("\t")
        size += len(line)
        if number > MAX_ROWS or size > MAX_MEGABYTES << 20:
            raise InputError(f"{path}: a sheet is over the limit of {MAX_ROWS:,} rows or {MAX_MEGABYTES} MB")
        yield line


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        # The exponent keeps 1.234 from being taken for a thousand and more.
        if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
            return f"{100 * value:.14e}%"
        return f"{value:.16e}" if isinstance(value, float) else str(value)
    if isinstance(value, dt.datetime) and value.year <= 1900:  # A duration of a day or more.
        value -= _EPOCH
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return " ".join(str(value).replace('"', "").split())
