"""A configured score runs in a worker process. A simulation waits for it, and the service does not."""

import contextlib
import json
import os
import select
import socket
import subprocess
import sys
import time
import weakref
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import msgpack
import structlog

from controller.scoring.function import Pack, Scored
from controller.scoring.wire import LONGEST_MESSAGE, pack_to_bytes, scored_from_dict
from firmware_bridge.errors import InputError

if TYPE_CHECKING:
    from controller.config import Config
    from firmware_bridge.protocol import PackState

log = structlog.get_logger()

WORKER = (sys.executable, "-P", "-u", "-m", "controller.scoring.worker")
ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONHASHSEED": "0"}
STANDARD_ERROR = 2
DEADLINE_SHARE = 0.1
"""How much of the time to the deadline the service may spend waiting for a score."""
LOAD_S = 60.0
HUNG_S = 10.0
"""A call that takes longer than this is taken never to end."""
RESTART_S = 10.0


def wait_s(config: "Config") -> float:
    return DEADLINE_SHARE * config.control.deadline_s


class WorkerError(Exception):
    """The message ends a sentence that begins "Your score"."""


class Worker:
    """One process, which is ended with this object at the latest."""

    def __init__(self, name: str) -> None:
        self.ready = False
        self.busy_since_s: float | None = time.monotonic()
        """When it began to load, or was given the question that it has not answered yet."""
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            try:
                self._process = subprocess.Popen(
                    [*WORKER, str(theirs.fileno()), name, json.dumps(list(map(str, sys.path)))],
                    stdin=subprocess.PIPE,
                    stdout=STANDARD_ERROR,  # what the function prints must not spoil a command's result
                    pass_fds=[theirs.fileno()],
                    env=os.environ | ENVIRONMENT,
                    start_new_session=True,  # Ctrl-C is for the parent, which then ends the worker
                )
            except OSError as error:
                self._socket.close()
                raise WorkerError(f"cannot be started: {error.strerror}") from error
        with contextlib.suppress(OSError):  # a loop that never ends must not have real-time priority
            os.sched_setscheduler(self._process.pid, os.SCHED_OTHER, os.sched_param(0))
        self._socket.setblocking(False)
        self._answers = select.poll()
        self._answers.register(self._socket, select.POLLIN)
        self.end = weakref.finalize(self, _end, self._process, self._socket, os.getpid())

    def ask(self, pack: Pack) -> None:
        self.busy_since_s = time.monotonic()
        with contextlib.suppress(OSError):  # then it has ended, which `answer` reports
            self._socket.send(pack_to_bytes(pack))

    def answer(self, timeout_s: float) -> dict[str, Any] | None:
        """Its greeting, or its answer to the last question. None if that has not come yet."""
        if not self._answers.poll(1000 * timeout_s):
            longest_s = HUNG_S if self.ready else LOAD_S
            if self.busy_since_s is not None and time.monotonic() - self.busy_since_s >= longest_s:
                raise WorkerError(f"did not {'answer' if self.ready else 'load'} within {longest_s:g} s")
            return None
        try:
            message = dict(msgpack.unpackb(self._socket.recv(LONGEST_MESSAGE)))
        except (OSError, ValueError, TypeError) as error:
            raise WorkerError("has crashed, or has ended its process") from error
        if "unusable" in message:
            raise WorkerError(f"cannot be loaded: {message['unusable']}")
        self.ready, self.busy_since_s = True, None
        return message


def _end(process: "subprocess.Popen[bytes]", channel: socket.socket, parent: int) -> None:
    if os.getpid() == parent:  # and not a fork of it
        channel.close()
        process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=0.1)


def _loaded(name: str) -> Worker:
    try:
        worker = Worker(name)
        while worker.answer(LOAD_S) is None:
            pass
    except WorkerError as error:
        raise InputError(f"control.ranking.score: {name} {error}") from None
    return worker


class PatientScorer:
    """Waits for each answer, so that the machine's speed changes no decision.

    A function that hangs or crashes is given up for the rest of the run.
    """

    def __init__(self, name: str, live_wait_s: float) -> None:
        self._worker = _loaded(name)
        self._live_wait_s: float | None = live_wait_s
        self._given_up: Scored | None = None

    def score(self, state: "PackState", request: Sequence[float], unit: str, time_s: float) -> Scored:
        if self._given_up:
            return self._given_up
        try:
            self._worker.ask(Pack.of(state, request, unit, time_s))
            while (answer := self._worker.answer(HUNG_S)) is None:
                pass
        except WorkerError as error:
            self._worker.end()
            self._given_up = Scored(problem=f"{error}, and is not called again")
            return self._given_up
        if self._live_wait_s is not None and answer["took_s"] > self._live_wait_s:
            times = {"took_ms": round(1000 * answer["took_s"]), "allowed_ms": 1000 * self._live_wait_s}
            log.warning("the score is used here, but `packrank run` would not wait for it", **times)
            self._live_wait_s = None
        return scored_from_dict(answer, len(state.soc))


class TimelyScorer:
    """Waits briefly for an answer, and not at all while the function is known to be slow.

    Call `tend` after each command has gone out. It does whatever takes longer.
    """

    def __init__(self, name: str, wait_s: float) -> None:
        self._name, self._wait_s = name, wait_s
        self._worker: Worker | None = _loaded(name)
        self._lost: Worker | None = None
        """One that has failed. Ending it takes time, so that is left to `tend`."""
        self._slow = False
        self._late = Scored(problem=f"takes longer than the {1000 * wait_s:g} ms that a step can wait")
        self._failed: Scored | None = None
        """Why the last worker was lost, until another is ready."""
        self._restart_s = 0.0

    def score(self, state: "PackState", request: Sequence[float], unit: str, time_s: float) -> Scored:
        worker = self._worker
        if self._failed or worker is None:
            return self._failed or self._late
        self._catch_up(worker)
        if worker.busy_since_s is None:
            worker.ask(Pack.of(state, request, unit, time_s))
            if not self._slow and (answer := self._hear(worker, self._wait_s)):
                return scored_from_dict(answer, len(state.soc))
        return self._failed or self._late

    def tend(self) -> None:
        if self._lost:
            self._lost.end()
            self._lost = None
        elif self._worker:
            self._catch_up(self._worker)
        elif time.monotonic() >= self._restart_s:
            try:
                self._worker = Worker(self._name)
            except WorkerError as error:
                self._fail(error)

    def close(self) -> None:
        for worker in filter(None, (self._worker, self._lost)):
            worker.end()

    def _catch_up(self, worker: Worker) -> None:
        """An answer that comes late is of no use, except to tell how long the function takes."""
        if worker.busy_since_s is not None and (answer := self._hear(worker, 0.0)) is not None:
            self._slow, self._failed = answer.get("took_s", 0.0) > self._wait_s, None

    def _hear(self, worker: Worker, timeout_s: float) -> dict[str, Any] | None:
        try:
            return worker.answer(timeout_s)
        except WorkerError as error:
            self._fail(error)
            return None

    def _fail(self, error: WorkerError) -> None:
        self._failed = Scored(problem=f"{error}, and will be loaded again")
        self._restart_s = time.monotonic() + RESTART_S
        self._lost, self._worker = self._worker, None


@contextlib.contextmanager
def open_live_scorer(config: "Config") -> Iterator[TimelyScorer | None]:
    if not (name := config.control.ranking.score):
        yield None
        return
    with contextlib.closing(TimelyScorer(name, wait_s(config))) as scorer:
        yield scorer
