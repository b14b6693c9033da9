"""`packrank simulate`."""

import json
import sys
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import get_args

import click
import structlog

from controller.cli.options import engine_option
from controller.config.control import RankingKind
from controller.recorder import Recorder
from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.options import FRACTION
from firmware_bridge.runtime.stop import stop_on_signal
from hil.cli.options import PATH, chosen_cells, pack_options
from hil.cli.progress import INTERRUPTED, progress_bar
from hil.config import load_sim_config
from hil.inputs.demand import read_demand, wltc
from hil.sim import Metrics, open_loop, run
from hil.sim.text import describe
from hil.sim.trace import check_trace_path, open_trace
from hil.study.policies import PolicyName, policy_controller

log = structlog.get_logger()


@click.command()
@pack_options
@click.option("--soc", type=FRACTION, help="Start every cell at this SOC, from 0 to 1.")
@click.option("--demand", type=PATH, metavar="CSV", help="Power or speed over time. Default: WLTC class 3b.")
@click.option("--steps", type=click.IntRange(min=1), help="Run this many steps, repeating the demand.")
@click.option("--cycles", type=click.IntRange(min=1), help="Run the demand this many times.")
@engine_option
@click.option("--ranking", type=click.Choice(get_args(RankingKind)), help="In place of control.ranking.kind.")
@click.option(
    "--policy",
    type=click.Choice(get_args(PolicyName)),
    default="prefix",
    help="One of the paper's comparisons, in place of the ranked prefix.",
)
@click.option("--no-preview", is_flag=True, help="Tell the controller only the present request.")
@click.option("--realtime", is_flag=True, help="Take one step a period, and enforce the deadline.")
@click.option("--trace", type=PATH, metavar="CSV", help="Write one row for each step.")
@click.option("--record", type=PATH, metavar="DIR", help="Write a recording for `packrank replay`.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
def simulate(
    config_path: Path | None,
    initial: Path | None,
    seed: int | None,
    soc: float | None,
    demand: Path | None,
    steps: int | None,
    cycles: int | None,
    engine: str | None,
    ranking: str | None,
    policy: PolicyName,
    no_preview: bool,
    realtime: bool,
    trace: Path | None,
    record: Path | None,
    as_json: bool,
) -> None:
    """Drive a simulated pack through a demand cycle, over CAN, and summarise the run."""
    if steps and cycles:
        raise InputError("--steps and --cycles both give the length of the run; use one")
    if policy != "prefix":
        if record or engine:
            raise InputError(f"--record and --engine are for the ranked prefix, not for --policy {policy}")
        engine = "search"  # so that no worker is started
    chosen = {"control.engine": engine, "control.ranking.kind": ranking}
    config = override(load_sim_config(config_path), {key: value for key, value in chosen.items() if value})
    cells = chosen_cells(config, initial, seed, soc)
    demand_w = read_demand(demand, config) if demand else wltc(config)
    steps = steps or (cycles or 1) * len(demand_w)
    if trace:
        check_trace_path(trace)

    metrics = Metrics(config)
    with ExitStack() as stack:
        other = None if policy == "prefix" else policy_controller(policy, config)
        loop = stack.enter_context(open_loop(config, cells, realtime=realtime, policy=other))
        recorder = stack.enter_context(Recorder(record, loop.gateway, lossless=True)) if record else None
        append = stack.enter_context(open_trace(trace, config)) if trace else None
        stop = stack.enter_context(stop_on_signal())
        progress = stack.enter_context(progress_bar())
        task = progress.add_task("Simulating", total=steps)
        for sample in run(
            loop, demand_w, steps=steps, preview=not no_preview, realtime=realtime, idle=stop.wait
        ):
            metrics.add(sample)
            if recorder and sample.step:
                recorder.record(sample.step, {"step": sample.step_ms})
            if append:
                append(sample)
            progress.advance(task)
            if stop.requested:
                break

    summary = metrics.summary()
    click.echo(json.dumps(asdict(summary), indent=2) if as_json else describe(summary))
    if summary.steps < steps:
        log.warning("interrupted", steps=summary.steps, of=steps)
        sys.exit(INTERRUPTED)
