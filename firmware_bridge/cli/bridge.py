"""`packrank bridge`."""

import sys
from pathlib import Path

import click
import structlog

from firmware_bridge.bridge.assembly import Equipment, open_bridge
from firmware_bridge.bridge.config import RigConfig, load_rig
from firmware_bridge.bridge.dry_run import dry_rig
from firmware_bridge.bridge.isolation import note_wiring
from firmware_bridge.bridge.lines import open_lines
from firmware_bridge.bridge.wiring import wiring_problems
from firmware_bridge.logs import background_logging
from firmware_bridge.runtime.stop import stop_on_signal

log = structlog.get_logger()


@click.command()
@click.option("--config", "path", required=True, type=click.Path(path_type=Path), help="The rig's TOML file.")
@click.option("--dry-run", is_flag=True, help="Show what would switch. Claim no line and send no set-point.")
def bridge(path: Path, dry_run: bool) -> None:
    """Run the pack node on real switches, with measurements from a BMS.

    On SIGTERM or Ctrl-C it brings the pack to the safe state, and exits 1 if the pack did not get there.
    """
    config = load_rig(path)
    if dry_run:
        config, equipment = dry_rig(config, click.echo)
    else:
        equipment = Equipment(open_lines(config.bridge.gpio))
        note_wiring(config.bridge.gpio)
    _warn_of_wiring(config)
    with stop_on_signal() as stop, background_logging(), open_bridge(config, equipment) as loop:
        safe = loop.run(stop)
    sys.exit(0 if safe else 1)


def _warn_of_wiring(config: RigConfig) -> None:
    for problem in wiring_problems(config.bridge):
        if problem.unsafe:
            log.error(f"UNSAFE WIRING: {problem.text}", fix=problem.fix)
        else:
            log.warning(problem.text, fix=problem.fix)
