"""The gateway's computer: a disk, a log pipe and a wall clock that can be made to fail."""

import errno
import io
import itertools
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import structlog

from hil.faults.hooks import among

log = structlog.get_logger()

PATIENCE_S = 90.0
"""Real time, for a thread to get its turn on a busy machine."""
EPOCH_S = 1_800_000_000.0
MARK = "caught up to mark"


class Gate:
    """Holds up the threads that come to it while it is shut.

    The control loop must never be one of them. If it is, the gate notes that and lets it by, so that the
    run ends with a verdict rather than hanging.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self.held_the_loop_s: float | None = None
        self._clock = clock
        self._loop_thread = threading.current_thread()
        self._changed = threading.Condition()
        self._locks = self._waiting = 0

    @property
    def is_shut(self) -> bool:
        return self._locks > 0 and self.held_the_loop_s is None

    @contextmanager
    def shut(self) -> Iterator[None]:
        with self._locked_by(1):
            yield

    @contextmanager
    def lifted(self) -> Iterator[None]:
        with self._locked_by(-self._locks):
            yield

    def wait_until_holding(self, timeout_s: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self.is_shut and self._waiting > 0, timeout_s)

    def go_through(self) -> None:
        with self._changed:
            self._waiting += 1
            self._changed.notify_all()
            while self.is_shut:
                since_s = self._clock()
                # A clock that stands still means that the loop waits for this thread, or for its lock.
                if threading.current_thread() is self._loop_thread or not (
                    self._changed.wait(PATIENCE_S) or self._clock() > since_s
                ):
                    self.held_the_loop_s = since_s
            self._waiting -= 1

    @contextmanager
    def _locked_by(self, locks: int) -> Iterator[None]:
        self._turn(locks)
        try:
            yield
        finally:
            self._turn(-locks)

    def _turn(self, locks: int) -> None:
        with self._changed:
            self._locks += locks
            self._changed.notify_all()


class Disk:
    """Creates the recorder's segments as real files, whose writes wait at `gate` and fail while full."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.gate = Gate(clock)
        self.fillers: list[Callable[[], object]] = []
        """The disk is full while there is one. Each is told of every write that is refused."""

    def create(self, path: Path) -> BinaryIO:
        return _Segment(self, path)


class _Segment(io.FileIO):
    def __init__(self, disk: Disk, path: Path) -> None:
        super().__init__(path, "xb")
        self._disk = disk

    def write(self, data: Any, /) -> int:
        self._disk.gate.go_through()
        if not self._disk.fillers:
            return super().write(data)
        super().write(data[: len(data) // 2])
        for refused in self._disk.fillers:
            refused()
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


class LogPipe:
    """Where the background logger writes."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.gate = Gate(clock)
        self._lines = 0
        self._marks = itertools.count()
        self._last_mark = ""
        self._written = threading.Condition()

    def write(self, line: str) -> None:
        self.gate.go_through()
        with self._written:
            if MARK in line:
                self._last_mark = line
            else:
                self._lines += 1
            self._written.notify_all()

    def catch_up(self) -> int:
        """Wait for all that has been logged, unless the gate is shut, and return the lines so far."""
        mark = f"{MARK} {next(self._marks)}."
        with self._written:
            # A full backlog drops a mark like any other line, so it may have to be sent again.
            for _ in range(0 if self.gate.is_shut else int(PATIENCE_S)):
                log.error(mark)
                if self._written.wait_for(lambda: mark in self._last_mark, 1.0):
                    break
            return self._lines


class WallClock:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._shifts_s: list[float] = []
        self._system_time = time.time

    def __call__(self) -> float:
        return EPOCH_S + self._clock() + self.offset_s

    @property
    def offset_s(self) -> float:
        return sum(self._shifts_s)

    @contextmanager
    def shifted(self, by_s: float) -> Iterator[None]:
        """Meanwhile `time.time` is shifted too, so that code which reads it behind the loop's back is hit."""
        try:
            with among(self._shifts_s, by_s):
                time.time = lambda: self._system_time() + self.offset_s
                yield
        finally:
            if not self._shifts_s:
                time.time = self._system_time


class Environment:
    """This process's variables, which workers inherit."""

    def __init__(self) -> None:
        self._own = dict(os.environ)
        self._set: list[str] = []

    @contextmanager
    def setting(self, name: str, value: str) -> Iterator[None]:
        """Faults need not end in the order in which they began, so the last to end restores the variable."""
        try:
            with among(self._set, name):
                os.environ[name] = value
                yield
        finally:
            if name not in self._set:
                del os.environ[name]
                os.environ.update({name: self._own[name]} if name in self._own else {})
