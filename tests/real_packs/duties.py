"""Duties, with the settings that `init` writes. As a script, it prints each one's totals as JSON.

It also runs on 5401547: `python duties.py SHARED DUTY... [KEY=VALUE...]`.
"""

import csv
import inspect
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from controller.cli.init import TEMPLATE
from firmware_bridge.config.loader import override
from hil.config import load_sim_config
from hil.inputs.cells import at_rest
from hil.inputs.demand import read_demand, wltc
from hil.sim import Metrics, open_loop, run

AGED_SOH = np.random.default_rng(0).uniform(0.8, 1.0, 20)
DATASHEET = ("--cell", "lfp", "--cells", "16", "--capacity-ah", "280", "--impedance-mohm", "0.25")
NOISE = {"plant.voltage_noise_v": 0.002, "plant.current_noise_a": 0.2, "plant.temperature_noise_c": 0.2}
DAY = 1440
QUICK = {"quick": True} if "quick" in inspect.signature(open_loop.__wrapped__).parameters else {}


def tutorial_pack():
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", "-m", "controller", "init", folder, *DATASHEET]
        subprocess.run(command, check=True, capture_output=True)
        return load_sim_config(Path(folder) / "packrank.toml")


def aged(_shared):
    """The study pack, with SOH from 0.8 to 1, gives 300 W until it is empty."""
    return load_sim_config(TEMPLATE), 0.8, AGED_SOH, np.full(1600, 300.0)


def driven(_shared):
    """The same pack on WLTC."""
    config = load_sim_config(TEMPLATE)
    return config, 0.8, AGED_SOH, wltc(config)


def tutorial(_shared):
    return tutorial_pack(), 0.35, np.linspace(0.8, 0.95, 16), np.repeat([6000.0, -3000.0], [2400, 300])


def household(shared):
    """The tutorial's pack, of retired cells and with noisy sensors, at a period of 60 s."""
    config = override(tutorial_pack(), NOISE | {"control.period_s": 60.0})
    with (shared / "cells" / "retired-soh.csv").open() as file:
        measured = [float(row["soh"]) for row in csv.DictReader(file) if row["chemistry"] == "lfp"]
    demand_w = read_demand(shared / "field" / "household-year.csv", config)
    demand_w = demand_w[: len(demand_w) // DAY * DAY]
    return config, 0.5, np.random.default_rng(0).choice(measured, 16, replace=False), demand_w


def totals(duty, shared, changes=None):
    config, soc, soh, demand_w = duty(shared)
    config = override(config, {"control.engine": "search"} | (changes or {}))
    metrics, transitions, flowing, certified, before = Metrics(config), 0, 0, 0, None
    with open_loop(config, at_rest(config, soc, soh), **QUICK) as loop:
        for sample in run(loop, demand_w):
            metrics.add(sample)
            engaged = sample.operation.engaged
            transitions += 0 if before is None else int(np.count_nonzero(engaged != before))
            flowing += bool(sample.operation.current_a)
            certified += bool(sample.operation.current_a) and sample.decision.plan.status == "optimal"
            before = engaged
    summary = metrics.summary()
    return {
        "transitions": transitions,
        "out_wh": summary.energy.out_wh,
        "loss_wh": summary.energy.loss_wh,
        "certified": certified / flowing,
        "limits_broken": summary.limits_broken,
        "faults": summary.faults,
    }


if __name__ == "__main__":
    shared, *words = sys.argv[1:]
    changes = {key: json.loads(value) for key, _, value in (word.partition("=") for word in words) if value}
    for name in (word for word in words if "=" not in word):
        print(json.dumps({"duty": name} | totals(globals()[name], Path(shared), changes)), flush=True)
