"""Does the service keep its deadlines on a busy machine, and within 100 MB?

The service and the plant run as separate processes on the configuration from `packrank init`, at 1 Hz, with
WLTC from a power file. Meanwhile a process spins for each core, and a client floods the operator socket.

    python -m tests.benchmarks.service_deadlines [--minutes 10] [--engine search]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from controller.operator.client import Client, NoServiceError
from controller.recorder import read_steps
from controller.recorder.replay import replay
from controller.service.places import find_socket
from hil.config import load_sim_config
from hil.inputs.demand import wltc
from tests.benchmarks.service_memory import resident_mb

PACKRANK = (sys.executable, "-m", "controller")
LIMIT_MB = 100
FLOOD = """
import sys, zmq
socket = zmq.Context().socket(zmq.DEALER)
socket.connect(f"ipc://{sys.argv[1]}")
while True:
    socket.send(bytes([0x91]) * 60_000)
"""


def start(stack, *command):
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
    stack.callback(process.terminate)
    return process


def wait_until_running(socket):
    for _ in range(120):
        time.sleep(1)
        try:
            with Client(socket) as client:
                if (client.ask("status")["telemetry"] or {}).get("state") == "running":
                    return
        except NoServiceError:
            continue
    sys.exit("the service did not connect the pack")


def measure(folder, minutes, engine):
    config = folder / "packrank.toml"
    subprocess.run([*PACKRANK, "init", config, "--channel", "./bus"], check=True, capture_output=True)
    config.write_text(config.read_text().replace("# power_file", "power_file"))
    socket, steps = find_socket(config), round(60 * minutes)
    with ExitStack() as stack:
        start(stack, *PACKRANK, "plant", "--config", config)
        service = start(stack, *PACKRANK, "run", "--config", config, "--engine", engine, "--enable")
        wait_until_running(socket)
        for _ in os.sched_getaffinity(0):
            start(stack, sys.executable, "-c", "while True: pass")
        start(stack, sys.executable, "-c", FLOOD, socket)
        rows = (f"{second},{watts}\n" for second, watts in enumerate(wltc(load_sim_config())))
        (folder / "power.txt").write_text("time_s,power_w\n" + "".join(rows))
        with Client(socket) as client:
            client.ask("subscribe")
            seen = [client.next_telemetry(30)["step"] for _ in range(steps)]
            last = client.ask("status")["telemetry"]
        peak_mb, load = resident_mb(service.pid, "VmHWM"), os.getloadavg()[1]

    recording = folder / "packrank-state" / "recording"
    recorded = [step for step in read_steps(recording) if seen[0] <= step.number <= seen[-1]]
    ready_ms = [step.timings_ms["late"] + step.timings_ms["step"] for step in recorded]
    return {
        "steps": len(recorded),
        "states": Counter(step.outcome["state"] for step in recorded),
        "deadline_misses": last["deadline_misses"],
        "missed_ticks": last["missed_ticks"],
        "telemetry_missed": seen[-1] - seen[0] + 1 - len(seen),
        "tick_to_command_ms": dict(
            zip(("p50", "p99", "max"), np.percentile(ready_ms, [50, 99, 100]).round(1), strict=True)
        ),
        "deadline_ms": 1000 * last["deadline_s"],
        "peak_mb": round(peak_mb, 1),
        "load_average": round(load, 1),
        "recorded_bytes_a_step": sum(path.stat().st_size for path in recording.iterdir()) // last["step"],
        "mismatches": replay(recording).mismatches,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--engine", choices=["search", "gurobi"], default="search")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        result = measure(Path(folder), options.minutes, options.engine)
    print(json.dumps(result, indent=2))
    missed = result["deadline_misses"] or result["missed_ticks"] or result["mismatches"]
    stopped = result["states"].keys() - {"running", "degraded"}
    sys.exit(1 if missed or stopped or result["peak_mb"] >= LIMIT_MB else 0)


if __name__ == "__main__":
    main()
