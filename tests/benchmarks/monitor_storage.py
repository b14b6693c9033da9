"""What the monitor costs the gateway's disk, and what its MQTT messages cost Home Assistant's recorder.

    python -m tests.benchmarks.monitor_storage [--minutes 5] [--cells 200]

The disk's share is two simulated days at 1 Hz, of which the second is measured, with one fault active.
The recorder's is `packrank demo` in real time: it gets a row whenever an enabled entity's state changes.
"""

import argparse
import asyncio
import json
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import numpy as np
from jinja2 import Template

from controller.monitor.assembly import HISTORY_SAVE_S
from controller.monitor.history import History
from controller.monitor.history.ageing import DAY_S, MAX_DAYS
from controller.monitor.history.events import Condition
from controller.monitor.history.samples import COLUMNS
from tests.monitor.site import NOON_S, Broker, Listener

INTERVAL_S = 5
"""The default of `monitor.mqtt.interval_s`."""


def written_bytes():
    return int(dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())["wchar"])


async def live_a_day(history, from_s, cells, random):
    fault = Condition("gateway", "cells_out", "degrade", "Cell 3 is excluded by an operator.")
    for second, row in enumerate(random.random((DAY_S, len(COLUMNS))).tolist()):
        history.samples.add(from_s + second, dict(zip(COLUMNS, row, strict=True)))
        if second % HISTORY_SAVE_S == 0:
            history.events.see(from_s + second, [fault], True)
            history.ageing.add(from_s + second, *random.random((2, cells)))
            await history.save()


def disk(folder, cells):
    path, random = folder / "history.sqlite", np.random.default_rng(0)
    with closing(History(path)) as history:
        asyncio.run(live_a_day(history, NOON_S, cells, random))
        before = written_bytes()
        asyncio.run(live_a_day(history, NOON_S + DAY_S, cells, random))
        daily = written_bytes() - before
    new = path.stat().st_size
    with closing(History(path)) as history:
        for day in range(MAX_DAYS):
            history.ageing.add(NOON_S + day * DAY_S, *random.random((2, cells)))
    sizes = {"written_a_day": daily, "file_when_new": new, "file_after_20_years": path.stat().st_size}
    return {f"{name}_mb": round(size / 1e6, 1) for name, size in sizes.items()}


def recorder(folder, minutes):
    broker = Broker(folder, "allow_anonymous true")
    words = ["-m", "packrank", "demo", "--listen", "127.0.0.1:0", "--mqtt", broker.address]
    with broker.running(), Listener(broker) as other, subprocess.Popen([sys.executable, *words]) as demo:
        time.sleep(60 * minutes)
        demo.send_signal(signal.SIGINT)
    (device,) = (json.loads(sent[-1]) for topic, sent in other.heard.items() if topic.endswith("/config"))
    states = [state for state in map(json.loads, other.heard[device["state_topic"]]) if state["power_w"]]
    enabled = [
        Template(entity["value_template"])
        for entity in device["components"].values()
        if "value_template" in entity and entity.get("enabled_by_default", True)
    ]
    shown = np.array([[entity.render(value_json=state) for entity in enabled] for state in states])
    rows = {}
    for every in (1, 6, 12):
        changed = np.mean([np.sum(before != after) for before, after in pairwise(shown[::every])])
        rows[f"rows_a_day_at_{every * INTERVAL_S}_s"] = round(changed * DAY_S / (every * INTERVAL_S), -3)
    return {"entities": len(enabled), **rows}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--cells", type=int, default=200)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print(
            json.dumps(disk(Path(folder), options.cells) | recorder(Path(folder), options.minutes), indent=2)
        )


if __name__ == "__main__":
    main()
