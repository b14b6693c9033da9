"""Logging: structlog, to standard error."""

import contextlib
import logging
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator

import structlog
from structlog.typing import EventDict, Processor

BACKLOG_LINES = 1000
DRAIN_TIMEOUT_S = 1.0


def printable(text: str) -> str:
    """Spell out control characters, so that foreign text can neither forge a line nor drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _printable_event(_logger: object, _method: str, event: EventDict) -> EventDict:
    # The renderer quotes the values, but prints the event as it is.
    event["event"] = printable(str(event.get("event", "")))
    return event


def _processors(timestamps: bool = False) -> list[Processor]:
    clock: list[Processor] = [structlog.processors.TimeStamper("%H:%M:%S", utc=False)] if timestamps else []
    renderer = structlog.dev.ConsoleRenderer(
        colors=sys.stderr.isatty(),
        repr_native_str=True,
        sort_keys=False,
        exception_formatter=structlog.dev.plain_traceback,
    )
    return [structlog.processors.add_log_level, _printable_event, *clock, renderer]


def configure_logging(level: int = logging.INFO) -> None:
    """Send log lines at `level` and above to standard error."""
    structlog.configure(
        processors=_processors(),
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: structlog.PrintLogger(sys.stderr),
    )


def _write_stderr(line: str) -> None:
    # Not through sys.stderr: a thread blocked in there keeps a lock that the interpreter needs to exit.
    os.write(2, line.encode(errors="backslashreplace"))


class _Backlog:
    """A structlog logger that hands its lines to a thread, and drops them when the thread is stuck."""

    def __init__(self, write: Callable[[str], object]) -> None:
        self._write = write
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._dropped = 0
        self._thread = threading.Thread(target=self._drain, name="log", daemon=True)
        self._thread.start()

    def msg(self, line: str) -> None:
        if self._lines.qsize() >= BACKLOG_LINES:
            self._dropped += 1
            return
        if self._dropped:
            self._lines.put(
                f"[warning  ] log lines were dropped while the output was blocked: {self._dropped}"
            )
            self._dropped = 0
        self._lines.put(line)

    debug = info = warning = error = critical = msg

    def _drain(self) -> None:
        while (line := self._lines.get()) is not None:
            with contextlib.suppress(OSError):
                self._write(line + "\n")

    def close(self) -> None:
        self._lines.put(None)
        self._thread.join(DRAIN_TIMEOUT_S)


class _Forward(logging.Handler):
    """Libraries log through the standard library, whose default handler writes in the caller's thread."""

    def emit(self, record: logging.LogRecord) -> None:
        structlog.get_logger().warning(record.getMessage(), library=record.name)


@contextlib.contextmanager
def background_logging(write: Callable[[str], object] = _write_stderr) -> Iterator[None]:
    """For daemons: within this block a log call never waits, whatever becomes of standard error."""
    before = dict(structlog.get_config())
    backlog, forward = _Backlog(write), _Forward(logging.WARNING)
    # The journal stamps the lines itself.
    structlog.configure(_processors("JOURNAL_STREAM" not in os.environ), logger_factory=lambda *_: backlog)
    logging.getLogger().addHandler(forward)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(forward)
        structlog.configure(**before)
        backlog.close()
