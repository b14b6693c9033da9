"""Modbus TCP. pymodbus decodes, checks and encodes each request.

The connections are kept here, since its own server limits neither their number nor how long one may stall.
"""

import asyncio
import contextlib
import os
import struct
from collections.abc import AsyncIterator
from pathlib import Path
from typing import cast

from pymodbus.constants import ExcCodes
from pymodbus.datastore import ModbusServerContext
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU

from controller.config.monitor import split_address
from controller.monitor.board import Board
from controller.sunspec import layout, points
from controller.sunspec.manager import Manager
from firmware_bridge.errors import InputError

PORT = 502
READ, WRITE_ONE, WRITE_MANY = 3, 6, 16
HEADER = struct.Struct(">HHHB")
MAX_LENGTH = 254
"""The most that a header may announce: the unit, and the longest request that Modbus has."""
MAX_CONNECTIONS = 16
FIRST_REQUEST_S = 5.0
IDLE_S = 300.0
STALL_S = 1.0
"""For the rest of a request to come, or for its answer to be taken."""
PACE_S = 0.002
"""Between one connection's requests, so that no client takes the processor from the control loop."""


class Device:
    """The registers, with the two methods by which pymodbus's requests reach a datastore."""

    def __init__(self, board: Board, manager: Manager) -> None:
        self._board, self._manager = board, manager
        self._nameplate, self._names = points.nameplate(board.config), layout.names_by_address()
        self._made_from: object = None
        self._registers: tuple[int, ...] = ()

    async def async_getValues(
        self, unit: int, function: int, address: int, count: int
    ) -> list[int] | ExcCodes:
        registers, first = self._present(), address - layout.BASE
        if first < 0 or first + count > len(registers):
            return ExcCodes.ILLEGAL_ADDRESS
        return list(registers[first : first + count])

    async def async_setValues(
        self, unit: int, function: int, address: int, values: list[int]
    ) -> ExcCodes | None:
        return await self._manager.write(
            {self._names.get(at): each for at, each in enumerate(values, address)}
        )

    def _present(self) -> tuple[int, ...]:
        live, written = self._board.live, self._manager.written
        beat = int(self._board.clock()) % 0xFFFF if live else None
        if (made_from := (live and live.telemetry["time_s"], beat, written)) != self._made_from:
            values, cells = points.readings(self._board.config, live)
            self._registers = layout.registers(self._nameplate | values | written | {"Hb": beat}, cells)
            self._made_from = made_from
        return self._registers


class Connections:
    def __init__(self, device: Device) -> None:
        self._device = cast(ModbusServerContext, device)
        self._framer = FramerSocket(DecodePDU(is_server=True))
        self._tasks: set[asyncio.Task[None]] = set()
        self._open: dict[asyncio.StreamWriter, tuple[bool, float]] = {}
        """Whether each has been served, and when it was last heard. The least makes room for a new one."""

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """The task is made here, as asyncio would log the cancelling of one of its own as an error."""
        self._tasks.add(task := asyncio.create_task(self._serve(reader, writer)))
        task.add_done_callback(self._tasks.discard)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clock, patience_s = asyncio.get_running_loop().time, FIRST_REQUEST_S
        if len(self._open) >= MAX_CONNECTIONS:
            self._drop(min(self._open, key=self._open.__getitem__))
        self._open[writer] = False, clock()
        writer.transport.set_write_buffer_limits(0)
        try:
            with contextlib.suppress(OSError, EOFError):  # a time-out is an OSError
                while (request := await _receive(reader, patience_s)) and writer in self._open:
                    self._open[writer], patience_s = (True, clock()), IDLE_S
                    transaction, unit, data = request
                    response = await self._answer(unit, data)
                    response.transaction_id, response.dev_id = transaction, unit
                    writer.write(self._framer.buildFrame(response))
                    async with asyncio.timeout(STALL_S):
                        await writer.drain()
                    await asyncio.sleep(PACE_S)
        finally:
            self._drop(writer)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def _drop(self, writer: asyncio.StreamWriter) -> None:
        self._open.pop(writer, None)
        writer.transport.abort()

    async def _answer(self, unit: int, data: bytes) -> ModbusPDU:
        function = data[0]
        if unit != points.UNIT:
            return ExceptionResponse(function, ExcCodes.GATEWAY_NO_RESPONSE)
        if function not in (READ, WRITE_ONE, WRITE_MANY):
            return ExceptionResponse(function, ExcCodes.ILLEGAL_FUNCTION)
        if function != WRITE_MANY and len(data) != 5:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_VALUE)
        try:
            request = self._framer.decoder.decode(data)
        except ModbusException:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_VALUE)
        response = await request.datastore_update(self._device, unit)
        # The answer to a single write is its echo, where pymodbus would read the register back.
        return request if function == WRITE_ONE and not response.isError() else response


async def _receive(reader: asyncio.StreamReader, patience_s: float) -> tuple[int, int, bytes] | None:
    """The transaction's number, the unit and the request. None if it is not Modbus."""
    async with asyncio.timeout(patience_s):
        first = await reader.readexactly(1)
    async with asyncio.timeout(STALL_S):
        transaction, protocol, length, unit = HEADER.unpack(first + await reader.readexactly(HEADER.size - 1))
        if protocol or not 2 <= length <= MAX_LENGTH:
            return None
        return transaction, unit, await reader.readexactly(length - 1)


@contextlib.asynccontextmanager
async def serving_sunspec(board: Board, socket: Path) -> AsyncIterator[tuple[str, int]]:
    """Serve until the block ends. It is given the host and port."""
    settings = board.config.monitor.modbus
    assert settings
    manager = Manager(board, settings, socket)
    connections = Connections(Device(board, manager))
    host, port = split_address(settings.listen)
    try:
        listener = await asyncio.start_server(
            connections.accept, host, PORT if port is None else port, limit=MAX_LENGTH
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        hint = "choose a port above 1023" if isinstance(error, PermissionError) else "choose another address"
        raise InputError(
            f"cannot listen on {settings.listen}: {cause}; {hint} in monitor.modbus.listen"
        ) from error
    watcher = asyncio.create_task(manager.watch_heartbeat())
    try:
        yield host, listener.sockets[0].getsockname()[1]
    finally:
        watcher.cancel()
        listener.close()
        connections.close()
