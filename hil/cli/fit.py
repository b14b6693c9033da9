"""`packrank fit`."""

from pathlib import Path

import click

from firmware_bridge.errors import InputError
from firmware_bridge.extras import require_extra
from firmware_bridge.inputs.cycler import read_log
from firmware_bridge.inputs.options import positive_option
from firmware_bridge.inputs.sign import Positive
from firmware_bridge.logs import printable
from hil.cli.options import PATH
from hil.cli.output import check_output, write_output


@click.command()
@click.argument("logs", metavar="LOG...", type=PATH, nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    type=PATH,
    default="cell.toml",
    show_default=True,
    metavar="CELL.toml",
    help="The cell file. Its page of plots goes beside it, as .html.",
)
@click.option(
    "--check", type=PATH, multiple=True, metavar="LOG", help="Give the error on this log, but do not fit it."
)
@positive_option
def fit(logs: tuple[Path, ...], output: Path, check: tuple[Path, ...], positive: Positive | None) -> None:
    """Describe a cell from cycler logs of its time, current, voltage and, if there is one, temperature.

    The best set is a slow discharge and charge, and a load test at each of two temperatures.
    """
    require_extra("fit", "packrank fit")
    from hil.fit import fitting
    from hil.fit.page import fit_page
    from hil.report import page

    plots = output.parent / f"{output.stem}.html"
    if plots == output:
        raise InputError(f"{output}: that name is for the page of plots; name the cell file like cell.toml")
    check_output(output, fitting.SIGNATURE, "a cell file that fit wrote")
    check_output(plots, page.SIGNATURE, "a report")
    fitted, checked = ([read_log(path, positive) for path in dict.fromkeys(paths)] for paths in (logs, check))
    found = fitting.fit_cell(fitted, checked)
    write_output(output, found.text())
    write_output(plots, page.render(fit_page(output.name, found)))
    cell = found.file.cell
    lines = [
        f"{cell.capacity_ah:.4g} Ah. The error of the model's voltage:",
        *(f"  {line}" for line in found.errors()),
        fitting.SCALE,
        *(f"Warning: {warning}" for warning in found.warnings()),
        "Not determined:",
        *(f"  {note}" for note in found.unknowns),
        f"Wrote {output} and {plots}",
    ]
    for line in lines:
        click.echo(printable(line))
