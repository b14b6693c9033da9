"""Opening the relays after the bridge has ended, for boards that go on driving a released line."""

import os
from pathlib import Path

from pydantic import ValidationError

from firmware_bridge.bridge.lines import open_lines
from firmware_bridge.config.bridge import Gpio
from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically

RELAYS = ("contactor", "precharge")


def note_wiring(gpio: Gpio) -> None:
    """Under systemd, keep the lines that this run drives: the configuration may be edited before it ends."""
    if note := _note():
        write_atomically(note, gpio.model_dump_json().encode())


def noted_wiring() -> Gpio | None:
    note = _note()
    try:
        return Gpio.model_validate_json(note.read_bytes()) if note else None
    except (OSError, ValidationError):
        return None


def open_relays(gpio: Gpio) -> None:
    """Drive each coil inactive, whatever happens to the other.

    The cells' switches are left alone, since nothing here knows that the contactor has followed.
    """
    failures = []
    for role in RELAYS:
        try:
            with open_lines(gpio, [role]):
                pass
        except InputError as error:
            failures.append(error)
    if failures:
        raise failures[0]


def _note() -> Path | None:
    folder = os.environ.get("RUNTIME_DIRECTORY", "").partition(":")[0]
    return Path(folder, "wiring.json") if folder else None
