"""`packrank commission`."""

import sys
from collections import Counter
from pathlib import Path

import click

from firmware_bridge.bridge.assembly import Equipment, open_rig
from firmware_bridge.bridge.commissioning import Commissioning, UnsafeToTestError, Verdict
from firmware_bridge.bridge.config import load_rig
from firmware_bridge.bridge.dry_run import dry_rig
from firmware_bridge.bridge.lines import open_lines
from firmware_bridge.errors import InputError
from firmware_bridge.runtime.stop import stop_on_signal


@click.command()
@click.option("--config", "path", required=True, type=click.Path(path_type=Path), help="The rig's TOML file.")
@click.option(
    "--cell", "cells", multiple=True, type=int, help="Test only this cell, from 1. May be repeated."
)
@click.option(
    "--hold",
    "hold_s",
    default=0.0,
    type=click.FloatRange(0, 3600),
    metavar="SECONDS",
    help="Keep each cell engaged this long, to read a meter.",
)
@click.option(
    "--contactor-is-open", is_flag=True, help="Confirm it, where the contactor has no feedback line."
)
@click.option("--dry-run", is_flag=True, help="Read the BMS and show what would switch. Claim no line.")
def commission(
    path: Path, cells: tuple[int, ...], hold_s: float, contactor_is_open: bool, dry_run: bool
) -> None:
    """Engage each cell alone, with the contactor open, and check that its switches follow.

    Exits 1 if a cell fails or the test has to stop.
    """
    config = load_rig(path)
    if strays := [cell for cell in cells if not 1 <= cell <= config.pack.cells]:
        raise InputError(f"--cell {strays[0]}: the pack has cells 1 to {config.pack.cells}")
    if not (config.bridge.gpio.contactor_feedback or contactor_is_open or dry_run):
        raise InputError(
            f"{path}: there is no bridge.gpio.contactor_feedback, and this test shorts the string. "
            "Make sure that the contactor is open, then add --contactor-is-open"
        )
    equipment = Equipment(open_lines(config.bridge.gpio))
    if dry_run:
        config, equipment = dry_rig(config, click.echo)
    verdicts: Counter[Verdict] = Counter()
    with stop_on_signal() as stop, open_rig(config, equipment) as (rig, link, _):
        test = Commissioning(config, rig, link, stop, hold_s)
        try:
            for result in test.run([cell - 1 for cell in cells] or list(range(config.pack.cells))):
                verdicts[result.verdict] += 1
                click.echo(
                    f"cell {result.cell:<3} {result.voltage_v:6.3f} V {result.temperature_c:5.1f} degC  "
                    f"{result.verdict}: {result.detail}"
                )
        except UnsafeToTestError as error:
            click.echo(f"stopped: {error}")
            sys.exit(1)
    click.echo(", ".join(f"{verdicts[verdict]} {verdict.lower()}" for verdict in Verdict))
    sys.exit(1 if verdicts[Verdict.FAILED] else 0)
