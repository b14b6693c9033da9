"""The service's end of the operator interface, on a thread of its own."""

import contextlib
import errno
import os
import socket
import threading
import time
from collections import deque
from pathlib import Path
from typing import Self

import structlog
import zmq
from zmq.utils import z85

from controller.config.service import Tcp
from controller.operator.desk import Desk
from controller.operator.keys import read_client_keys, read_key
from controller.operator.wire import MAX_REQUEST_BYTES, Message, encode, reachable_path
from firmware_bridge.errors import InputError

log = structlog.get_logger()

PAUSE_S = 0.002
"""The rest after each message. It leaves the interpreter to the control loop, however hard clients push."""
MAX_SUBSCRIBERS = 32
MAX_PARTS = 3
"""The sender's identity, the empty part that a REQ socket adds, and the message."""
QUEUE_MESSAGES = 64
BIND_RETRY_S = 2.0
ZAP_ADDRESS = "inproc://zeromq.zap.01"

Socket = zmq.Socket[bytes]
Peer = tuple[Socket, tuple[bytes, ...]]


class Server:
    """Serves `desk` from entering the context to leaving it."""

    def __init__(self, desk: Desk, path: Path, tcp: Tcp | None = None) -> None:
        self._desk = desk
        self._path = path
        self._tcp = tcp
        self._client_keys: frozenset[bytes] = frozenset()
        self._subscribers: set[Peer] = set()
        self._unsent: deque[Message] = deque(maxlen=QUEUE_MESSAGES)
        self._unbound: tuple[Socket, str] | None = None
        """The TCP socket and its address, while this machine does not have that address."""
        self._bind_at_s = 0.0
        self._refusals = 0
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="operator", daemon=True)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._context = zmq.Context()
            stack.callback(self._context.destroy, linger=0)
            self._wake = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
            stack.callback(os.close, self._wake)
            self._zap = self._context.socket(zmq.REP)
            self._zap.bind(ZAP_ADDRESS)
            self._routers = [self._bind_unix(stack), *([self._bind_tcp(self._tcp)] if self._tcp else [])]
            self._stack = stack.pop_all()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        os.eventfd_write(self._wake, 1)
        self._thread.join()
        self._stack.close()

    def publish(self, telemetry: Message) -> None:
        """Hand over a step's telemetry, and return at once."""
        self._unsent.append(telemetry)
        os.eventfd_write(self._wake, 1)

    def _router(self) -> Socket:
        router = self._context.socket(zmq.ROUTER)
        router.maxmsgsize = MAX_REQUEST_BYTES
        router.rcvhwm, router.sndhwm = 8, QUEUE_MESSAGES
        router.router_mandatory = True  # so that a subscriber who has left is noticed
        return router

    def _bind_unix(self, stack: contextlib.ExitStack) -> Socket:
        router = self._router()
        try:
            name = reachable_path(self._path, stack)
            if self._path.is_socket():
                with socket.socket(socket.AF_UNIX) as probe:
                    probe.setblocking(False)
                    if probe.connect_ex(name) != errno.ECONNREFUSED:
                        raise InputError(f"{self._path}: another service is listening here")
                self._path.unlink()  # left by a service that was killed
            # Bound here and not by ZeroMQ, so that the mode is right before anyone can connect.
            with socket.socket(socket.AF_UNIX) as listener:
                listener.bind(name)
                stack.callback(self._path.unlink, missing_ok=True)
                self._path.chmod(0o660)
                listener.listen()
                listener.setblocking(False)
                router.setsockopt(zmq.USE_FD, listener.detach())
            router.bind(f"ipc://{name}")
        except (OSError, zmq.ZMQError) as error:
            raise InputError(f"{self._path}: cannot listen for operators: {error}") from error
        return router

    def _bind_tcp(self, tcp: Tcp) -> Socket:
        self._client_keys = read_client_keys(tcp.client_keys)
        router = self._router()
        router.curve_server = True
        router.curve_secretkey = read_key(tcp.secret_key, "secret")
        router.zap_domain = b"operator"
        router.ipv6 = tcp.listen.startswith("[")
        try:
            router.bind(f"tcp://{tcp.listen}")
        except zmq.ZMQError as error:
            problem = f"service.tcp.listen: cannot listen on {tcp.listen}"
            # At boot, an address from DHCP or a VPN's interface may come later than the service.
            if error.errno not in (errno.EADDRNOTAVAIL, errno.ENODEV):
                raise InputError(f"{problem}: {error.strerror}") from error
            log.warning(f"{problem}, as this machine has no such address yet; retrying")
            self._unbound = router, tcp.listen
        return router

    def _bind_again(self, router: Socket, address: str) -> None:
        self._bind_at_s = time.monotonic() + BIND_RETRY_S
        with contextlib.suppress(zmq.ZMQError):
            router.bind(f"tcp://{address}")
            self._unbound = None
            log.info("listening for operators", address=address)

    def _run(self) -> None:
        poller = zmq.Poller()
        for source in (self._wake, self._zap, *self._routers):
            poller.register(source, zmq.POLLIN)
        while not self._closing:
            if self._unbound and time.monotonic() >= self._bind_at_s:
                self._bind_again(*self._unbound)
            for source, _ in poller.poll(int(1000 * BIND_RETRY_S) if self._unbound else None):
                if source == self._wake:
                    self._broadcast()
                elif source is self._zap:
                    self._authenticate()
                else:
                    self._serve(source)
            time.sleep(PAUSE_S)

    def _authenticate(self) -> None:
        """Answer libzmq's question about a TCP client (ZeroMQ RFC 27)."""
        version, request, _domain, address, _identity, mechanism, *credentials = self._zap.recv_multipart()
        known = mechanism == b"CURVE" and z85.encode(credentials[0]) in self._client_keys
        if not known:
            self._refusals += 1
            if self._refusals.bit_count() == 1:  # ever more rarely, or a stranger could fill the log
                peer = address.decode(errors="replace")
                log.warning("refused a client with an unknown key", address=peer, total=self._refusals)
        self._zap.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])

    def _serve(self, router: Socket) -> None:
        parts, count = [router.recv()], 1
        while router.rcvmore:
            part, count = router.recv(), count + 1
            if count <= MAX_PARTS:
                parts.append(part)
            elif count % 256 == 0:
                time.sleep(PAUSE_S)
        if count > MAX_PARTS:
            return
        peer, reply = (router, tuple(parts[:-1])), self._desk.answer(parts[-1])
        if reply.get("subscribed"):
            if peer in self._subscribers or len(self._subscribers) < MAX_SUBSCRIBERS:
                self._subscribers.add(peer)
            else:
                reply = {"ok": False, "error": f"the service has {MAX_SUBSCRIBERS} subscribers already"}
        self._send(peer, encode(reply))

    def _broadcast(self) -> None:
        os.eventfd_read(self._wake)
        while self._unsent:
            telemetry = self._unsent.popleft()
            data = encode({"telemetry": telemetry}) if self._subscribers else b""
            for peer in list(self._subscribers):
                self._send(peer, data)

    def _send(self, peer: Peer, data: bytes) -> None:
        router, envelope = peer
        try:
            router.send_multipart([*envelope, data], zmq.NOBLOCK)
        except zmq.Again:
            pass  # a slow client misses messages
        except zmq.ZMQError:
            self._subscribers.discard(peer)
