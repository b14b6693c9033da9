"""Where the service keeps its files. Clients find its socket by the same rule."""

import os
from dataclasses import dataclass
from pathlib import Path

from firmware_bridge.config.loader import read_toml
from firmware_bridge.errors import InputError

CONFIG_NAME = "packrank.toml"
SYSTEM_CONFIG = Path("/etc/packrank") / CONFIG_NAME
SYSTEM_STATE = Path("/var/lib/packrank")
SYSTEM_MONITOR_STATE = Path("/var/lib/packrank-monitor")
SYSTEM_RUNTIME = Path("/run/packrank")
SOCKET_NAME = "operator.sock"


@dataclass(frozen=True)
class Places:
    state_dir: Path
    socket: Path


def default_config() -> Path:
    """The configuration in the current folder if there is one, or else the system's."""
    return Path(CONFIG_NAME) if os.access(CONFIG_NAME, os.F_OK) else SYSTEM_CONFIG


def places(config_file: Path, state_dir: Path | None = None, socket: Path | None = None) -> Places:
    """Fill in what the configuration leaves open: system folders for the system's, or else one beside it."""
    config_file = config_file.absolute()
    system = config_file.parent.resolve() == SYSTEM_CONFIG.parent.resolve()
    state_dir = state_dir or (SYSTEM_STATE if system else config_file.with_name(f"{config_file.stem}-state"))
    return Places(state_dir, socket or (SYSTEM_RUNTIME if system else state_dir) / SOCKET_NAME)


def find_socket(config_file: Path) -> Path:
    """The socket of the service that runs on `config_file`.

    The file is not validated, and need not be readable: a half-edited configuration must not stand between
    an operator and `packrank disable`.
    """
    try:
        service = read_toml(config_file)[0]["service"]
        given = {key: service[key] for key in ("state_dir", "socket") if key in service}
        paths = {
            key: config_file.absolute().parent / Path(value).expanduser() for key, value in given.items()
        }
    except (InputError, ValueError, KeyError, TypeError, RuntimeError):
        paths = {}
    return places(config_file, **paths).socket
