"""`packrank simulate`."""

import json
import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

import click
import structlog

from controller.cli.options import engine_option
from controller.config.control import RankingKind
from controller.service.places import CONFIG_NAME
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.options import FRACTION
from firmware_bridge.inputs.sign import Positive
from firmware_bridge.logs import printable
from firmware_bridge.progress import progress
from firmware_bridge.runtime.stop import stop_on_signal
from hil.cli.options import PATH, chosen_cells, chosen_config, demand_options, pack_options, set_option
from hil.cli.progress import INTERRUPTED
from hil.inputs.demand import load_demand
from hil.sim.simulation import Simulation, as_json, as_text
from hil.sim.trace import check_trace_path, open_trace
from hil.study.policies import PolicyName, policy_controller

log = structlog.get_logger()

STUDY = "the built-in study pack"


@click.command()
@pack_options
@set_option
@click.option("--soc", type=FRACTION, help="Start every cell at this SOC, from 0 to 1.")
@demand_options
@click.option("--steps", type=click.IntRange(min=1), help="Run this many steps, repeating the demand.")
@click.option("--cycles", type=click.IntRange(min=1), help="Run the demand this many times.")
@click.option("--compare", is_flag=True, help="Run a fixed string beside it, and say what bypassing gained.")
@click.option("--quick", is_flag=True, help="Leave out the CAN frames and the pack node, for long runs.")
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
@click.option("--json", "in_json", is_flag=True, help="Print the summary as JSON.")
def simulate(
    config_path: Path | None,
    initial: Path | None,
    seed: int | None,
    settings: tuple[str, ...],
    soc: float | None,
    demand: Path | None,
    hold: bool,
    positive: Positive | None,
    column: str | None,
    steps: int | None,
    cycles: int | None,
    compare: bool,
    quick: bool,
    engine: str | None,
    ranking: str | None,
    policy: PolicyName,
    no_preview: bool,
    realtime: bool,
    trace: Path | None,
    record: Path | None,
    in_json: bool,
) -> None:
    """Drive a simulated pack through a demand cycle, over CAN, and summarise the run."""
    if steps and cycles:
        raise InputError("--steps and --cycles both give the length of the run; use one")
    if (hold or positive or column) and not demand:
        raise InputError("--hold, --positive and --column say how to read a file; give it with --demand")
    if quick and record:
        raise InputError("a recording holds CAN frames, which --quick leaves out; use one of the two")
    if policy != "prefix":
        if record or engine:
            raise InputError(f"--record and --engine are for the ranked prefix, not for --policy {policy}")
        engine = "search"  # so that no worker is started
    chosen = {"control.engine": engine, "control.ranking.kind": ranking}
    config = chosen_config(config_path, settings, chosen)
    cells = chosen_cells(config, initial, seed, soc)
    asked = load_demand(demand, config, positive, hold, column)
    steps = steps or (cycles or 1) * len(asked.values)
    if trace:
        check_trace_path(trace)
    facts = {"Configuration": printable(str(config_path or STUDY)), "Demand": printable(asked.description)}

    other = None if policy == "prefix" else policy_controller(policy, config)
    simulation = Simulation(config, cells, asked, steps, compare, quick, not no_preview, realtime, other)
    with ExitStack() as stack:
        stack.enter_context(simulation)
        recorder = append = None
        if record:
            from controller.recorder import Recorder

            recorder = stack.enter_context(Recorder(record, simulation.loop.gateway, lossless=True))
        if trace:
            append = stack.enter_context(
                open_trace(trace, config, compared=compare, demand_scale=asked.scale)
            )
        _warn(simulation, config_path)
        if in_json:
            log.info("simulating", **{name.lower(): fact for name, fact in facts.items()})
        stop = stack.enter_context(stop_on_signal())
        reached = stack.enter_context(progress("Simulating", steps))
        for sample, fixed in simulation.samples(stop.wait):
            if recorder and sample.step:
                recorder.record(sample.step, {"step": sample.step_ms})
            if append:
                append(sample, fixed)
            reached(sample.number + 1)
            if stop.requested:
                break

    summary, beside = simulation.summaries()
    click.echo(json.dumps(as_json(summary, beside), indent=2) if in_json else as_text(summary, beside, facts))
    if summary.steps < steps:
        log.warning("interrupted", steps=summary.steps, of=steps)
        sys.exit(INTERRUPTED)


def _warn(simulation: Simulation, config_path: Path | None) -> None:
    if config_path is None:
        for passed in filter(os.path.exists, (f"./{CONFIG_NAME}", os.environ.get("PACKRANK_CONFIG", ""))):
            log.warning(f"simulating {STUDY}, not {passed}; for that, give --config {passed}")
    for warning in simulation.warnings():
        log.warning(warning)
