"""`packrank report`."""

import math
from pathlib import Path

import click

from firmware_bridge.errors import InputError
from firmware_bridge.extras import require_extra
from firmware_bridge.logs import printable
from hil.cli.options import PATH
from hil.cli.output import check_output, write_output


@click.command()
@click.argument("source", type=PATH)
@click.option("-o", "--output", type=PATH, metavar="HTML", help="Default: SOURCE's name with .html, here.")
@click.option(
    "--from", "from_s", type=float, default=-math.inf, metavar="SECONDS", help="Leave out earlier steps."
)
@click.option("--to", "to_s", type=float, default=math.inf, metavar="SECONDS", help="Leave out later steps.")
def report(source: Path, output: Path | None, from_s: float, to_s: float) -> None:
    """Write one HTML page that works offline, and print its name.

    SOURCE is a simulation's trace, a recording, a study, or a saved benchmark.
    """
    require_extra("report", "a report")
    from hil.report.page import SIGNATURE, render
    from hil.report.source import page_for

    if not from_s <= to_s:
        raise InputError("--from must be a time before --to")
    output = output or Path(f"{source.resolve().stem or 'report'}.html")
    check_output(output, SIGNATURE, "a report")
    write_output(output, render(page_for(source, from_s, to_s)))
    click.echo(printable(str(output)))
