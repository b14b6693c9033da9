"""The monitor's process: a thread follows the service, and one event loop does the rest."""

import asyncio
import contextlib
import threading
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import structlog

from controller.config.monitor import MonitorConfig
from controller.monitor.board import Board
from controller.monitor.energy import Meter
from controller.monitor.history import History
from controller.monitor.mqtt import Publisher
from controller.monitor.web import serving
from controller.operator.client import Heard, follow
from firmware_bridge.extras import require_extra
from firmware_bridge.logs import background_logging
from firmware_bridge.runtime.stop import Stop, stop_on_signal
from firmware_bridge.runtime.systemd import Notifier

log = structlog.get_logger()

ENERGY_FILE = "energy.json"
HISTORY_FILE = "history.sqlite"
HISTORY_SAVE_S = 10.0
ENERGY_SAVE_S = 60.0
"""Longer, as each save waits for the disk, and the service's own count makes up for one that is missed."""
TICK_S = 0.2


def run_monitor(config: MonitorConfig, socket: Path, state_dir: Path, ready: Callable[[str], object]) -> None:
    """Run until a signal comes. `ready` is given the page's address."""
    with stop_on_signal() as stop, background_logging():
        meter = Meter(state_dir / ENERGY_FILE)
        with contextlib.closing(History(state_dir / HISTORY_FILE)) as history:
            try:
                asyncio.run(monitor(Board(config, meter, history=history), socket, stop, ready))
            finally:
                meter.save()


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

    async with serving(board) as address, _sunspec(board, socket):
        listener = threading.Thread(target=listen, name="follower", daemon=True)
        listener.start()
        savers = [
            asyncio.create_task(_every(ENERGY_SAVE_S, partial(asyncio.to_thread, board.meter.save))),
            asyncio.create_task(_every(HISTORY_SAVE_S, board.history.save)),
        ]
        with publisher or contextlib.nullcontext():
            ready(address)
            notifier.ready()
            logged: str | None = ""
            while not stop.requested:
                if not listener.is_alive():
                    raise RuntimeError("the thread that follows the service has failed")
                notifier.watchdog()
                if board.trouble != logged and not board.starting:
                    logged = board.trouble
                    _report(logged, notifier)
                if publisher:
                    publisher.update()
                await asyncio.sleep(TICK_S)
            notifier.stopping()
        for saver in savers:
            saver.cancel()


def _sunspec(board: Board, socket: Path) -> contextlib.AbstractAsyncContextManager[object]:
    if board.config.monitor.modbus is None:
        return contextlib.nullcontext()
    require_extra("sunspec", "monitor.modbus")
    from controller.sunspec.server import serving_sunspec

    return serving_sunspec(board, socket)


def _report(trouble: str | None, notifier: Notifier) -> None:
    notifier.status(trouble or "live")
    if trouble:
        log.warning("no live data", cause=trouble)
    else:
        log.info("following the service")


async def _every(interval_s: float, action: Callable[[], Awaitable[None]]) -> None:
    while True:
        await asyncio.sleep(interval_s)
        await action()
