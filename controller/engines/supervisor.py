"""The hard deadline. A solver's own time limit is soft, so it runs in a process that can be killed."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import msgpack
import structlog
import zmq

from controller.config import Config
from controller.engines.gurobi.wire import read_answer, task_message
from controller.engines.solver import Proposal, Task, TooLarge

log = structlog.get_logger()

WORKER = (sys.executable, "-P", "-m", "controller.engines.gurobi.worker")
START_TIMEOUT_S = 60.0
MAX_FAILED_STARTS = 3
RETRY_S = (5.0, 600.0)
"""A licence server may be late. The wait before each retry doubles, from the first of these to the last."""
PARTING_S = 2.0
"""How long a worker gets, at the end, to hand its licence back before it is killed."""
LIVENESS_POLL_S = 0.02
MAX_ANSWER_BYTES = 1 << 20
DEADLINE_SHARE = 0.8
"""The worker's share of the time to the deadline. The rest is for checking its plan and sending it."""


class WorkerError(Exception):
    """The worker is late, dead or talking nonsense."""


class Supervisor:
    """A `Solver` backed by a worker process, which is replaced whenever it fails.

    While a replacement starts, `propose` returns None at once, so no step waits for it.
    """

    def __init__(self, timeout_s: float, command: Sequence[str] = WORKER) -> None:
        self.unusable: str | None = None
        """Why there are no answers, once that is known. Only a licence error is ever tried again."""
        self.restarts = 0
        self._timeout_s, self._command = timeout_s, command
        self._due: float | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._ready, self._started = False, 0.0
        self._context = zmq.Context()
        self._folder = tempfile.TemporaryDirectory(prefix="packrank-")
        self._dying: list[subprocess.Popen[bytes]] = []
        self._refusals: set[str] = set()
        self._failed_starts = self._task_id = 0
        self._retry_at: float | None = None
        self._retry_s = RETRY_S[0]
        self._spawn()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process and self._process.stdin:
            self._process.stdin.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(PARTING_S)
        self._kill()
        for process in self._dying:
            process.wait()
        self._context.term()
        self._folder.cleanup()

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    @property
    def may_recover(self) -> bool:
        return self._retry_at is not None

    def due(self, monotonic_s: float) -> None:
        """Say when this step's command is due, so that time already spent is taken from the worker's."""
        self._due = monotonic_s

    def wait_ready(self) -> bool:
        """Block until a worker has solved its trial problem. False if none can."""
        while self._process and not self._ready:
            self._check_start(wait_s=LIVENESS_POLL_S)
        return self._ready

    def propose(self, task: Task | TooLarge) -> Proposal | None:
        due, self._due = self._due, None
        if isinstance(task, TooLarge):
            self._warn_once(task.cause)
            return None
        if self._retry_at is not None and time.monotonic() >= self._retry_at:
            self._retry_at = None
            self.restarts += 1
            self._spawn()
        if self._process and not self._ready:
            self._check_start(wait_s=0.0)
        timeout_s = self._timeout_s
        if due is not None:
            timeout_s = min(timeout_s, DEADLINE_SHARE * (due - time.monotonic()))
        if not self._ready or timeout_s < self._timeout_s / 10:
            return None
        try:
            return self._ask(task, timeout_s)
        except WorkerError as error:
            self._replace(str(error))
            return None

    def _ask(self, task: Task, timeout_s: float) -> Proposal | None:
        until = time.monotonic() + timeout_s
        self._task_id += 1
        message = {"id": self._task_id, "time_limit_s": timeout_s / 2, **task_message(task)}
        try:
            self._socket.send(msgpack.packb(message), zmq.DONTWAIT)
        except zmq.Again:
            raise WorkerError("it is gone") from None
        answer = self._receive(until)
        if answer is None:
            raise WorkerError("it missed the deadline")
        if answer.get("id") != self._task_id:
            raise WorkerError("it answered another question")
        if "refused" in answer:
            if answer.get("licence") is True:
                raise WorkerError(str(answer["refused"]))
            self._warn_once(str(answer["refused"]))
            return None
        try:
            return read_answer(task, answer)
        except (ValueError, TypeError, KeyError, OverflowError) as error:
            raise WorkerError(f"its answer is nonsense: {error}") from error

    def _receive(self, until: float) -> dict[str, Any] | None:
        while not self._socket.poll(int(1000 * min(max(until - time.monotonic(), 0), LIVENESS_POLL_S))):
            if self._process is None or self._process.poll() is not None:
                raise WorkerError("it died")
            if time.monotonic() >= until - 0.001:
                return None
        try:
            message = msgpack.unpackb(self._socket.recv())
        except (ValueError, TypeError) as error:
            raise WorkerError("its message is unreadable") from error
        if not isinstance(message, dict):
            raise WorkerError("its message is unreadable")
        return message

    def _check_start(self, wait_s: float) -> None:
        try:
            message = self._receive(time.monotonic() + wait_s)
            if message is None:
                if time.monotonic() - self._started > START_TIMEOUT_S:
                    raise WorkerError("it did not start")
            elif "unusable" in message:
                self._give_up(str(message["unusable"]), for_now=message.get("licence") is True)
            elif message.get("ready") is True:
                if self.unusable:
                    log.info("Gurobi is usable again")
                self._ready, self._failed_starts, self.unusable, self._retry_s = True, 0, None, RETRY_S[0]
            else:
                raise WorkerError("its greeting is nonsense")
        except WorkerError as error:
            self._failed_starts += 1
            if self._failed_starts < MAX_FAILED_STARTS:
                self._replace(str(error))
            else:
                self._give_up(f"the worker failed to start {MAX_FAILED_STARTS} times: {error}")

    @property
    def _socket_path(self) -> Path:
        """Each worker has its own, so that nothing a killed one sent can be taken for an answer."""
        return Path(self._folder.name, f"worker-{self.restarts}")

    def _spawn(self) -> None:
        address = f"ipc://{self._socket_path}"
        self._ready, self._started = False, time.monotonic()
        self._socket = self._context.socket(zmq.PAIR)
        self._socket.linger, self._socket.maxmsgsize = 0, MAX_ANSWER_BYTES
        try:
            self._socket.bind(address)
            self._process = subprocess.Popen(
                [*self._command, address],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is for the parent, which then ends the worker
            )
        except (OSError, zmq.ZMQError) as error:
            self._give_up(f"the worker cannot be started: {error}")

    def _kill(self) -> None:
        """End the worker without waiting for it."""
        self._socket.close()
        self._dying = [process for process in self._dying if process.poll() is None]
        if self._process:
            self._process.kill()
            if self._process.stdin:
                self._process.stdin.close()
            self._dying.append(self._process)
        self._process, self._ready = None, False
        self._socket_path.unlink(missing_ok=True)

    def _replace(self, cause: str) -> None:
        log.warning("replacing the Gurobi worker; the search decides meanwhile", cause=cause)
        self._kill()
        self.restarts += 1
        self._spawn()

    def _give_up(self, cause: str, for_now: bool = False) -> None:
        """A licence server that is down can also hang a start, so one that has failed is never given up."""
        if self.unusable is None:
            log.warning("Gurobi is unusable; running on the search engine", cause=cause, will_retry=for_now)
        if for_now or self.unusable:
            self._retry_at, self._retry_s = (
                time.monotonic() + self._retry_s,
                min(2 * self._retry_s, RETRY_S[1]),
            )
        self.unusable = cause
        self._kill()

    def _warn_once(self, cause: str) -> None:
        if cause not in self._refusals and len(self._refusals) < 16:
            self._refusals.add(cause)
            log.warning("Gurobi cannot take the problem; the search decides whenever that is so", cause=cause)


@contextlib.contextmanager
def open_solver(config: Config, timeout_s: float | None = None) -> Iterator[Supervisor | None]:
    """A solver that is ready or waiting for its licence, or None if the search is to decide alone."""
    if config.control.engine == "search":
        yield None
        return
    with Supervisor(timeout_s or DEADLINE_SHARE * config.control.deadline_s) as supervisor:
        yield supervisor if supervisor.wait_ready() or supervisor.may_recover else None
