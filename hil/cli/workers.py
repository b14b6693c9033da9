"""Running a command's jobs on local processes or a cluster, with progress, until done or interrupted."""

import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor

import click
import structlog

from firmware_bridge.errors import InputError
from firmware_bridge.runtime.stop import stop_on_signal
from hil.cli.options import F
from hil.cli.progress import INTERRUPTED, progress_bar
from hil.study.jobs import Job
from hil.study.measure import Record
from hil.study.runner import finish
from hil.study.store import Store
from hil.study.workers import cluster_workers, local_workers, usable_cores

log = structlog.get_logger()

CLUSTER_JOBS = 1000


def worker_options(command: F) -> F:
    cluster = click.option("--cluster", metavar="ADDRESS", help="Run on the Dask scheduler at this address.")
    jobs = click.option(
        "--jobs", "workers", type=click.IntRange(1, 1024), help="Local processes. Default: one a core."
    )
    return jobs(cluster(command))


class Workers:
    def __init__(self, count: int | None, cluster: str | None) -> None:
        if count and cluster:
            raise InputError("--jobs and --cluster both say where to run; use one")
        self._count, self._cluster = count or usable_cores(), cluster

    def do(
        self,
        label: str,
        jobs: Sequence[Job],
        done: dict[str, Record],
        store: Store,
        percent: Callable[[], int],
        after: Callable[[Job], Iterable[Job]] = lambda _: (),
    ) -> None:
        """Add each job's record to `done`. `after` gives the jobs that follow from one that has ended."""
        if not jobs:
            return
        executors = cluster_workers(self._cluster) if self._cluster else local_workers(self._count)
        with executors as executor, stop_on_signal() as stop, progress_bar() as progress:
            log.info(label.lower(), jobs=len(jobs), percent=percent())
            task = progress.add_task(label, total=100, completed=percent())

            def finished(job: Job) -> Iterable[Job]:
                progress.update(task, completed=percent())
                if progress.disable:
                    log.info("finished", job=job.name, percent=percent())
                return after(job)

            try:
                at_once = CLUSTER_JOBS if self._cluster else self._count
                missing = finish(jobs, done, store, executor, at_once=at_once, stop=stop, finished=finished)
            except BrokenExecutor:
                raise click.ClickException("a worker died; the same command resumes the study") from None
        if missing:
            log.warning("interrupted; the same command resumes the study", jobs_left=missing)
            sys.exit(INTERRUPTED)
