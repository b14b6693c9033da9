"""Real runs for the report to read."""

import numpy as np
from click.testing import CliRunner

from controller.cli.root import main
from controller.control.step import Controller
from controller.gateway import Exclude
from controller.recorder import Recorder
from firmware_bridge.config.loader import override
from hil.config import load_sim_config, with_cells
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.sim import ClosedLoop, Metrics, requests
from hil.sim.trace import open_trace

STEPS = 80
SILENT = range(30, 36)
EXCLUDED_FROM = 60
OVERLOADED = range(10, 13)
WEAK, LOW, HOT = 71, 18, 42
SMALL_PACK = """
[cell]
capacity_ah = 2.5
r0_ohm = 0.02
r1_ohm = 0.01
c1_farad = 2500.0
heat_capacity_j_per_k = 45.0
conductance_w_per_k = 0.2
ocv_table = [[0.0, 3.0], [0.1, 3.4], [1.0, 4.15]]

[pack]
cells = 8
switch_ohm = 0.001
ambient_c = 25.0

[limits]
cell_voltage_v = [2.8, 4.2]
pack_voltage_v = [18.0, 30.0]
current_a = [-2.5, 5.0]
soc = [0.05, 1.0]
temperature_c = [0.0, 60.0]

[control]
engine = "search"
period_s = 30.0
horizon = 3
voltage_correction = true
margins = { cell_voltage_v = 0.03, pack_voltage_v = 1.0, soc = 0.01 }

[plant]
hide_state = true
"""


def troubled_run(folder, cells=20):
    """Write `trace.csv` and `recording` of an overload, a silent pack and an excluded cell."""
    config = with_cells(
        override(load_sim_config(), {"control.engine": "search", "control.horizon": 3}), cells
    )
    demand_w = np.roll(wltc(config), -1100)[:STEPS]
    demand_w[OVERLOADED] = 80.0 * cells
    metrics = Metrics(config)
    with (
        ClosedLoop(config, initial_cells(config), Controller(config)) as loop,
        Recorder(folder / "recording", loop.gateway, lossless=True) as recorder,
        open_trace(folder / "trace.csv", config) as append,
    ):
        for number, request_w in enumerate(requests(demand_w, 3)):
            loop.to_gateway = (lambda _: []) if number in SILENT else list
            sample = loop.step(request_w, [Exclude(frozenset({2}))] if number == EXCLUDED_FROM else [])
            recorder.record(sample.step, {"step": sample.step_ms})
            append(sample)
            metrics.add(sample)
    return metrics.summary()


def compared_run(folder):
    """Write `trace.csv` of eight unequal cells run to empty on estimated SOC, beside a fixed string."""
    (folder / "pack.toml").write_text(SMALL_PACK)
    (folder / "cells.csv").write_text("SOH,Temperature (C)\n" + "1.0,25\n" * 7 + "0.8,25\n")
    (folder / "demand.csv").write_text("time_s,power_w\n0,60\n")
    files = {"config": "pack.toml", "initial": "cells.csv", "demand": "demand.csv", "trace": "trace.csv"}
    options = [f"--{option}={folder / name}" for option, name in files.items()]
    return CliRunner().invoke(main, ["simulate", *options, "--soc=90%", "--steps=150", "--compare"]).stdout


def uneven_run(folder):
    """Write `trace.csv` and `recording` of 96 cells: a weak one, a low one, and one 3 K over its limit."""
    config = with_cells(override(load_sim_config(), {"control.engine": "search", "control.horizon": 2}), 96)
    cells = initial_cells(config)
    cells.soh[WEAK - 1], cells.soc[LOW - 1] = 0.7, 0.79
    cells.temperature_c[HOT - 1] = config.limits.temperature_c[1] + 3
    metrics = Metrics(config)
    with (
        ClosedLoop(config, cells, Controller(config)) as loop,
        Recorder(folder / "recording", loop.gateway, lossless=True) as recorder,
        open_trace(folder / "trace.csv", config) as append,
    ):
        for request_w in requests(np.full(10, 600.0), 2):
            sample = loop.step(request_w)
            recorder.record(sample.step, {"step": sample.step_ms})
            append(sample)
            metrics.add(sample)
    return metrics.summary()


def report(source, *options):
    """Run the command, with the page going beside its source."""
    page = source.with_name(f"{source.name}.html")
    result = CliRunner().invoke(main, ["report", str(source), "--output", str(page), *map(str, options)])
    return result, page


def figures(page):
    """Each plot's traces by name, under the plot's key."""
    return {plot.key: {trace.get("name"): trace for trace in plot.figure["data"]} for plot in page.plots}


def headlines(page):
    return {headline.label: headline.value for headline in page.headlines}
