"""Options that the service's commands share."""

import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from controller.config.control import EngineName
from controller.operator.client import NoServiceError, Remote
from controller.service.places import CONFIG_NAME, SYSTEM_CONFIG, default_config, find_socket
from firmware_bridge.errors import InputError
from firmware_bridge.logs import printable

FILE = click.Path(path_type=Path, readable=False)


def _config_file(_context: click.Context, _option: click.Parameter, given: Path | None) -> Path:
    if given is None and not os.access(default_config(), os.F_OK):
        raise InputError(f"found neither ./{CONFIG_NAME} nor {SYSTEM_CONFIG}; `packrank init` writes one")
    return given or default_config()


_CONFIG = {
    "type": FILE,
    "envvar": "PACKRANK_CONFIG",
    "metavar": "FILE",
    "help": f"The configuration. Default: $PACKRANK_CONFIG, ./{CONFIG_NAME}, or {SYSTEM_CONFIG}.",
}
config_option = click.option("--config", "config_file", callback=_config_file, **_CONFIG)  # type: ignore[arg-type]


def service_target(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that say which service is meant, and pass it to the command as `target`."""

    @click.option("--config", "config_file", **_CONFIG)  # type: ignore[arg-type]
    @click.option("--socket", type=FILE, metavar="PATH", help="The service's socket, in place of --config.")
    @click.option("--tcp", metavar="HOST:PORT", help="A service on the network.")
    @click.option("--server-key", type=FILE, metavar="FILE", help="With --tcp: the service's public key.")
    @click.option("--key", type=FILE, metavar="FILE", help="With --tcp: your secret key.")
    @functools.wraps(command)
    def with_target(
        config_file: Path | None,
        socket: Path | None,
        tcp: str | None,
        server_key: Path | None,
        key: Path | None,
        **options: Any,
    ) -> None:
        target: Path | Remote
        if tcp and server_key and key:
            target = Remote(tcp, server_key, key)
        elif tcp or server_key or key:
            raise click.UsageError("--tcp, --server-key and --key go together")
        else:
            target = socket or find_socket(config_file or default_config())
        try:
            command(target=target, **options)
        except NoServiceError as error:
            click.echo(f"packrank: {printable(str(error))}", err=True)
            sys.exit(1)

    return with_target


engine_option = click.option(
    "--engine", type=click.Choice(get_args(EngineName)), help="In place of control.engine."
)
