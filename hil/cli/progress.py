"""What the long-running commands show while they work, and how they end when cut short."""

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

INTERRUPTED = 130
"""The exit status after Ctrl-C or SIGTERM."""


def progress_bar() -> Progress:
    console = Console(stderr=True)
    return Progress(
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )
