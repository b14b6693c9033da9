"""`packrank check`."""

import itertools
import json
import math
import sys
from functools import partial
from pathlib import Path

import click

from controller.cli.options import config_option
from controller.config.monitor import MonitorConfig
from controller.service.checks import Verdict, findings
from controller.service.places import places
from firmware_bridge.config.loader import read_toml, validate
from firmware_bridge.logs import printable
from hil.startup import startup_findings

COLOURS = {Verdict.OK: "green", Verdict.WARNING: "yellow", Verdict.FAILED: "red"}


@click.command()
@config_option
@click.option(
    "--listen",
    type=click.FloatRange(0.1, 30),
    metavar="SECONDS",
    help="How long to listen for the pack. Default: 2.5 periods.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
def check(config_file: Path, listen: float | None, as_json: bool) -> None:
    """Test configuration, wiring, licence, bus and pack, and say what to fix. Sends no frame.

    Exits 1 if a test fails, and 2 if the configuration cannot be read.
    """
    if listen is not None and math.isnan(listen):
        raise click.BadParameter("nan is no time", param_hint="--listen")
    table, text = read_toml(config_file)
    read = partial(validate, table, source=str(config_file), text=text, folder=config_file.absolute().parent)
    config, found = read(MonitorConfig), []
    where = places(config_file, config.service.state_dir, config.service.socket)
    for finding in itertools.chain(
        startup_findings(config, table, read, where), findings(config, where, listen)
    ):
        found.append(finding)
        if not as_json:
            verdict = click.style(f"{finding.verdict:<8}", COLOURS[finding.verdict])
            click.echo(f"{verdict} {finding.subject:<14} {printable(finding.text)}")
            if finding.fix:
                click.echo(f"{'':<23} fix: {finding.fix}")
    if as_json:
        click.echo(json.dumps([finding._asdict() for finding in found]))
    sys.exit(1 if any(finding.verdict is Verdict.FAILED for finding in found) else 0)
