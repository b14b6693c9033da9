"""What an energy manager writes: orders for the service, and a heartbeat that must keep changing."""

import asyncio
import math
from pathlib import Path

import structlog
from pymodbus.constants import ExcCodes

from controller.config.monitor import Modbus
from controller.monitor.board import Board
from controller.operator.client import Client, NoServiceError
from controller.sunspec.layout import Value
from controller.sunspec.points import CONNECT, DISCONNECT
from firmware_bridge.errors import InputError

log = structlog.get_logger()

TIMEOUT_S = 1.0
WATCH_S = 0.1
_OPERATIONS = {CONNECT: "enable", DISCONNECT: "disable"}
_WRITABLE: dict[str, dict[int, str | None] | None] = {
    # For each value that a point takes, the order that it is. None takes any value.
    "CtrlHb": None,
    "AlmRst": {0: None, 1: "reset"},
    "SetOp": {**_OPERATIONS},
    "SetInvState": dict.fromkeys((1, 2, 3)),
    "SetCon": {0: None, **_OPERATIONS},
}


class Manager:
    def __init__(self, board: Board, settings: Modbus, socket: Path) -> None:
        self.written: dict[str, Value] = {}
        """The points that read back as they were written."""
        self._board, self._settings, self._socket = board, settings, socket
        self._turn = asyncio.Lock()
        self._last_order: tuple[str, object] | None = None
        self._beat_due_s = math.inf

    async def write(self, values: dict[str | None, int]) -> ExcCodes | None:
        """`values` are by point, and under None where a register starts none. A refusal changes nothing."""
        if not self._settings.allow_writes:
            return ExcCodes.ILLEGAL_FUNCTION
        orders = []
        for name, value in values.items():
            if name not in _WRITABLE:
                return ExcCodes.ILLEGAL_ADDRESS
            if (meanings := _WRITABLE[name]) is not None:
                if value not in meanings:
                    return ExcCodes.ILLEGAL_VALUE
                orders.append(meanings[value])
        for order in filter(None, orders):
            if not await self._give(order):
                return ExcCodes.DEVICE_FAILURE
        beat = self.written.get("CtrlHb")
        # A manager that has ever had a heartbeat cannot connect the pack and then do without one.
        if values.get("CtrlHb", beat) != beat or (
            "enable" in orders and beat is not None and math.isinf(self._beat_due_s)
        ):
            self._beat_due_s = self._board.clock() + self._settings.heartbeat_timeout_s
        self.written = self.written | {
            name: values[name] for name in ("CtrlHb", "SetInvState") if name in values
        }
        return None

    async def watch_heartbeat(self) -> None:
        """A lapse disconnects the pack, even if the heartbeat is back before the service can be told."""
        while True:
            await asyncio.sleep(WATCH_S)
            if self._board.clock() > self._beat_due_s:
                self._beat_due_s = math.inf
                log.warning("the energy manager's heartbeat has stopped, so the pack is being disconnected")
                while not await self._give("disable"):
                    await asyncio.sleep(WATCH_S)

    async def _give(self, order: str) -> bool:
        """Only `disable` is worth sending to a service that may get to it later."""
        async with self._turn:
            live = self._board.live
            if not live and order != "disable":
                return False
            this = order, live and live.telemetry["time_s"]
            if live and this == self._last_order:  # or a manager's loop would fill the service's queue
                return True
            try:
                await asyncio.to_thread(self._ask, order)
            except (NoServiceError, InputError):
                return False
            self._last_order = this
            return True

    def _ask(self, order: str) -> None:
        with Client(self._socket, TIMEOUT_S) as client:
            client.ask(order)
