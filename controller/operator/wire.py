"""What the operator interface's two ends share: the message envelope, and addresses."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import msgpack

VERSION = 1
MAX_REQUEST_BYTES = 64 << 10
MAX_SOCKET_PATH_BYTES = 100

Message = dict[str, Any]


def encode(message: Message) -> bytes:
    data: bytes = msgpack.packb({"version": VERSION, **message})
    return data


def decode(data: bytes) -> Message:
    """Return the message in `data`, or raise ValueError with the cause."""
    try:
        message = msgpack.unpackb(data)
    except (ValueError, msgpack.UnpackException) as error:
        raise ValueError("the message is not msgpack") from error
    if not isinstance(message, dict):
        raise ValueError("the message is not a map")
    version = message.pop("version", None)
    if type(version) is not int or version != VERSION:
        raise ValueError(f"this end speaks version {VERSION} of the operator interface; send version = 1")
    return message


def reachable_path(path: Path, stack: ExitStack) -> str:
    """A name for the socket at `path` that fits a socket address, valid until `stack` closes."""
    path = path.absolute()
    if len(os.fsencode(path)) <= MAX_SOCKET_PATH_BYTES:
        return str(path)
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    stack.callback(os.close, folder)
    return f"/proc/self/fd/{folder}/{path.name}"
