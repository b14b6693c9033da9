"""The monitor's process: a thread follows the service, and one event loop does the rest."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from pathlib import Path

import structlog

from controller.config.monitor import MonitorConfig
from controller.monitor.board import Board
from controller.monitor.energy import Meter
from controller.monitor.mqtt import Publisher
from controller.monitor.web import serving
from controller.operator.client import Heard, follow
from firmware_bridge.logs import background_logging
from firmware_bridge.runtime.stop import Stop, stop_on_signal
from firmware_bridge.runtime.systemd import Notifier

log = structlog.get_logger()

ENERGY_FILE = "energy.json"
SAVE_S = 10.0
START_S = 10.0
"""A service that is started with the monitor may take this long, and is no cause for a warning."""
TICK_S = 0.2


def run_monitor(config: MonitorConfig, socket: Path, state_dir: Path, ready: Callable[[str], object]) -> None:
    """Run until a signal comes. `ready` is given the page's address."""
    board = Board(config, Meter(state_dir / ENERGY_FILE))
    with stop_on_signal() as stop, background_logging():
        try:
            asyncio.run(monitor(board, socket, stop, ready))
        finally:
            board.meter.save()


async def monitor(board: Board, socket: Path, stop: Stop, ready: Callable[[str], object]) -> None:
    loop, notifier, settings = asyncio.get_running_loop(), Notifier(), board.config.monitor.mqtt
    publisher = Publisher(board, settings, socket) if settings else None

    def hear(heard: Heard) -> None:
        board.hear(heard)
        if publisher:
            publisher.update()

    def listen() -> None:
        with (
            contextlib.closing(follow(socket)) as steps,
            contextlib.suppress(RuntimeError),
        ):  # the loop closed
            for heard in steps:
                loop.call_soon_threadsafe(hear, heard)

    async with serving(board) as address:
        listener = threading.Thread(target=listen, name="follower", daemon=True)
        listener.start()
        saver = asyncio.create_task(_keep_saving(board.meter))
        with publisher or contextlib.nullcontext():
            ready(address)
            notifier.ready()
            logged: str | None = ""
            while not stop.requested:
                if not listener.is_alive():
                    raise RuntimeError("the thread that follows the service has failed")
                notifier.watchdog()
                if board.trouble != logged and (board.last or board.age_s > START_S):
                    logged = board.trouble
                    _report(logged, notifier)
                if publisher:
                    publisher.update()
                await asyncio.sleep(TICK_S)
            notifier.stopping()
        saver.cancel()


def _report(trouble: str | None, notifier: Notifier) -> None:
    notifier.status(trouble or "live")
    if trouble:
        log.warning("no live data", cause=trouble)
    else:
        log.info("following the service")


async def _keep_saving(meter: Meter) -> None:
    while True:
        await asyncio.sleep(SAVE_S)
        await asyncio.to_thread(meter.save)
