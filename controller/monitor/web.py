"""The HTTP server. It only answers: browsers poll, so a client costs nothing between its requests."""

import asyncio
import json
import logging
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from controller.config.monitor import Monitor, split_address
from controller.monitor.board import Board
from controller.monitor.metrics import Metrics
from firmware_bridge.errors import InputError

ASSETS = Path(__file__).with_name("assets")
MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
METRICS_TYPE = "text/plain; version=0.0.4"
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
}
EVENTS_SHOWN = 6
MAX_CONNECTIONS = 256
CONNECTION_LIFE_S = 10.0
"""Each serves one request. One that has not finished by then has stalled."""
SWEEP_S = 0.2


def page_state(board: Board) -> dict[str, Any]:
    """What the page draws. Unlike the exports it gets old readings too, with the reason to grey them out."""
    config, last = board.config, board.last
    state: dict[str, Any] = {
        "name": config.monitor.name,
        "trouble": board.trouble,
        "age_s": board.age_s,
        "limits": config.limits.model_dump(
            include={"cell_voltage_v", "pack_voltage_v", "current_a", "soc", "temperature_c"}
        ),
        "load_leads": config.load.leads,
        "energy": board.meter.counted,
        "step": None,
    }
    if last:
        telemetry = last.telemetry
        newest_first = sorted(board.last_active_s.items(), key=lambda each: -each[1])
        state["events"] = [
            fault._asdict() | {"age_s": board.clock() - active_s}
            for fault, active_s in newest_first
            if fault not in last.faults
        ][:EVENTS_SHOWN]
        state["step"] = {
            **{
                key: telemetry[key]
                for key in ("time_s", "period_s", "state", "enabled", "source", "limited_by")
            },
            **{key: telemetry[key] for key in ("deadline_misses", "recorder")},
            "contactor_closed": bool(telemetry["pack"] and telemetry["pack"]["contactor_closed"]),
            "doubt": last.doubt,
            "faults": [fault._asdict() for fault in last.faults],
            "values": last.pack | last.control,
            "cells": last.cells,
        }
    return state


def _json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def _routes(board: Board) -> dict[str, tuple[str, Callable[[], bytes]]]:
    def history(span: str) -> bytes:
        return _json(board.histories[span].table(board.clock()))

    routes: dict[str, tuple[str, Callable[[], bytes]]] = {
        f"/{path.name}": (MEDIA_TYPES[path.suffix], partial(bytes, path.read_bytes()))
        for path in ASSETS.iterdir()
        if path.suffix in MEDIA_TYPES
    }
    return routes | {
        "/": routes["/page.html"],
        "/metrics": (METRICS_TYPE, Metrics(board).text),
        "/state": ("application/json", lambda: _json(page_state(board))),
        **{f"/history/{span}": ("application/json", partial(history, span)) for span in board.histories},
    }


def _our_own_failure(record: logging.LogRecord) -> bool:
    """A malformed request gets its refusal, but cannot fill the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


@asynccontextmanager
async def serving(board: Board) -> AsyncIterator[str]:
    """Serve until the block ends. It is given the page's address."""
    routes = _routes(board)

    async def answer(request: web.BaseRequest) -> web.StreamResponse:
        if request.method not in ("GET", "HEAD"):
            response = web.Response(
                status=405, text="The monitor is read-only.\n", headers={"Allow": "GET, HEAD"}
            )
        elif request.body_exists:
            response = web.Response(status=413, text="A request takes no body.\n")
        elif request.path not in routes:
            response = web.Response(status=404, text="The page is at /, and the metrics at /metrics.\n")
        else:
            media_type, body = routes[request.path]
            headers = HEADERS | {"Content-Type": f"{media_type}; charset=utf-8"}
            response = web.Response(body=body(), headers=headers)
        response.force_close()
        return response

    logger = logging.getLogger(__name__)
    logger.addFilter(_our_own_failure)
    server = web.Server(answer, logger=logger, access_log=None, lingering_time=0, auto_decompress=False)
    listen = board.config.monitor.listen
    host, port = split_address(listen)
    port = split_address(Monitor().listen)[1] if port is None else port
    try:
        listener = await asyncio.get_running_loop().create_server(server, host, port or 0)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise InputError(
            f"cannot listen on {listen}: {cause}; choose another address with --listen"
        ) from error
    sweeper = asyncio.create_task(_drop_stalled(server))
    try:
        yield f"http://{f'[{host}]' if ':' in host else host}:{listener.sockets[0].getsockname()[1]}/"
    finally:
        sweeper.cancel()
        listener.close()
        _abort(server.connections)


async def _drop_stalled(server: web.Server) -> None:
    """The oldest connections go, so that stalled ones can use up neither memory nor the room for others."""
    loop = asyncio.get_running_loop()
    opened_s: dict[web.RequestHandler, float] = {}
    while True:
        await asyncio.sleep(SWEEP_S)
        now_s = loop.time()
        opened_s = {each: opened_s.get(each, now_s) for each in server.connections}
        oldest_first = sorted(opened_s, key=opened_s.__getitem__)
        _abort(oldest_first[:-MAX_CONNECTIONS])
        _abort([each for each in oldest_first if now_s - opened_s[each] > CONNECTION_LIFE_S])


def _abort(connections: list[web.RequestHandler]) -> None:
    for connection in connections:
        if connection.transport:
            connection.transport.abort()
