"""`packrank watch`."""

import contextlib
import time
from pathlib import Path

import click
from rich.console import Console
from rich.live import Live

from controller.cli.options import service_target
from controller.operator.client import Client, Remote, follow
from controller.operator.view import View

REDRAW_S = 0.2


@click.command()
@service_target
def watch(target: Path | Remote) -> None:
    """Watch cells, switches, power, latency and faults. Ctrl-C leaves; the service runs on."""
    console, view, drawn_s = Console(), View(), 0.0
    with Client(target) as client:
        client.ask("status")  # with no service at all, say so and end
    steps = follow(target)
    if not console.is_terminal:
        with contextlib.closing(steps):
            heard = next(steps)
        view.add(heard)
        console.print(view.draw(*console.size))
        return
    with (
        contextlib.suppress(KeyboardInterrupt),
        Live(console=console, screen=True, auto_refresh=False) as live,
    ):
        for heard in steps:
            view.add(heard)
            if heard.trouble or time.monotonic() - drawn_s > REDRAW_S:
                live.update(view.draw(*console.size), refresh=True)
                drawn_s = time.monotonic()
