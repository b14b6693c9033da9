"""`packrank run`."""

from pathlib import Path

import click

from controller.cli.options import config_option, engine_option
from controller.config import load_config
from controller.service.assembly import serve
from controller.service.places import places
from firmware_bridge.config.loader import override


@click.command()
@config_option
@engine_option
@click.option("--enable", is_flag=True, help="As service.enable_at_start: connect without `packrank enable`.")
def run(config_file: Path, engine: str | None, enable: bool) -> None:
    """Run the gateway service until SIGTERM or Ctrl-C, which bring the pack to the safe state."""
    config = load_config(config_file)
    changes = {"control.engine": engine, "service.enable_at_start": enable}
    config = override(config, {key: value for key, value in changes.items() if value})
    serve(config, places(config_file, config.service.state_dir, config.service.socket))
