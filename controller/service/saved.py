"""What outlives the process. Otherwise a crash would undo an operator's `disable`, `exclude` or a latch."""

import json
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import structlog

from controller.gateway.faults import Fault, flag_names
from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically

log = structlog.get_logger()

VERSION = 1
RETRY_S = 5.0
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
    fields = {
        "version": VERSION,
        "disabled": saved.disabled,
        "latched": flag_names(saved.latched),
        "excluded": sorted(cell + 1 for cell in saved.excluded),
    }
    write_atomically(path, (json.dumps(fields) + "\n").encode())


class Saver:
    """Keeps the file up to date from a thread, and keeps trying while the disk refuses."""

    def __init__(self, path: Path, saved: Saved) -> None:
        self.saved = saved
        self._path = path
        self._stored = saved
        self._closing = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._run, name="saver", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join(CLOSE_TIMEOUT_S)

    def save(self, saved: Saved) -> None:
        if saved != self.saved:
            self.saved = saved
            self._wake.set()

    def _run(self) -> None:
        failing = closing = False
        while not closing:
            self._wake.wait(RETRY_S if failing else None)
            self._wake.clear()
            closing, saved = self._closing, self.saved
            try:
                if saved != self._stored:
                    _store(self._path, saved)
                self._stored, failing = saved, False
            except OSError as error:
                if not failing:
                    log.warning("cannot save the state; retrying", path=str(self._path), cause=error.strerror)
                failing = True
