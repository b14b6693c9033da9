"""`packrank estimate`."""

import sys
from pathlib import Path

import click
import numpy as np

from firmware_bridge.config import PackConfig, load
from firmware_bridge.config.cell import read_cell_file
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.config.loader import read_toml, validate
from firmware_bridge.estimator.logged import COLUMNS, estimate_along
from firmware_bridge.inputs.cycler import read_log
from firmware_bridge.inputs.options import FRACTION, positive_option
from firmware_bridge.inputs.sign import Positive

FILE = click.Path(path_type=Path)
FITTED = 0.1


@click.command()
@click.argument("log", type=FILE)
@click.option(
    "--cell", type=FILE, required=True, metavar="CELL.toml", help="A cell file, or a pack's configuration."
)
@click.option("--soc", type=FRACTION, help="The SOC at the first row. Default: from voltage.")
@click.option("--soc-sigma", type=FRACTION, default=0.01, show_default=True, help="Its standard deviation.")
@click.option(
    "--soh-sigma",
    type=FRACTION,
    default=0.05,
    show_default=True,
    help="How far this cell's capacity may be from the file's, as a standard deviation.",
)
@click.option(
    "--description-error",
    type=click.FloatRange(0, 3),
    help=f"How wrong the cell's curve may be. Default: {FITTED} for a cell file, which is taken to be fitted "
    "to this make of cell, and 1 for a pack's configuration.",
)
@positive_option
def estimate(
    log: Path,
    cell: Path,
    soc: float | None,
    soc_sigma: float,
    soh_sigma: float,
    description_error: float | None,
    positive: Positive | None,
) -> None:
    """Estimate a cell's SOC, capacity and resistance along a cycler's LOG, and print CSV."""
    options = {"initial_soc": soc, "initial_soc_sigma": soc_sigma, "soh_sigma": soh_sigma}
    of_a_pack = "pack" in read_toml(cell)[0]
    if description_error is None:
        description_error = 1.0 if of_a_pack else FITTED
    settings = validate(options | {"description_error": description_error}, Estimator, "the options")
    described = (load(cell, PackConfig) if of_a_pack else read_cell_file(cell)).cell
    logged = read_log(log, positive)
    rows = np.column_stack([logged.time_s, estimate_along(described, logged, settings)])
    formats = ["%.15g", *["%.5f"] * len(COLUMNS)]
    np.savetxt(sys.stdout, rows, formats, ",", header=",".join(("time_s", *COLUMNS)), comments="")
