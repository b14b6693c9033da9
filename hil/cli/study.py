"""`packrank study`."""

from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, get_args

import click
import structlog

from controller.config.control import MAX_HORIZON
from controller.mpc.model import CellStates
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.options import FRACTION
from firmware_bridge.inputs.sign import Positive
from hil.cli.numbers import listed, within
from hil.cli.options import PATH, chosen_cells, demand_options, pack_options, set_option
from hil.cli.workers import Workers, worker_options
from hil.config import SimConfig
from hil.inputs.demand import SimDemand, load_demand
from hil.reference.backends import SolverName, require_scip
from hil.settings import load_with, parse_settings
from hil.study.assemble import assemble
from hil.study.jobs import Job, Part, jobs_of
from hil.study.measure import Record
from hil.study.policies import choose_solver
from hil.study.runner import load_finished
from hil.study.settings import PRESETS, Case, identity
from hil.study.store import open_store
from hil.study.sweep import Sweep, parse_sweep, sweep_job
from hil.study.text import describe

log = structlog.get_logger()

MAX_STEPS, MAX_DRAWS = 100_000, 1000


@click.command()
@click.argument("folder", type=PATH)
@click.option(
    "--preset", type=click.Choice(list(PRESETS)), default="quick", show_default=True, help="How much to run."
)
@click.option(
    "--only", type=click.Choice(get_args(Part)), multiple=True, help="Run this part. May be repeated."
)
@pack_options
@set_option
@click.option("--soc", type=FRACTION, help="Start every cell at this SOC, from 0 to 1.")
@demand_options
@click.option(
    "--sweep",
    "swept",
    multiple=True,
    metavar="KEY=A,B,...",
    help="Report energy for each value of any key. May be repeated.",
)
@click.option("--quick", is_flag=True, help="In --sweep, leave out the CAN frames and the pack node.")
@click.option("--steps", type=click.IntRange(1, MAX_STEPS), help="Length of each closed loop.")
@click.option("--states", type=click.IntRange(1, MAX_STEPS), help="States compared on each trajectory.")
@click.option("--draws", type=click.IntRange(2, MAX_DRAWS), help="Monte Carlo draws for each ranking.")
@click.option("--sizes", type=listed(click.IntRange(2, 512)), metavar="N,...", help="Cell counts to sweep.")
@click.option("--horizons", type=listed(click.IntRange(1, MAX_HORIZON)), metavar="N,...", help="To sweep.")
@click.option("--spreads", type=listed(within(0, 50)), metavar="X,...", help="Times the paper's, to sweep.")
@click.option("--online-limit", "online_limit_s", type=within(1e-3, 3600), metavar="S", help="In the loop.")
@click.option("--reference-limit", "reference_limit_s", type=within(1e-3, 3600), metavar="S", help="Offline.")
@click.option(
    "--solver", type=click.Choice(get_args(SolverName)), help="Default: Gurobi if licensed, else SCIP."
)
@worker_options
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def study(
    folder: Path,
    preset: str,
    only: tuple[Part, ...],
    config_path: Path | None,
    initial: Path | None,
    seed: int | None,
    settings: tuple[str, ...],
    soc: float | None,
    demand: Path | None,
    hold: bool,
    positive: Positive | None,
    column: str | None,
    swept: tuple[str, ...],
    quick: bool,
    solver: SolverName | None,
    workers: int | None,
    cluster: str | None,
    as_json: bool,
    **changes: Any,
) -> None:
    """Repeat the paper's study or sweep a key, and keep the results in FOLDER. Run it again to resume."""
    where = Workers(workers, cluster)
    if (hold or positive or column) and not demand:
        raise InputError("--hold, --positive and --column say how to read a file; give it with --demand")
    if quick and not swept:
        raise InputError("--quick is for --sweep; for a short study, give --preset quick")
    thorough = replace(PRESETS[preset], **{key: value for key, value in changes.items() if value is not None})

    def inputs(*changed: tuple[str, object]) -> tuple[SimConfig, CellStates, SimDemand]:
        keys = parse_settings(settings) | {"control.engine": "search"} | dict(changed)
        config = load_with(config_path, keys, "--sweep" if changed else "--set")
        return (
            config,
            chosen_cells(config, initial, seed, soc),
            load_demand(demand, config, positive, hold, column),
        )

    config, cells, asked = inputs()
    steps = changes["steps"] or min(thorough.steps or MAX_STEPS, len(asked.values))
    nominal = Case(config, cells, asked.values, steps)
    sweeps = []
    for key, values in dict(map(parse_sweep, swept)).items():
        cases = (inputs((key, value)) for value in values)
        jobs = [sweep_job(*case, changes["steps"] or len(case[2].values), quick) for case in cases]
        sweeps.append(Sweep(key, values, jobs))
    chosen = only if only or sweeps else get_args(Part)
    if chosen and asked.unit != "w":
        raise InputError(f"{demand}: the paper's study takes a demand in watts; only --sweep takes amperes")
    if chosen and not nominal.active_steps:
        raise InputError(
            f"{demand}: no power is requested in the first {steps} steps; give more with --steps"
        )
    thorough = replace(thorough, solver=choose_solver(config, solver))
    parts = {part: jobs_of(part, thorough, nominal) for part in get_args(Part)}
    extra = [job for sweep in sweeps for job in sweep.jobs]
    wanted = {
        job.name: job for job in chain(*(jobs for part, jobs in parts.items() if part in chosen), extra)
    }
    if thorough.solver == "scip" and set(chosen) - {"monte-carlo"} and not cluster:
        require_scip()

    with open_store(folder, identity(thorough, nominal)) as store:
        done = load_finished(store, {job.name: job for job in chain(*parts.values(), extra)}.values())
        left = [job for job in wanted.values() if job.name not in done]
        where.do("Studying", left, done, store, lambda: _percent(list(wanted.values()), done))
        result = assemble(thorough, store.identity, parts, done, sweeps)
        path = store.save_result(result)
    click.echo(result.model_dump_json(indent=1) if as_json else describe(result))
    log.info("saved", file=str(path))


def _percent(jobs: list[Job], done: dict[str, Record]) -> int:
    return round(100 * sum(job.weight for job in jobs if job.name in done) / sum(job.weight for job in jobs))
