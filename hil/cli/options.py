"""Options that the commands round the simulated pack share."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click

from controller.mpc.model import CellStates
from firmware_bridge.errors import InputError
from hil.config import SimConfig
from hil.inputs.cells import initial_cells

F = TypeVar("F", bound=Callable[..., None])

PATH = click.Path(path_type=Path, readable=False)
"""Unchecked, as the readers have the better messages."""

_PACK_OPTIONS = (
    click.option("--config", "config_path", type=PATH, metavar="FILE", help="Default: the study pack."),
    click.option("--initial", type=PATH, metavar="CSV", help="Each cell's SOC, SOH and temperature."),
    click.option("--seed", type=click.IntRange(min=0), help="Draw the cells from the paper's distribution."),
)


def pack_options(command: F) -> F:
    for option in reversed(_PACK_OPTIONS):
        command = option(command)
    return command


def chosen_cells(
    config: SimConfig, initial: Path | None, seed: int | None, soc: float | None = None
) -> CellStates:
    """With `soc`, every cell starts there, and keeps the SOH and temperature that it would have had."""
    if initial and seed is not None:
        raise InputError("--initial and --seed both give the initial cells; use one")
    return initial_cells(config, initial, seed, soc)
