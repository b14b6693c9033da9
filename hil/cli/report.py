"""`packrank report`."""

import math
import re
from pathlib import Path

import click

from firmware_bridge.errors import InputError
from firmware_bridge.extras import require_extra
from firmware_bridge.logs import printable
from hil.cli.options import PATH
from hil.cli.output import check_output, write_output

UNITS_S = {"": 1, "s": 1, "min": 60, "h": 3600, "d": 86400}


def _seconds(_context: click.Context, option: click.Parameter, text: str | None) -> float:
    if text is None:
        return -math.inf if option.name == "from_s" else math.inf
    number, unit = re.findall(r"(?s)^(.*?)\s*(s|min|h|d|)$", text.strip())[0]
    try:
        return float(number) * UNITS_S[unit]
    except ValueError:
        raise click.BadParameter("write a time like 90, 15min, 2.5h or 30d") from None


@click.command()
@click.argument("source", type=PATH)
@click.option("-o", "--output", type=PATH, metavar="HTML", help="Default: SOURCE's name with .html, here.")
@click.option(
    "--from", "from_s", callback=_seconds, metavar="TIME", help="Start here: seconds, or like 2.5h."
)
@click.option("--to", "to_s", callback=_seconds, metavar="TIME", help="Leave out later steps.")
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
