"""The history's file.

A save is one small transaction in the write-ahead log, which does not wait for the disk. That survives
`kill -9`. A power cut loses what the kernel had not written yet, and leaves the file whole.
"""

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import structlog

from controller.monitor.history.ageing import MAX_DAYS, Day, spaced
from controller.monitor.history.events import MAX_EVENTS, Event
from controller.monitor.history.samples import COLUMNS, MAX_SAMPLES
from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError

log = structlog.get_logger()

VERSION = 1
"""Kept as SQLite's `user_version`."""
PAGE_BYTES = 1024
"""A save rewrites a few pages, so small ones spare an SD card."""
CELL_VALUE = np.dtype("<f4")
SCHEMA = f"""
BEGIN;
CREATE TABLE samples ({", ".join(f"{name} REAL" for name in COLUMNS)}, CHECK (time_s IS NOT NULL));
CREATE TABLE events (
    origin TEXT, name TEXT, reaction TEXT, happened TEXT, began_s REAL, seen_s REAL,
    active INTEGER, exact INTEGER, times INTEGER, PRIMARY KEY (began_s, origin, name, reaction)
);
CREATE TABLE days (day INTEGER PRIMARY KEY, time_s REAL, capacity_ah BLOB, resistance_ohm BLOB);
PRAGMA user_version = {VERSION};
COMMIT;
"""
KEEP_EVENT = """
INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (began_s, origin, name, reaction) DO UPDATE
SET (seen_s, active, exact, times) = (excluded.seen_s, excluded.active, excluded.exact, excluded.times)
"""
DAMAGE = frozenset({sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR})
"""The last is what a missing table or column gives."""


class Batch(NamedTuple):
    samples: Floats = np.empty((0, len(COLUMNS)))
    events: Sequence[Event] = ()
    days: Sequence[Day] = ()

    def then(self, later: "Batch") -> "Batch":
        """Both, within the same bounds as the file."""
        events = {each.identity: each for each in (*self.events, *later.events)}
        days = {day.number: day for day in (*self.days, *later.days)}
        samples = np.concatenate([self.samples, later.samples])
        return Batch(samples[-MAX_SAMPLES:], [*events.values()][-MAX_EVENTS:], [*days.values()][-MAX_DAYS:])


class Store:
    """Trouble with the disk never ends the monitor: what was not saved is tried again with the next batch."""

    def __init__(self, path: Path) -> None:
        self.error: str | None = None
        self._path = path
        self._db: sqlite3.Connection | None = None
        self._unsaved = Batch()
        self._lock = threading.Lock()

    def read(self) -> Batch:
        """Raises InputError for the file of a newer packrank."""
        with self._guarded():
            return _read(self._open())
        return Batch()

    def write(self, batch: Batch) -> None:
        """It may block."""
        with self._guarded(), suppress(InputError):
            self._unsaved = self._unsaved.then(batch)
            if any(map(len, self._unsaved)):
                _write(self._open(), self._unsaved)
            self._unsaved, self.error = Batch(), None

    def close(self) -> None:
        if self._db:
            with suppress(sqlite3.Error):
                self._db.close()
        self._db = None

    def _open(self) -> sqlite3.Connection:
        if self._db is None:
            self._path.parent.mkdir(0o750, parents=True, exist_ok=True)
            self._db = db = sqlite3.connect(self._path, timeout=1.0, check_same_thread=False)
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if version > VERSION:
                self.close()
                raise InputError(f"{self._path}: written in format {version}, by a newer packrank")
            db.executescript(
                f"PRAGMA page_size = {PAGE_BYTES}; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                + ("" if version else SCHEMA)
            )
        return self._db

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except InputError:
                raise
            except (ValueError, TypeError) as error:
                self._set_aside(error)
            except (sqlite3.Error, OSError) as error:
                if getattr(error, "sqlite_errorcode", 0) & 0xFF in DAMAGE:
                    self._set_aside(error)
                else:
                    self._fail(error.strerror if isinstance(error, OSError) else str(error))

    def _fail(self, cause: str | None) -> None:
        self.close()
        if self.error is None:
            fix = "make room on the disk, or set monitor.state_dir"
            log.warning("cannot save the history", path=str(self._path), cause=cause, fix=fix)
        self.error = cause

    def _set_aside(self, error: Exception) -> None:
        self.close()
        aside = self._path.with_suffix(".damaged")
        log.warning("the saved history is damaged; starting a new one", kept_as=str(aside), cause=str(error))
        for ending in ("", "-wal", "-shm"):
            with suppress(OSError):
                Path(f"{self._path}{ending}").replace(f"{aside}{ending}")


def _read(db: sqlite3.Connection) -> Batch:
    rows = db.execute(f"SELECT * FROM samples ORDER BY rowid DESC LIMIT {MAX_SAMPLES}")
    samples = np.fromiter(chain.from_iterable(rows), float).reshape(-1, len(COLUMNS))[::-1]
    events = [
        Event._make(kind(value) for kind, value in zip(Event.__annotations__.values(), row, strict=True))
        for row in db.execute("SELECT * FROM events ORDER BY rowid")
    ]
    shown = spaced(number for (number,) in db.execute("SELECT day FROM days"))
    days = [
        Day(float(time_s), *(np.frombuffer(blob, CELL_VALUE).astype(float) for blob in blobs))
        for _, time_s, *blobs in db.execute(f"SELECT * FROM days WHERE day IN ({_marks(shown)})", shown)
    ]
    return Batch(samples, events, days)


def _write(db: sqlite3.Connection, batch: Batch) -> None:
    with db:
        db.executemany(
            f"INSERT INTO samples VALUES ({_marks(COLUMNS)})", map(np.ndarray.tolist, batch.samples)
        )
        # A hundredth at a time, since deleting a few rows at each save writes a third more pages.
        lot = MAX_SAMPLES // 100 or 1
        surplus = f"((SELECT max(rowid) FROM samples) - {MAX_SAMPLES}) / {lot} * {lot}"
        db.execute(f"DELETE FROM samples WHERE rowid <= {surplus}")
        db.executemany(KEEP_EVENT, batch.events)
        newest = f"(SELECT max(rowid) FROM events) - {MAX_EVENTS}"
        db.execute(f"DELETE FROM events WHERE rowid <= {newest} AND NOT active")
        for day in batch.days:
            blobs = [values.astype(CELL_VALUE).tobytes() for values in (day.capacity_ah, day.resistance_ohm)]
            db.execute("REPLACE INTO days VALUES (?, ?, ?, ?)", (day.number, day.time_s, *blobs))
        if batch.days:
            surplus = f"SELECT day FROM days ORDER BY day DESC LIMIT -1 OFFSET {MAX_DAYS}"
            db.execute(f"DELETE FROM days WHERE day IN ({surplus})")


def _marks(values: Sequence[object]) -> str:
    return ", ".join("?" * len(values))
