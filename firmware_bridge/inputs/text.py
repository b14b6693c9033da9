"""From a file's bytes to its text."""

from pathlib import Path

from firmware_bridge.errors import InputError


def read_text(path: Path) -> str:
    """Return the file's text."""
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
