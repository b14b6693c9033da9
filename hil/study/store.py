"""A study's folder: its settings, and one file for each finished job."""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import structlog

from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically
from firmware_bridge.inputs.text import quoted, read_text
from hil.study.measure import Record
from hil.study.result import RESULT_FILE, VERSION, Result, read_versioned
from hil.study.settings import digest

log = structlog.get_logger()

SETTINGS_FILE, SETTINGS_FORMAT = "settings.json", "packrank-study-settings"


class Store:
    """Get one from `open_store`."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.identity = settings
        """As the study was started, which may have been by another version of packrank."""
        self._folder, self._settings = folder, digest(settings)

    def load(self, name: str) -> Record | None:
        """None if the job has still to be done, or its file is damaged."""
        path = self._path(name)
        if not path.exists():
            return None
        try:
            stored = json.loads(read_text(path))
            whole = stored["check"] == digest([name, stored["settings"], stored["record"]])
        except (InputError, ValueError, TypeError, KeyError, RecursionError):
            whole = False
        if not whole:
            log.warning("a job's file is damaged; doing the job again", file=str(path))
            return None
        if stored["settings"] != self._settings:
            raise InputError(f"{path}: the file comes from a study with other settings; remove it")
        return dict(stored["record"])

    def save(self, name: str, record: Record) -> None:
        check = digest([name, self._settings, record])
        stored = {"version": VERSION, "settings": self._settings, "check": check, "record": record}
        _write(self._path(name), json.dumps(stored))

    def discard(self, name: str) -> None:
        try:
            self._path(name).unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"{self._path(name)}: cannot be replaced: {error.strerror}") from error

    def save_result(self, result: Result) -> Path:
        _write(self._folder / RESULT_FILE, result.model_dump_json(indent=1))
        return self._folder / RESULT_FILE

    def _path(self, name: str) -> Path:
        return self._folder / "jobs" / f"{name}.json"


@contextmanager
def open_store(folder: Path, settings: dict[str, Any]) -> Iterator[Store]:
    """Start a study in a new or empty folder, or go on with one that has the same settings."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"{folder}: cannot hold a study: {error.strerror}") from error
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another study is running in this folder") from None
        yield Store(folder, _claim(folder, settings))
    finally:
        os.close(lock)


def _claim(folder: Path, settings: dict[str, Any]) -> dict[str, Any]:
    path = folder / SETTINGS_FILE
    if not path.exists():
        if any(not entry.name.startswith(".") for entry in folder.iterdir()):
            raise InputError(f"{folder}: the folder holds other files; give a new or empty one")
        _write(path, json.dumps({"format": SETTINGS_FORMAT, "version": VERSION, **settings}, indent=1))
        return settings
    stored = read_versioned(path, SETTINGS_FORMAT)
    if (started_by := stored.get("packrank")) != settings.get("packrank"):
        log.warning("another version of packrank began this study; its jobs are kept", version=started_by)
        settings = settings | {"packrank": str(started_by)}
    for key, value in settings.items():
        if stored.get(key) != value:
            raise InputError(
                f"{path}: this study was started with {key} {quoted(str(stored.get(key)))},"
                f" not {quoted(str(value))}; repeat its command, or give another folder"
            )
    return settings


def _write(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(exist_ok=True)
        write_atomically(path, f"{text}\n".encode())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error
