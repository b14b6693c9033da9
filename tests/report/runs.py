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
