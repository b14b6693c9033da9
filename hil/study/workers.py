"""Where jobs run: on local cores or on a Dask cluster, behind the standard `Executor`."""

import logging
import multiprocessing
import os
import platform
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import structlog

from firmware_bridge.errors import InputError
from firmware_bridge.extras import require_extra
from firmware_bridge.inputs.text import quoted
from firmware_bridge.logs import configure_logging
from firmware_bridge.version import __version__
from hil.study.measure import Record

log = structlog.get_logger()

CONNECT_TIMEOUT_S = 10.0


@contextmanager
def local_workers(count: int) -> Iterator[Executor]:
    """Leaving the block ends the workers, and any job they are still on."""
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _serve_parent)
    try:
        yield pool
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown()


@contextmanager
def cluster_workers(address: str) -> Iterator[Executor]:
    """Leaving the block cancels what is still waiting. The cluster keeps running."""
    require_extra("cluster", "--cluster")
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"--cluster: no Dask scheduler answers at {quoted(address)}: {error}") from error
    with client:
        if not client.nthreads():  # type: ignore[no-untyped-call]
            log.warning("the cluster has no worker yet; waiting for one")
        yield client.get_executor(pure=False)  # type: ignore[no-untyped-call]


def perform(expected: str, work: Callable[..., Record], *needed: Record) -> Record:
    """A job as a worker runs it. The record says where, since it holds timings."""
    if __version__ != expected:
        raise InputError(f"a worker has packrank {__version__}, and this study needs {expected}")
    return work(*needed) | {"machine": machine()}


def usable_cores() -> int:
    return len(os.sched_getaffinity(0))


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith(("model name", "Model")))
    return f"{next(names, 'unknown processor')}, {platform.machine()}, Python {platform.python_version()}"


def _serve_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    configure_logging(logging.WARNING)  # or a line would go to standard output, among the results

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
