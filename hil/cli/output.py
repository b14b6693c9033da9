"""Writing a result file. It may replace an earlier one of its kind, but never anything else."""

import os
from pathlib import Path

from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically

HEAD_BYTES = 300


def check_output(path: Path, signature: str, kind: str) -> None:
    """Refuse before the work, not after it. A file of this `kind` has `signature` near its start."""
    try:
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(f"{path}: the folder does not exist, or cannot be written to")
        if not path.exists():
            return
        if not path.is_file():
            raise InputError(f"{path}: this is a folder or a device; give a file's name")
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if head and f'"{signature}"'.encode() not in head:
        raise InputError(f"{path}: the file exists and is not {kind}; choose another name")


def write_output(path: Path, text: str) -> None:
    try:
        write_atomically(path.resolve(), text.encode())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
