"""Doing a study's outstanding jobs, and saving each as it ends."""

from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait

from firmware_bridge.runtime.stop import Stop
from firmware_bridge.version import __version__
from hil.study.jobs import Job
from hil.study.measure import Record
from hil.study.store import Store
from hil.study.workers import perform

POLL_S = 0.2


def load_finished(store: Store, jobs: Iterable[Job]) -> dict[str, Record]:
    """A job whose inputs are gone is done again too: they may come out differently."""
    done: dict[str, Record] = {}
    for job in jobs:
        if not all(name in done for name in job.needs):
            store.discard(job.name)
        elif (record := store.load(job.name)) is not None:
            done[job.name] = record
    return done


def finish(
    jobs: Iterable[Job],
    done: dict[str, Record],
    store: Store,
    executor: Executor,
    *,
    at_once: int,
    stop: Stop,
    finished: Callable[[Job], Iterable[Job]],
) -> int:
    """Add each job's record to `done`, and return how many jobs a stop left undone.

    Jobs start in the order given, as soon as their inputs exist. `finished` may return further ones.
    """
    waiting = {job.name: job for job in jobs}
    running: dict[Future[Record], Job] = {}
    while (waiting or running) and not stop.requested:
        ready = [job for job in waiting.values() if all(name in done for name in job.needs)]
        for job in ready[: at_once - len(running)]:
            needed = (done[name] for name in job.needs)
            running[executor.submit(perform, __version__, job.work, *needed)] = waiting.pop(job.name)
        for future in wait(running, POLL_S, FIRST_COMPLETED).done:
            if stop.requested and future.exception():
                continue  # the signal reached the worker too
            job = running.pop(future)
            done[job.name] = future.result()
            store.save(job.name, done[job.name])
            waiting = {following.name: following for following in finished(job)} | waiting
    return len(waiting) + len(running)
