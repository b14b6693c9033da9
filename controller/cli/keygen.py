"""`packrank keygen`."""

from pathlib import Path

import click

from controller.operator.keys import write_keys
from firmware_bridge.logs import printable


@click.command()
@click.argument("name", type=click.Path(path_type=Path))
def keygen(name: Path) -> None:
    """Write a CURVE key pair: NAME.key to hand out, and NAME.key_secret to keep."""
    for path in write_keys(name):
        click.echo(printable(str(path)))
