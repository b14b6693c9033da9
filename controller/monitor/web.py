"""The HTTP server. It only answers: browsers poll, so a client costs nothing between its requests."""

import asyncio
import logging
import os
import re
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from controller.config.monitor import Monitor, split_address
from controller.monitor.board import Board
from controller.monitor.hosts import Hosts
from controller.monitor.metrics import Metrics
from controller.monitor.page import page_history, page_state
from controller.monitor.snapshot import to_json
from firmware_bridge.errors import InputError

ASSETS = Path(__file__).with_name("assets")
MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
METRICS_TYPE = "text/plain; version=0.0.4"
JSON_TYPE = "application/json"
SPANS_S = {"10min": 600.0, "hour": 3600.0, "day": 86_400.0}
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
}
UNKNOWN_HOST = "The monitor does not know this name. Use its address, or add the name to monitor.hosts.\n"
MAX_CONNECTIONS = 256
CONNECTION_LIFE_S = 10.0
"""Each serves one request. One that has not finished by then has stalled."""
SWEEP_S = 0.2


Query = Mapping[str, str]
Route = tuple[str, Callable[[Query], bytes]]


def _routes(board: Board) -> dict[str, Route]:
    def asset(content: bytes, _: Query) -> bytes:
        return content

    def history(span_s: float, query: Query) -> bytes:
        until_s = _unix_time(query, "until_s") or board.wall_clock()
        from_s = _unix_time(query, "from_s") or until_s - span_s
        return to_json(page_history(board, min(from_s, until_s), until_s))

    metrics = Metrics(board)
    routes: dict[str, Route] = {
        f"/{path.name}": (MEDIA_TYPES[path.suffix], partial(asset, path.read_bytes()))
        for path in ASSETS.iterdir()
        if path.suffix in MEDIA_TYPES
    }
    return routes | {
        "/": routes["/page.html"],
        "/metrics": (METRICS_TYPE, lambda _: metrics.text()),
        "/state": (JSON_TYPE, lambda _: to_json(page_state(board))),
        "/history/cells": (JSON_TYPE, lambda _: to_json(board.history.ageing.table())),
        **{f"/history/{name}": (JSON_TYPE, partial(history, span_s)) for name, span_s in SPANS_S.items()},
    }


def _unix_time(query: Query, key: str) -> float | None:
    if key not in query:
        return None
    if not re.fullmatch(r"\d{1,11}(\.\d{1,9})?", query[key], re.ASCII):
        raise InputError(f"{key} takes a Unix time in seconds.")
    return float(query[key])


def _our_own_failure(record: logging.LogRecord) -> bool:
    """A malformed request gets its refusal, but cannot fill the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


@asynccontextmanager
async def serving(board: Board) -> AsyncIterator[str]:
    """Serve until the block ends. It is given the page's address."""
    routes, hosts = _routes(board), Hosts(board.config.monitor)
    # Prometheus scrapes by whatever name its site uses, and a refusal would silence every alert.
    for_any_name = () if board.config.monitor.hosts else ("/metrics",)

    async def answer(request: web.BaseRequest) -> web.StreamResponse:
        if request.path not in for_any_name and not hosts.admit(request.headers.get("Host")):
            response = web.Response(status=421, text=UNKNOWN_HOST)
        elif request.method not in ("GET", "HEAD"):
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
            try:
                response = web.Response(body=body(request.query), headers=headers)
            except InputError as error:
                response = web.Response(status=400, text=f"{error}\n")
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
