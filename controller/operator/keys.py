"""CURVE keys, kept in ZeroMQ's certificate format so that other tools can read them."""

import os
import re
from pathlib import Path

import zmq

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import read_text

PUBLIC_SUFFIX, SECRET_SUFFIX = ".key", ".key_secret"
_KEY = r"""^\s*{}-key\s*=\s*"([0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{{}}@%$#]{{40}})"\s*$"""


def write_keys(stem: Path) -> tuple[Path, Path]:
    """Write a new pair to `stem`.key and `stem`.key_secret. Neither may exist."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    public_path, secret_path = Path(f"{stem}{PUBLIC_SUFFIX}"), Path(f"{stem}{SECRET_SUFFIX}")
    for path in (public_path, secret_path):
        if os.path.lexists(path):
            raise InputError(f"{path}: exists already, and a key is never overwritten")
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        with open(secret_path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(f'{text}    secret-key = "{secret}"\n')
        with public_path.open("x") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{error.filename or stem}: {error.strerror}") from error
    return public_path, secret_path


def read_key(path: Path, kind: str) -> bytes:
    """Return the "public" or "secret" key in a certificate, in Z85."""
    found = re.search(_KEY.format(kind), read_text(path), re.MULTILINE)
    if found is None:
        raise InputError(f"{path}: holds no {kind} key; `packrank keygen` makes a pair")
    return found[1].encode()


def read_client_keys(folder: Path) -> frozenset[bytes]:
    keys = frozenset(read_key(path, "public") for path in sorted(folder.glob(f"*{PUBLIC_SUFFIX}")))
    if not keys:
        raise InputError(
            f"{folder}: holds no client's public key (*{PUBLIC_SUFFIX}), so nobody could connect"
        )
    return keys
