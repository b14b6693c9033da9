"""`packrank study`."""

import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import click
import structlog

from controller.config.control import MAX_HORIZON
from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted
from firmware_bridge.runtime.stop import stop_on_signal
from hil.cli.options import PATH, chosen_cells, pack_options
from hil.cli.progress import INTERRUPTED, progress_bar
from hil.config import load_sim_config
from hil.inputs.demand import read_demand, wltc
from hil.reference.backends import SolverName, require_scip
from hil.study.assemble import assemble
from hil.study.jobs import Job, Part, jobs_of
from hil.study.measure import Record
from hil.study.policies import choose_solver
from hil.study.runner import finish, load_finished
from hil.study.settings import PRESETS, Case, identity
from hil.study.store import Store, open_store
from hil.study.text import describe
from hil.study.workers import cluster_workers, local_workers, usable_cores

log = structlog.get_logger()

MAX_STEPS, MAX_DRAWS, MAX_POINTS = 100_000, 1000, 50
CLUSTER_JOBS = 1000


def _within(lowest: float, highest: float) -> Callable[[str], float]:
    """Unlike click's FloatRange, this refuses NaN."""

    def number(text: str) -> float:
        if not lowest <= float(text) <= highest:
            raise ValueError(f"{quoted(text)} is not from {lowest:g} to {highest:g}")
        return float(text)

    return number


def _listed(item: Callable[[str], float]) -> Callable[[str], tuple[float, ...]]:
    def numbers(text: str) -> tuple[float, ...]:
        values = sorted({item(word) for word in text.replace(",", " ").split()})
        if not 1 <= len(values) <= MAX_POINTS:
            raise ValueError(f"give 1 to {MAX_POINTS} values, separated by commas")
        return tuple(values)

    return numbers


@click.command()
@click.argument("folder", type=PATH)
@click.option(
    "--preset", type=click.Choice(list(PRESETS)), default="quick", show_default=True, help="How much to run."
)
@click.option(
    "--only", type=click.Choice(get_args(Part)), multiple=True, help="Run this part. May be repeated."
)
@pack_options
@click.option("--demand", type=PATH, metavar="CSV", help="Power or speed over time. Default: WLTC class 3b.")
@click.option("--steps", type=click.IntRange(1, MAX_STEPS), help="Length of each closed loop.")
@click.option("--states", type=click.IntRange(1, MAX_STEPS), help="States compared on each trajectory.")
@click.option("--draws", type=click.IntRange(2, MAX_DRAWS), help="Monte Carlo draws for each ranking.")
@click.option("--sizes", type=_listed(click.IntRange(2, 512)), metavar="N,...", help="Cell counts to sweep.")
@click.option("--horizons", type=_listed(click.IntRange(1, MAX_HORIZON)), metavar="N,...", help="To sweep.")
@click.option("--spreads", type=_listed(_within(0, 50)), metavar="X,...", help="Times the paper's, to sweep.")
@click.option("--online-limit", "online_limit_s", type=_within(1e-3, 3600), metavar="S", help="In the loop.")
@click.option(
    "--reference-limit", "reference_limit_s", type=_within(1e-3, 3600), metavar="S", help="Offline."
)
@click.option(
    "--solver", type=click.Choice(get_args(SolverName)), help="Default: Gurobi if licensed, else SCIP."
)
@click.option("--jobs", "workers", type=click.IntRange(1, 1024), help="Local processes. Default: one a core.")
@click.option("--cluster", metavar="ADDRESS", help="Run on the Dask scheduler at this address.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def study(
    folder: Path,
    preset: str,
    only: tuple[Part, ...],
    config_path: Path | None,
    initial: Path | None,
    seed: int | None,
    demand: Path | None,
    solver: SolverName | None,
    workers: int | None,
    cluster: str | None,
    as_json: bool,
    **changes: Any,
) -> None:
    """Repeat the paper's study, and keep the results in FOLDER. Run it again to resume."""
    if workers and cluster:
        raise InputError("--jobs and --cluster both say where to run; use one")
    settings = replace(PRESETS[preset], **{key: value for key, value in changes.items() if value is not None})
    config = override(load_sim_config(config_path), {"control.engine": "search"})
    demand_w = read_demand(demand, config) if demand else wltc(config)
    steps = changes["steps"] or min(settings.steps or MAX_STEPS, len(demand_w))
    nominal = Case(config, chosen_cells(config, initial, seed), demand_w, steps)
    if not nominal.active_steps:
        raise InputError(
            f"{demand}: no power is requested in the first {steps} steps; give more with --steps"
        )
    settings = replace(settings, solver=choose_solver(config, solver))
    parts = {part: jobs_of(part, settings, nominal) for part in get_args(Part)}
    wanted = {job.name: job for part, jobs in parts.items() if part in only or not only for job in jobs}
    if settings.solver == "scip" and set(only) != {"monte-carlo"} and not cluster:
        require_scip()

    with open_store(folder, identity(settings, nominal)) as store:
        done = load_finished(store, {job.name: job for jobs in parts.values() for job in jobs}.values())
        _work(list(wanted.values()), done, store, workers or usable_cores(), cluster)
        result = assemble(settings, store.identity, parts, done)
        path = store.save_result(result)
    click.echo(result.model_dump_json(indent=1) if as_json else describe(result))
    log.info("saved", file=str(path))


def _work(jobs: list[Job], done: dict[str, Record], store: Store, workers: int, cluster: str | None) -> None:
    left = [job for job in jobs if job.name not in done]
    if not left:
        return
    executors = cluster_workers(cluster) if cluster else local_workers(workers)
    with executors as executor, stop_on_signal() as stop, progress_bar() as progress:
        log.info("studying", jobs=len(jobs), done=len(jobs) - len(left))
        task = progress.add_task("Studying", total=100, completed=_percent(jobs, done))

        def finished(job: Job) -> None:
            progress.update(task, completed=_percent(jobs, done))
            if progress.disable:
                log.info("finished", job=job.name, percent=_percent(jobs, done))

        try:
            at_once = CLUSTER_JOBS if cluster else workers
            finish(left, done, store, executor, at_once=at_once, stop=stop, finished=finished)
        except BrokenExecutor:
            raise click.ClickException("a worker died; the same command resumes the study") from None
    if missing := sum(job.name not in done for job in left):
        log.warning("interrupted; the same command resumes the study", jobs_left=missing)
        sys.exit(INTERRUPTED)


def _percent(jobs: list[Job], done: dict[str, Record]) -> int:
    return round(100 * sum(job.weight for job in jobs if job.name in done) / sum(job.weight for job in jobs))
