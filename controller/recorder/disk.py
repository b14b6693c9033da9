"""Getting records onto the disk: numbered segments under a size cap, from a thread that may stall."""

import contextlib
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import structlog

from controller.recorder.segment import list_segments, segment_name

log = structlog.get_logger()

BLOCK_BYTES = 4096
MAX_BACKLOG_BYTES = 4 << 20
SOONEST_SYNC_S = 1.0
CLOSE_TIMEOUT_S = 2.0

Opener = Callable[[Path], BinaryIO]


def create(path: Path) -> BinaryIO:
    return path.open("xb")


class Entry(NamedTuple):
    """One step's record."""

    data: bytes
    head: bytes | None = None
    """If given, the step starts a segment with this."""
    urgent: bool = False


class Segments:
    """Appends to the newest segment, and deletes the oldest to keep the folder within `max_bytes`."""

    def __init__(self, folder: Path, max_bytes: float, segment_bytes: int, opener: Opener = create) -> None:
        self.folder = folder
        self._room_bytes = max_bytes - segment_bytes
        self._opener = opener
        self._file: BinaryIO | None = None

    def write(self, entry: Entry) -> bool:
        """Return False for a step whose segment was abandoned. Raises OSError."""
        if entry.head is not None:
            self._begin(entry.head + entry.data)
        elif self._file is not None:
            self._file.write(entry.data)
            self._file.flush()
        return self._file is not None

    def sync(self) -> None:
        if self._file is not None:
            os.fsync(self._file.fileno())

    def close(self) -> None:
        try:
            self.sync()
        finally:
            self.abandon()

    def abandon(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with contextlib.suppress(OSError):
                file.close()

    def _begin(self, data: bytes) -> None:
        self.close()
        self.folder.mkdir(parents=True, exist_ok=True)
        older = list_segments(self.folder)
        path = self.folder / segment_name(int(older[-1].stem) + 1 if older else 1)
        self._prune(older)
        self._file = self._opener(path)
        try:
            self._file.write(data)
            self._file.flush()
        except OSError:
            path.unlink(missing_ok=True)  # or a full disk would gain an empty file at every retry
            raise

    def _prune(self, older: list[Path]) -> None:
        kept_bytes = 0
        for path in reversed(older):
            kept_bytes += BLOCK_BYTES * math.ceil(path.stat().st_size / BLOCK_BYTES)
            if kept_bytes > self._room_bytes:
                path.unlink()


class BackgroundWriter:
    """Writes on its own thread. `offer` never waits: when the disk does not keep up, it refuses.

    Each record goes to the kernel at once, so a killed service loses nothing. It is forced to the medium
    only every `flush_s`, or after an urgent one, which is what spares an SD card.
    """

    def __init__(self, segments: Segments, flush_s: float) -> None:
        self.lost = 0
        """Steps that were accepted, but could not be written."""
        self.error: str | None = None
        self._segments = segments
        self._flush_s = flush_s
        self._changed = threading.Condition()
        self._backlog: deque[Entry] = deque()
        self._backlog_bytes = 0
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    def offer(self, entry: Entry) -> bool:
        with self._changed:
            if self._backlog_bytes > MAX_BACKLOG_BYTES:
                return False
            self._backlog.append(entry)
            self._backlog_bytes += _size(entry)
            self._changed.notify_all()
        return True

    def drain(self, timeout_s: float) -> bool:
        """Wait until the backlog is written, and return whether it is."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._backlog, timeout_s)

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join(CLOSE_TIMEOUT_S)

    def _run(self) -> None:
        synced_s, urgent = time.monotonic(), False
        while (entry := self._next()) is not None:
            urgent |= entry.urgent
            try:
                if not self._segments.write(entry):
                    self.lost += 1
                elif self.error is not None:
                    self.error = None
                    log.info("recording again", steps_lost=self.lost)
                if time.monotonic() - synced_s >= (SOONEST_SYNC_S if urgent else self._flush_s):
                    self._segments.sync()
                    synced_s, urgent = time.monotonic(), False
            except OSError as error:
                self._fail(error)
            with self._changed:
                self._backlog_bytes -= _size(self._backlog.popleft())
                self._changed.notify_all()
        with contextlib.suppress(OSError):
            self._segments.close()

    def _next(self) -> Entry | None:
        with self._changed:
            self._changed.wait_for(lambda: self._backlog or self._closing)
            return self._backlog[0] if self._backlog else None

    def _fail(self, error: OSError) -> None:
        self._segments.abandon()
        cause = error.strerror or str(error)
        if cause != self.error:
            log.warning("cannot record; control goes on", folder=str(self._segments.folder), cause=cause)
        self.error = cause
        self.lost += 1


def _size(entry: Entry) -> int:
    return len(entry.data) + len(entry.head or b"")
