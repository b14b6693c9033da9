"""Real-time priority and CPU pinning. Linux applies each to the calling thread and to those it starts."""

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


def withhold_priority() -> None:
    """Start further threads and processes at normal priority. Without privilege, this cannot be undone.

    A solver that spins at real-time priority could starve the loop that has to kill it.
    """
    policy = os.sched_getscheduler(0)
    if policy in (os.SCHED_RR, os.SCHED_FIFO):
        os.sched_setscheduler(0, policy | os.SCHED_RESET_ON_FORK, os.sched_getparam(0))
