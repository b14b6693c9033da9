"""Does the service's memory stay flat?

The service's own loop, with its recorder and telemetry, drives the simulated pack in simulated time: WLTC
until the pack is low, then a charge, over and over. Growth is counted from the hundredth step.

    python -m tests.benchmarks.service_memory [--steps 100000]
"""

import argparse
import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from controller.cli.init import TEMPLATE
from controller.control.step import Controller
from controller.gateway import Power
from controller.service.assembly import open_loop
from firmware_bridge.bus import BusHealth
from firmware_bridge.config.loader import override
from firmware_bridge.logs import configure_logging
from hil.config import load_sim_config
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.plant import Plant

WARM_UP_STEPS = 100
LIMIT_MB = 5


def resident_mb(pid="self", field="VmRSS"):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


class PlantLink:
    health = BusHealth(up=True)

    def __init__(self, plant):
        self.plant, self.now_s, self._inbox = plant, 0.0, []
        self.send([])

    def send(self, frames):
        self._inbox += [(self.now_s, frame) for frame in self.plant.step(frames, self.now_s)]

    def receive(self, wait_s=0.0):
        frames, self._inbox = self._inbox, []
        return frames

    def run_until(self, end_s):
        while self.plant.next_step_s <= end_s:
            self.now_s = self.plant.next_step_s
            self.send([])
        self.now_s = end_s


def measure(folder, steps):
    changes = {"control.engine": "search", "service.enable_at_start": True, "service.recorder.max_mb": 32}
    config = override(load_sim_config(TEMPLATE), changes)
    link, demand_w = PlantLink(Plant(config, initial_cells(config))), wltc(config)
    states, resident, charging = Counter(), [], False
    with open_loop(config, Controller(config), link, folder, clock=lambda: link.now_s) as loop:
        for number in range(steps):
            soc = link.plant.pack.state.soc.mean()
            charging = soc < (0.9 if charging else 0.2)
            window_w = demand_w.take(number + np.arange(config.control.horizon), mode="wrap")
            loop.desk.submit(Power((-120.0,) if charging else tuple(window_w.tolist()), 1.0))
            link.run_until(loop.next_tick_s)
            states[loop.poll().mode] += 1
            if (number + 1) % WARM_UP_STEPS == 0:
                resident.append(resident_mb())
    return {
        "steps": steps,
        "states": states,
        "growth_mb": round(max(resident) - resident[0], 2),
        "dropped_steps": loop.desk.telemetry["recorder"]["dropped_steps"],
        "recording_mb": round(sum(path.stat().st_size for path in (folder / "recording").iterdir()) / 1e6, 1),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=100_000)
    configure_logging()
    with tempfile.TemporaryDirectory() as folder:
        result = measure(Path(folder), parser.parse_args().steps)
    print(json.dumps(result, indent=2))
    sys.exit(0 if result["growth_mb"] < LIMIT_MB else 1)


if __name__ == "__main__":
    main()
