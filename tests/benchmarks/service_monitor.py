"""Can the monitor's clients hurt the service, or the monitor?

Plant, service and monitor run as separate processes at 1 Hz. Fifty clients ask for what the page asks for, as
often as it does; one of them keeps asking and never reads. Prometheus scrapes, and the broker is down.

    python -m tests.benchmarks.service_monitor [--minutes 20] [--cells 20]
"""

import argparse
import asyncio
import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path

import aiohttp
import numpy as np

from controller.operator.client import Client
from controller.service.places import find_socket
from tests.benchmarks.service_deadlines import PACKRANK, start, wait_until_running
from tests.benchmarks.service_memory import resident_mb
from tests.service.test_commands import free_port

CLIENTS = 50
MOST_GROWTH_MB = 1.0
"""In the second half of the run. The history itself takes 0.3 MB an hour, until it holds a day."""


async def ask(session, paths, every_s, waits_ms):
    for path in cycle(paths):
        began_s = time.monotonic()
        async with session.get(path, raise_for_status=True) as response:
            await response.read()
        waits_ms.append(1000 * (time.monotonic() - began_s))
        await asyncio.sleep(every_s)


async def stall(port):
    loop = asyncio.get_running_loop()
    while True:
        with socket.socket() as client, contextlib.suppress(OSError):
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
            client.setblocking(False)
            await loop.sock_connect(client, ("127.0.0.1", port))
            for line in cycle([b"GET /history/10min HTTP/1.1\r\n", b"Host: a\r\n", b"\r\n"]):
                await asyncio.sleep(2.0)
                await loop.sock_sendall(client, line)


async def load(port, pid, duration_s):
    waits_ms, sizes_mb = [], []
    async with aiohttp.ClientSession(f"http://127.0.0.1:{port}") as session:
        page = ["/state"] * 4 + ["/history/10min"]
        clients = [ask(session, page, 0.4, waits_ms) for _ in range(CLIENTS - 1)]
        tasks = list(
            map(asyncio.create_task, [*clients, stall(port), ask(session, ["/metrics"], 1, waits_ms)])
        )
        for _ in range(round(duration_s)):
            await asyncio.sleep(1)
            sizes_mb.append(resident_mb(pid))
        failed = sum(not task.cancel() for task in tasks)
    return waits_ms, sizes_mb, failed


def measure(folder, minutes, cells):
    config, port = folder / "packrank.toml", free_port()
    init = ["init", config, "--channel", "./bus", "--cells", str(cells)]
    subprocess.run([*PACKRANK, *init], check=True, capture_output=True)
    addresses = ("--listen", f"127.0.0.1:{port}", "--mqtt", f"127.0.0.1:{free_port()}")
    with ExitStack() as stack:
        start(stack, *PACKRANK, "plant", "--config", config)
        start(stack, *PACKRANK, "run", "--config", config, "--engine", "search", "--enable")
        monitor = start(stack, *PACKRANK, "monitor", "--config", config, *addresses)
        wait_until_running(find_socket(config))
        with Client(find_socket(config)) as client:
            first = client.ask("request", power_w=5.0 * cells, expiry_s=86_400)["step"]
            waits_ms, sizes_mb, failed = asyncio.run(load(port, monitor.pid, 60 * minutes))
            last = client.ask("status")["telemetry"]
    return {
        "steps": last["step"] - first,
        **{key: last[key] for key in ("state", "deadline_misses", "missed_ticks")},
        "requests": len(waits_ms),
        "failed_clients": failed,
        "answer_ms": {"p50": round(np.median(waits_ms), 1), "p99": round(np.percentile(waits_ms, 99), 1)},
        "monitor_mb": [round(part[-1], 1) for part in np.array_split(sizes_mb, 10)],
        "growth_mb": round(sizes_mb[-1] - sizes_mb[len(sizes_mb) // 2], 2),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--cells", type=int, default=20)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        result = measure(Path(folder), options.minutes, options.cells)
    print(json.dumps(result, indent=2))
    trouble = result["deadline_misses"] or result["missed_ticks"] or result["failed_clients"]
    sys.exit(1 if trouble or result["state"] != "running" or result["growth_mb"] > MOST_GROWTH_MB else 0)


if __name__ == "__main__":
    main()
