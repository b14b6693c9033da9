"""What outlives the process. Otherwise a crash would undo an operator's `disable`, `exclude` or a latch."""

import contextlib
import json
import os
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import structlog

from controller.gateway.faults import Fault, flag_names
from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically

log = structlog.get_logger()

VERSION = 1
RESERVED_BYTES = 4096
"""The file is padded to this, which holds the state of any pack with every cell excluded."""
RETRY_S = 5.0
STALLED_S = 10.0
"""A write that takes longer than this is reported as a failure. An SD card can pause for a few seconds."""
CLOSE_TIMEOUT_S = 2.0


@dataclass(frozen=True)
class Saved:
    disabled: bool = False
    """An operator has withdrawn the permission to connect, which overrules `enable_at_start`."""
    latched: Fault = Fault.NONE
    excluded: frozenset[int] = frozenset()


def load_saved(path: Path, cells: int) -> Saved:
    try:
        saved = json.loads(path.read_bytes())
        if saved["version"] > VERSION:
            raise InputError(f"{path}: written in format {saved['version']}, by a newer packrank")
        excluded = frozenset(cell for cell in range(cells) if cell + 1 in saved["excluded"])
        latched = Fault(sum({Fault[name.upper()] for name in saved["latched"]}))
        return Saved(bool(saved["disabled"]), latched, excluded)
    except FileNotFoundError:
        return Saved()
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        log.warning(
            "cannot read the saved state; starting disabled, with no cell excluded",
            path=str(path),
            cause=str(error),
        )
        return Saved(disabled=True)


def _store(path: Path, saved: Saved) -> None:
    """Replace the file. With no room for a second one, write over it, which takes no new block.

    Should a power cut tear that write, or should there be room for no more than an empty file, the next start
    finds it damaged and stays disabled.
    """
    data = _encoded(saved)
    try:
        write_atomically(path, data)
    except OSError:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.write(data.rstrip().ljust(os.fstat(file.fileno()).st_size))
            file.flush()
            os.fsync(file.fileno())


def _encoded(saved: Saved) -> bytes:
    stored = {
        "version": VERSION,
        "disabled": saved.disabled,
        "latched": flag_names(saved.latched),
        "excluded": sorted(cell + 1 for cell in saved.excluded),
    }
    return (json.dumps(stored) + "\n").encode().ljust(RESERVED_BYTES)


class Saver:
    """Keeps the file up to date from a thread, and keeps trying while the disk refuses."""

    def __init__(self, path: Path, saved: Saved) -> None:
        self.saved = saved
        self._path = path
        self._stored = self._writing = saved
        """The disk may hold either of these, until the write has ended well."""
        self._changed_s = time.monotonic()
        self._refused: tuple[Saved, str] | None = None
        """What the disk last refused, and why."""
        self._closing = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._run, name="saver", daemon=True)

    def __enter__(self) -> Self:
        self._reserve()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join(CLOSE_TIMEOUT_S)

    def save(self, saved: Saved) -> None:
        if saved != self.saved:
            self._changed_s, self.saved = time.monotonic(), saved
            self._wake.set()

    def report(self) -> dict[str, Any]:
        """What a restart would forget now. With no `error`, it is on its way to the disk."""
        saved, on_disk, refused = self.saved, (self._writing, self._stored), self._refused
        unsaved = [key for key, value in vars(saved).items() if any(vars(d)[key] != value for d in on_disk)]
        error = None
        if unsaved and refused and refused[0] == saved:
            error = f"{self._path}: {refused[1]}"
        elif unsaved and time.monotonic() - self._changed_s > STALLED_S:
            error = f"{self._path}: the disk does not answer"
        return {"unsaved": unsaved, "error": error}

    def _reserve(self) -> bool:
        """Take the file's room on the disk before it is needed. Return whether it is there."""
        with contextlib.suppress(OSError):
            if not self._path.exists():
                write_atomically(self._path, _encoded(self._stored))
            return True
        return False

    def _run(self) -> None:
        closing = False
        while not closing:
            self._wake.wait(None if self._reserve() and not self._refused else RETRY_S)
            self._wake.clear()
            closing = self._closing
            saved = self._writing = self.saved
            try:
                if saved != self._stored or self._refused:  # a refused write may have damaged the file
                    _store(self._path, saved)
                self._stored, self._refused = saved, None
            except OSError as error:
                if not self._refused:
                    log.warning("cannot save the state; retrying", path=str(self._path), cause=error.strerror)
                self._refused = saved, error.strerror or str(error)
