"""Real-time priority and CPU pinning. Linux applies each to one thread, and to whatever that then starts."""

import contextlib
import os
from collections.abc import Collection

import structlog

from firmware_bridge.errors import InputError

log = structlog.get_logger()


def pin_to(cpus: Collection[int]) -> None:
    if not cpus:
        return
    usable = sorted(os.sched_getaffinity(0))
    try:
        os.sched_setaffinity(0, cpus)
    except OSError as error:
        raise InputError(f"service.cpus: cannot run on {list(cpus)}; this machine offers {usable}") from error


def take_priority(priority: int | None) -> None:
    """A refusal is only a warning: a pack is better served at normal priority than not at all."""
    if priority is None:
        return
    try:
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(priority))
    except OSError as error:
        fix = "set LimitRTPRIO and RestrictRealtime=no in the unit"
        log.warning("running at normal priority", cause=error.strerror, fix=fix)


def rank_below(priority: int | None, pid: int | None) -> None:
    """Put the solver's process (or, with 0, this thread) just below the control loop.

    It then gets ahead of the machine's other work, but cannot starve the loop that may have to kill it.
    """
    if priority is not None and pid is not None:
        with contextlib.suppress(OSError):
            os.sched_setscheduler(pid, os.SCHED_RR, os.sched_param(priority - 1))
