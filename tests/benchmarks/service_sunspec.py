"""Can Modbus clients hurt the service, or the monitor?

Plant, service and monitor run as separate processes at 1 Hz, on loopback. One manager scans every second.
Beside it, clients send garbage, announce oversized requests, stall halfway, say nothing, and never read.

    python -m tests.benchmarks.service_sunspec [--minutes 10] [--cells 200]
"""

import argparse
import asyncio
import contextlib
import json
import random
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from controller.operator.client import Client
from controller.service.places import find_socket
from tests.benchmarks.service_deadlines import PACKRANK, start, wait_until_running
from tests.benchmarks.service_memory import resident_mb
from tests.service.test_commands import eventually, free_port

MOST_GROWTH_MB = 1.0
"""In the second half of the run."""
READ = struct.pack(">HHHBBHH", 1, 0, 6, 1, 3, 40_000, 125)
NOISE = random.Random(1)
BAD_CLIENTS = {
    "malformed": lambda: b"\1\1\1\1" + NOISE.randbytes(200),
    "oversized": lambda: struct.pack(">HHHB", 1, 0, 65_535, 1) + bytes(65_000),
    "stalled": lambda: READ[:9],
    "silent": lambda: b"",
}


async def misbehave(port, name, refusals_s):
    while True:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        began_s = time.monotonic()
        with contextlib.suppress(OSError):
            writer.write(BAD_CLIENTS[name]())
            await reader.read()
        refusals_s[name].append(time.monotonic() - began_s)
        writer.transport.abort()
        await asyncio.sleep(0.1)


async def never_read(port):
    loop = asyncio.get_running_loop()
    while True:
        with socket.socket() as client, contextlib.suppress(OSError):
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
            client.setblocking(False)
            await loop.sock_connect(client, ("127.0.0.1", port))
            while True:
                await loop.sock_sendall(client, 1000 * READ)
                await asyncio.sleep(0.1)


def scan(port):
    device, began_s = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", port, timeout=5), time.monotonic()
    device.scan()
    assert device.model_list[1].State.value == 3
    return time.monotonic() - began_s


async def load(port, pid, duration_s):
    refusals_s, scans_s, sizes_mb = defaultdict(list), [], []
    clients = [misbehave(port, name, refusals_s) for name in BAD_CLIENTS for _ in range(3)]
    tasks = list(map(asyncio.create_task, [*clients, never_read(port)]))
    end_s = time.monotonic() + duration_s
    while time.monotonic() < end_s:
        await asyncio.sleep(1)
        scans_s.append(await asyncio.to_thread(scan, port))
        sizes_mb.append(resident_mb(pid))
    assert all(task.cancel() for task in tasks)
    return refusals_s, scans_s, sizes_mb


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def measure(folder, minutes, cells):
    config, port = folder / "packrank.toml", free_port()
    init = ["init", config, "--channel", "./bus", "--cells", str(cells)]
    subprocess.run([*PACKRANK, *init], check=True, capture_output=True)
    with config.open("a") as file:
        file.write(f'\n[monitor.modbus]\nlisten = "127.0.0.1:{port}"\n')
    with contextlib.ExitStack() as stack:
        start(stack, *PACKRANK, "plant", "--config", config)
        start(stack, *PACKRANK, "run", "--config", config, "--engine", "search", "--enable")
        monitor = start(stack, *PACKRANK, "monitor", "--config", config, "--listen", "127.0.0.1:0")
        wait_until_running(find_socket(config))
        eventually(lambda: listening(port))
        with Client(find_socket(config)) as client:
            client.ask("request", power_w=2.0 * cells, expiry_s=86_400)
            first = client.ask("status")["telemetry"]
            refusals_s, scans_s, sizes_mb = asyncio.run(load(port, monitor.pid, 60 * minutes))
            last = client.ask("status")["telemetry"]
    return {
        "state": last["state"],
        **{key: last[key] - first[key] for key in ("step", "deadline_misses", "missed_ticks")},
        "scans": len(scans_s),
        "refusals": {name: len(each) for name, each in refusals_s.items()},
        "refusal_p99_s": {name: round(np.percentile(each, 99), 3) for name, each in refusals_s.items()},
        "monitor_mb": [round(part[-1], 1) for part in np.array_split(sizes_mb, 10)],
        "growth_mb": round(sizes_mb[-1] - sizes_mb[len(sizes_mb) // 2], 2),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--cells", type=int, default=200)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        result = measure(Path(folder), options.minutes, options.cells)
    print(json.dumps(result, indent=2))
    trouble = result["deadline_misses"] or result["missed_ticks"] or result["state"] != "running"
    sys.exit(1 if trouble or result["growth_mb"] > MOST_GROWTH_MB else 0)


if __name__ == "__main__":
    main()
