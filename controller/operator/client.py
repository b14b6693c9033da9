"""A client of the operator interface."""

import socket
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import zmq

from controller.operator.freshness import is_stale, patience_s
from controller.operator.keys import read_key
from controller.operator.wire import Message, decode, encode, reachable_path
from firmware_bridge.errors import InputError
from firmware_bridge.logs import printable

RETRY_S = 0.5


class NoServiceError(Exception):
    """The service cannot be reached, or does not answer. The message says what to try."""


@dataclass(frozen=True)
class Remote:
    """A service on TCP: `host:port`, the service's public key, and this client's secret key."""

    address: str
    server_key: Path
    secret_key: Path

    def __str__(self) -> str:
        return self.address


class Client:
    """One connection, for use in a `with` statement."""

    def __init__(self, target: Path | Remote, timeout_s: float = 5.0) -> None:
        self._target = target
        self._timeout_s = timeout_s

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.destroy, linger=0)
            self._socket = context.socket(zmq.DEALER)
            self._hang_ups = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
            if isinstance(self._target, Remote):
                self._connect_tcp(self._target)
            else:
                self._connect_unix(self._target, stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def ask(self, op: str, **fields: object) -> Message:
        """Send one request and return the reply. A refusal raises InputError."""
        self._socket.send(encode({"op": op, **fields}))
        end_s = time.monotonic() + self._timeout_s
        while "ok" not in (reply := self._receive(end_s)):
            pass
        if not reply["ok"]:
            raise InputError(f"the service refused: {printable(str(reply.get('error')))}")
        return reply

    def next_telemetry(self, timeout_s: float) -> Message:
        """After `ask("subscribe")`, return the next step's telemetry."""
        telemetry: Message = self._receive(time.monotonic() + timeout_s)["telemetry"]
        return telemetry

    def _receive(self, end_s: float) -> Message:
        # A service that has hung up will never answer, whatever ZeroMQ reconnects to.
        zmq.select([self._socket, self._hang_ups], [], [], max(0.0, end_s - time.monotonic()))
        if not self._socket.poll(0):
            hint = "; does it have this client's key?" if isinstance(self._target, Remote) else ""
            raise NoServiceError(f"{self._target}: the service does not answer{hint}")
        try:
            return decode(self._socket.recv())
        except ValueError as error:
            raise NoServiceError(f"{self._target}: cannot read the answer: {error}") from error

    def _connect_unix(self, path: Path, stack: ExitStack) -> None:
        try:
            name = reachable_path(path, stack)
            # ZeroMQ would retry in silence; a plain connection tells the cause at once.
            with socket.socket(socket.AF_UNIX) as probe:
                probe.settimeout(self._timeout_s)
                probe.connect(name)
        except PermissionError as error:
            raise NoServiceError(f"{path}: permission denied; join the service's group") from error
        except OSError as error:
            raise NoServiceError(f"{path}: no service is listening; is `packrank run` running?") from error
        self._socket.connect(f"ipc://{name}")

    def _connect_tcp(self, remote: Remote) -> None:
        self._socket.curve_serverkey = read_key(remote.server_key, "public")
        self._socket.curve_publickey = read_key(remote.secret_key, "public")
        self._socket.curve_secretkey = read_key(remote.secret_key, "secret")
        self._socket.ipv6 = remote.address.startswith("[")
        try:
            self._socket.connect(f"tcp://{remote.address.removeprefix('tcp://')}")
        except zmq.ZMQError as error:
            raise InputError(f"{printable(remote.address)}: write the address as HOST:PORT") from error


class Heard(NamedTuple):
    """A step's telemetry with its age; or, as `trouble`, why there is no new one."""

    telemetry: Message | None
    age_s: float = 0.0
    trouble: str | None = None


def follow(target: Path | Remote) -> Generator[Heard, None, None]:
    """Every step, through restarts of the service. It never ends."""
    while True:
        try:
            with Client(target) as client:
                yield from _steps(client)
        except (NoServiceError, InputError) as error:
            yield Heard(None, trouble=str(error))
        time.sleep(RETRY_S)


def _steps(client: Client) -> Iterator[Heard]:
    while True:
        reply = client.ask("status")
        telemetry, age_s = reply["telemetry"], reply["age_s"]
        if telemetry is None or is_stale(telemetry, age_s):
            trouble = "the control loop is not ticking" if telemetry else "the service is starting"
            yield Heard(telemetry, age_s or 0.0, trouble)
            time.sleep(RETRY_S)
            continue
        yield Heard(telemetry, age_s)
        try:
            client.ask("subscribe")
        except InputError:  # every place is taken, but asking needs none
            time.sleep(min(telemetry["period_s"] / 2, RETRY_S))
            continue
        with suppress(NoServiceError):
            while True:
                telemetry, age_s = client.next_telemetry(patience_s(telemetry["period_s"]) - age_s), 0.0
                yield Heard(telemetry)
