"""Showing how far long work has come, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

import structlog

from firmware_bridge.logs import printable

if TYPE_CHECKING:
    from rich.progress import Progress

log = structlog.get_logger()

BAR_AFTER_S = 0.5
BAR_EVERY_S = 0.1
LINE_EVERY_S = 10.0


def progress_bar() -> "Progress":
    """A bar that shows on a terminal only, and leaves nothing behind."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    return Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )


@contextmanager
def progress(work: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a cheap function to call with the amount done. Quick work shows nothing, and imports nothing.

    A terminal gets a bar, and a file or pipe a line now and then.
    """
    terminal = sys.stderr.isatty()
    due_s = time.monotonic() + (BAR_AFTER_S if terminal else LINE_EVERY_S)
    bar: Progress | None = None

    def reached(done: int) -> None:
        nonlocal due_s, bar
        if (now_s := time.monotonic()) < due_s:
            return
        due_s = now_s + (BAR_EVERY_S if terminal else LINE_EVERY_S)
        if not terminal:
            log.info(work, done=done, of=total)
            return
        if bar is None:
            from rich.markup import escape

            bar = stack.enter_context(progress_bar())
            bar.add_task(escape(printable(work)), total=total, completed=done)
        bar.update(bar.task_ids[0], completed=done)

    with ExitStack() as stack:
        yield reached
