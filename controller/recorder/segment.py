"""A segment file: a line that names the format, then checksummed msgpack records."""

import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgpack

VERSION = 3
MAGIC = b"packrank recording\n"
SUFFIX = ".prec"
MAX_RECORD_BYTES = 16 << 20

_FIELDS = struct.Struct("<II")
"""The payload's length and CRC-32. Their own CRC-32 follows, so a damaged length cannot pass for a cut."""
_PREFIX_BYTES = _FIELDS.size + 4
_NAME = re.compile(r"[0-9]{8,}" + re.escape(SUFFIX))


class DamageError(Exception):
    """The rest of a segment cannot be trusted."""


class CutError(Exception):
    """A segment ends within a record, as it does after a power cut or while it is being written."""


def segment_name(number: int) -> str:
    return f"{number:08d}{SUFFIX}"


def list_segments(folder: Path) -> list[Path]:
    """The segments in `folder`, oldest first. They are numbered, since the wall clock may jump."""
    return sorted(
        (path for path in folder.iterdir() if _NAME.fullmatch(path.name)), key=lambda p: int(p.stem)
    )


def pack_record(record: dict[str, Any]) -> bytes:
    payload: bytes = msgpack.packb(record)
    fields = _FIELDS.pack(len(payload), zlib.crc32(payload))
    return fields + zlib.crc32(fields).to_bytes(4, "little") + payload


def read_records(path: Path) -> Iterator[dict[str, Any]]:
    """Yield a segment's whole records; then raise CutError or DamageError if it does not end cleanly."""
    with path.open("rb") as file:

        def failure(last: bytes, cause: str) -> Exception:
            # After a power cut, a file system may fill what it had not yet written with zeros.
            zeros = last.endswith(b"\0") and not any(
                any(block) for block in iter(lambda: file.read(4096), b"")
            )
            return CutError() if zeros else DamageError(cause)

        magic = file.read(len(MAGIC))
        if magic != MAGIC:
            raise CutError if MAGIC.startswith(magic) else failure(magic, "it is no packrank recording")
        while prefix := file.read(_PREFIX_BYTES):
            cause = f"the record at byte {file.tell() - len(prefix)} fails its checksum"
            if len(prefix) < _PREFIX_BYTES:
                raise CutError
            length, checksum = _FIELDS.unpack_from(prefix)
            sound = zlib.crc32(prefix[: _FIELDS.size]) == int.from_bytes(prefix[_FIELDS.size :], "little")
            if not sound or length > MAX_RECORD_BYTES:
                raise failure(prefix, cause)
            payload = file.read(length)
            if len(payload) < length:
                raise CutError
            if zlib.crc32(payload) != checksum:
                raise failure(payload, cause)
            yield _unpack(payload)


def _unpack(payload: bytes) -> dict[str, Any]:
    try:
        record = msgpack.unpackb(payload)
    except (ValueError, msgpack.UnpackException) as error:
        raise DamageError("a record is not msgpack") from error
    if not isinstance(record, dict):
        raise DamageError("a record is not a map")
    return record
