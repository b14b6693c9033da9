"""`packrank isolate`."""

from pathlib import Path

import click

from firmware_bridge.bridge.config import load_rig
from firmware_bridge.bridge.isolation import noted_wiring, open_relays


@click.command()
@click.option("--config", "path", required=True, type=click.Path(path_type=Path), help="The rig's TOML file.")
def isolate(path: Path) -> None:
    """Switch off the contactor and precharge relay after the bridge has ended, however it ended.

    The bridge's systemd unit runs this. It cannot take the lines from a bridge that is still running.
    """
    open_relays(noted_wiring() or load_rig(path).bridge.gpio)
