"""From a file's bytes to its text, whichever editor or spreadsheet saved it."""

import codecs
import os
import re
from collections.abc import Iterable
from pathlib import Path

from firmware_bridge.errors import InputError

MAX_MEGABYTES = 256
MAX_NAME_CHARS = 200
_MOST_LISTED = 200
_CHUNK_BYTES = 1 << 20
_SAMPLE_BYTES = 4096

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a ZIP archive or a workbook that cannot be read here; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an old (.xls) or locked Excel workbook; save the sheet as CSV or .xlsx",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF": "a PDF document, not plain text",
    b"{\\rtf": "rich text; save it as plain text",
}


def read_text(path: Path, megabytes: int | None = None) -> str:
    """Return the file's text, with every line ending as a line feed."""
    return as_text(read_bytes(path, megabytes), path)


def as_text(data: bytearray, path: Path) -> str:
    for signature, kind in _NOT_TEXT.items():
        if data.startswith(signature):
            raise InputError(f"{path}: the file is {kind}")
    # Tools stack byte-order marks, and old loggers pad the end with NULs or Ctrl-Z.
    text = _decode(data, path).lstrip("\ufeff").rstrip("\0\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Digatron's exports have lines of one NUL.
    if "\0" in text and "\0" in (text := re.sub(r"(?m)^\0(?=[,;\t]*$)", "", text)):
        raise InputError(f"{path}: the file holds binary data, not text")
    return text


def quoted(text: str, width: int = 40) -> str:
    """A user's text for a message: short, in quotes, and with no control characters."""
    return repr(text if len(text) <= width else text[:width] + "…")


def listed(names: Iterable[str]) -> str:
    """Names for a message, each of them whole, so that it can be typed back."""
    shown = [quoted(name.strip(), MAX_NAME_CHARS) for name in names if name.strip()]
    if len(shown) > _MOST_LISTED:
        shown[_MOST_LISTED:] = [f"{len(shown) - _MOST_LISTED:,} more"]
    return " and ".join(filter(None, (", ".join(shown[:-1]), *shown[-1:])))


def read_bytes(path: Path, megabytes: int | None = None) -> bytearray:
    """Refuses a file of more than `megabytes`, by default `MAX_MEGABYTES`."""
    megabytes = megabytes or MAX_MEGABYTES
    limit = megabytes << 20
    data = bytearray()
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe or a device states no size, so count what comes.
            while size <= limit and (chunk := file.read(_CHUNK_BYTES)):
                data += chunk
                size = max(size, len(data))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{quoted(str(path))} is not a file name") from error
    if size > limit:
        raise InputError(f"{path}: the file is larger than the limit of {megabytes} MB")
    return data


def _decode(data: bytearray, path: Path) -> str:
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            raise InputError(
                f"{path}: byte {error.start} is not {encoding.upper()}; is it cut off?"
            ) from error
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every legacy code page, so a wrong guess can only garble
        # titles and comments. This one has the degree sign where most have it.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _wide_encoding(data: bytearray) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    sample = data[:_SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
