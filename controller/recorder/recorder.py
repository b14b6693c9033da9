"""The control loop's end of the flight recorder."""

import contextlib
import math
import secrets
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Self

from controller.gateway import Gateway, Step
from controller.recorder.disk import BackgroundWriter, Entry, Opener, Segments, create
from controller.recorder.records import head_record, step_record
from controller.recorder.segment import MAGIC, pack_record
from firmware_bridge.errors import InputError

MAX_SEGMENT_BYTES = 4 << 20
MIN_SEGMENTS = 8
RETRY_STEPS = 10


class Recorder:
    """Records the steps of `gateway`. Make it before the first step, and call `record` after each.

    By default it writes from a thread, drops steps that the disk does not take, and deletes the oldest
    segments. With `lossless` it waits for the disk, deletes nothing, and raises InputError on failure.
    """

    def __init__(
        self,
        folder: Path,
        gateway: Gateway,
        *,
        lossless: bool = False,
        opener: Opener = create,
        wall_clock: Callable[[], float] = time.time,
    ) -> None:
        settings = gateway.config.service.recorder
        max_bytes = math.inf if lossless else settings.max_mb * 1e6
        self._gateway = gateway
        self._wall_clock = wall_clock
        self._run = secrets.token_hex(4)
        self._segment_bytes = int(min(MAX_SEGMENT_BYTES, max_bytes / MIN_SEGMENTS))
        self._segments = Segments(folder, max_bytes, self._segment_bytes, opener)
        self._writer = None if lossless else BackgroundWriter(self._segments, settings.flush_s)
        self._head: bytes | None = None
        self._room_bytes = 0
        self._refused = 0
        self._lost_seen = 0
        self._retry_at = 0
        self._condition: object = None
        self._start_segment()
        if lossless:
            with self._as_input_error():
                folder.mkdir(parents=True, exist_ok=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._writer:
            self._writer.close()
        elif sys.exception() is None:
            with self._as_input_error():
                self._segments.close()
        else:
            self._segments.abandon()

    @property
    def dropped(self) -> int:
        return self._refused + (self._writer.lost if self._writer else 0)

    @property
    def error(self) -> str | None:
        """Why the disk last refused a step, until it takes one again."""
        return self._writer.error if self._writer else None

    def drain(self, timeout_s: float) -> bool:
        """Wait until every step so far is written or dropped. For drivers that outrun real time."""
        return self._writer is None or self._writer.drain(timeout_s)

    def record(self, step: Step, timings_ms: Mapping[str, float] | None = None) -> None:
        data = pack_record(step_record(step, self._wall_clock(), timings_ms or {}))
        condition, self._condition = self._condition, (step.mode, step.faults)
        entry = Entry(data, self._head, urgent=condition != self._condition)
        self._head = None
        self._room_bytes -= len(data)
        # A step can be replayed only if the one before it was kept, so after any loss comes a new snapshot.
        if not self._deliver(entry, step.number) or self._room_bytes < 2 * len(data):
            self._start_segment()

    def _deliver(self, entry: Entry, number: int) -> bool:
        if self._writer is None:
            with self._as_input_error():
                return self._segments.write(entry)
        lost = self._writer.lost
        if lost != self._lost_seen:
            self._lost_seen, self._retry_at = lost, number + RETRY_STEPS
        if number >= self._retry_at and self._writer.offer(entry):
            return True
        self._refused += 1
        return False

    def _start_segment(self) -> None:
        self._head = MAGIC + pack_record(head_record(self._gateway, self._run))
        self._room_bytes = self._segment_bytes - len(self._head)

    @contextlib.contextmanager
    def _as_input_error(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._segments.abandon()
            raise InputError(f"{self._segments.folder}: cannot record: {error.strerror}") from error
