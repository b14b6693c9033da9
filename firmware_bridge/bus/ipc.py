"""`packrank_ipc`: a python-can interface that joins processes with no kernel module and no broker.

A bus is a folder. Each member listens on one ZeroMQ socket in it and pushes its frames to all the others.
Pushing, unlike publishing, queues from the moment of connecting, so a member misses nothing that is sent
after it has opened the bus.
"""

import contextlib
import errno
import math
import os
import secrets
import socket
import stat
import struct
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import can
import zmq

WIRE_VERSION = 1
HEADER = struct.Struct("<BBBId")
"""Version, flags, DLC, identifier, timestamp. The data follow."""
FLAGS = (
    "is_extended_id",
    "is_remote_frame",
    "is_error_frame",
    "is_fd",
    "bitrate_switch",
    "error_state_indicator",
)
SUFFIX = ".can"
QUEUE_FRAMES = 10_000
"""Beyond this a member that does not read loses frames, as on a real bus; the sender never waits."""
SWEEP_S = 1.0
LINGER_MS = 500


class IpcBus(can.BusABC):
    """`channel` is a name, private to the user, or the path of a folder, shared with the folder's group."""

    def __init__(
        self,
        channel: str | int | None = None,
        can_filters: can.typechecking.CanFilters | None = None,
        receive_own_messages: bool = False,
        fd: bool = False,
        **kwargs: Any,
    ) -> None:
        self._channel = "packrank" if channel is None else str(channel)
        self.channel_info = f"packrank_ipc channel {self._channel!r}"
        self._can_protocol = can.CanProtocol.CAN_FD if fd else can.CanProtocol.CAN_20
        self._echo = receive_own_messages
        self._name = secrets.token_hex(4) + SUFFIX
        self._peers: dict[str, zmq.Socket[bytes]] = {}
        self._send_lock = threading.Lock()
        self._sweep_at_s = 0.0
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        try:
            self._folder = _bus_folder(self._channel)
            self._inlet = self._listen()
        except (OSError, zmq.ZMQError) as error:
            self._context.destroy(linger=0)
            raise can.CanInitializationError(f"cannot join {self.channel_info}: {error}") from error
        super().__init__(self._channel, can_filters, **kwargs)

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        flags = sum(bool(getattr(msg, name)) << bit for bit, name in enumerate(FLAGS))
        packet = HEADER.pack(WIRE_VERSION, flags, msg.dlc, msg.arbitration_id, time.time()) + msg.data
        with self._send_lock:
            self._check_membership()
            self._meet_peers()
            for peer in self._peers.values():
                with contextlib.suppress(zmq.Again):
                    peer.send(packet, zmq.NOBLOCK)

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        if self._is_shutdown:
            raise can.CanOperationError("the bus is shut down")
        wait_s = SWEEP_S if timeout is None else min(timeout, SWEEP_S)
        if not self._inlet.poll(math.ceil(1000 * wait_s)):
            self._check_membership()
            return None, False
        packet = self._inlet.recv()
        if len(packet) < HEADER.size or packet[0] != WIRE_VERSION:
            return None, False
        _, flags, dlc, can_id, timestamp = HEADER.unpack_from(packet)
        kinds: dict[str, Any] = {name: bool(flags >> bit & 1) for bit, name in enumerate(FLAGS)}
        data = packet[HEADER.size :]
        return can.Message(timestamp, can_id, dlc=dlc, data=data, channel=self._channel, **kinds), False

    def shutdown(self) -> None:
        if self._is_shutdown:
            return
        super().shutdown()
        (self._folder / self._name).unlink(missing_ok=True)
        with self._send_lock:
            self._inlet.close(linger=0)
            for name, peer in self._peers.items():
                peer.close(linger=LINGER_MS if _is_listening(self._folder / name) else 0)
            self._context.term()

    def _listen(self) -> "zmq.Socket[bytes]":
        inlet = self._context.socket(zmq.PULL)
        inlet.rcvhwm = QUEUE_FRAMES
        inlet.maxmsgsize = 256
        # Take the public name only once listening, or a peer could sweep the socket away as dead.
        path = self._folder / self._name
        draft = path.with_suffix(".new")
        inlet.bind(f"ipc://{draft}")
        draft.chmod(0o660)
        with contextlib.suppress(PermissionError):
            os.chown(draft, -1, self._folder.stat().st_gid)
        draft.rename(path)
        return inlet

    def _check_membership(self) -> None:
        if self._is_shutdown:
            raise can.CanOperationError("the bus is shut down")
        if not os.access(self._folder / self._name, os.F_OK):
            raise can.CanOperationError(f"this member's socket was removed from {self._folder}", errno.ENOENT)

    def _meet_peers(self) -> None:
        names = {name for name in os.listdir(self._folder) if name.endswith(SUFFIX)}  # noqa: PTH208 (speed)
        if time.monotonic() >= self._sweep_at_s:
            self._sweep_at_s = time.monotonic() + SWEEP_S
            for name in [name for name in names if not _is_listening(self._folder / name)]:
                names.remove(name)  # left behind by a process that was killed
                with contextlib.suppress(OSError):
                    (self._folder / name).unlink()
        if not self._echo:
            names.discard(self._name)
        for name in self._peers.keys() - names:
            self._peers.pop(name).close(linger=0)
        for name in names - self._peers.keys():
            peer = self._peers[name] = self._context.socket(zmq.PUSH)
            peer.sndhwm = QUEUE_FRAMES
            peer.linger = LINGER_MS
            peer.connect(f"ipc://{self._folder / name}")


def _bus_folder(channel: str) -> Path:
    if "/" in channel:
        folder = Path(channel).absolute()
        folder.mkdir(0o770, parents=True, exist_ok=True)
        if folder.stat().st_mode & stat.S_IWOTH:
            raise PermissionError(f"anyone may write to {folder}; choose a folder of your own")
        return folder
    if channel in ("", ".", ".."):
        raise OSError("that is no name for a channel")
    home = Path(tempfile.gettempdir()) / f"packrank-bus-{os.getuid()}"
    home.mkdir(0o700, exist_ok=True)
    status = home.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(f"{home} is not private to this user")
    (home / channel).mkdir(0o700, exist_ok=True)
    return home / channel


def _is_listening(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(str(path))
        except (ConnectionRefusedError, FileNotFoundError):
            return False
        except OSError:
            pass  # a stopped process with a full backlog, or another user's socket
        return True
