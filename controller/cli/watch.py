"""`packrank watch`."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

import click
from rich.console import Console
from rich.live import Live

from controller.cli.options import service_target
from controller.operator.client import Client, NoServiceError, Remote
from controller.operator.summary import STALE_PERIODS
from controller.operator.view import View
from controller.operator.wire import Message

REDRAW_S = 0.2
RETRY_S = 1.0


@click.command()
@service_target
def watch(target: Path | Remote) -> None:
    """Watch cells, switches, power, latency and faults. Ctrl-C leaves; the service runs on."""
    console, view, drawn_s = Console(), View(), 0.0
    with Client(target) as client:
        telemetry = client.ask("status")["telemetry"]
    if telemetry:
        view.add(telemetry)
    if not console.is_terminal:
        console.print(view.draw(*console.size))
        return
    live = Live(view.draw(*console.size), console=console, screen=True, auto_refresh=False)
    with contextlib.suppress(KeyboardInterrupt), live:
        for telemetry in _follow(target):
            if telemetry:
                view.add(telemetry)
            if telemetry is None or time.monotonic() - drawn_s > REDRAW_S:
                trouble = None if telemetry else "the service does not answer; retrying"
                live.update(view.draw(*console.size, trouble), refresh=True)
                drawn_s = time.monotonic()


def _follow(target: Path | Remote) -> Iterator[Message | None]:
    """Each step's telemetry, through restarts of the service, and None whenever it does not come."""
    while True:
        with contextlib.suppress(NoServiceError), Client(target) as client:
            telemetry = client.ask("status")["telemetry"]
            client.ask("subscribe")
            while True:
                period_s = telemetry["period_s"] if telemetry else 1.0
                yield (telemetry := client.next_telemetry(STALE_PERIODS * period_s + 1.0))
        yield None
        time.sleep(RETRY_S)
