"""Options that the commands round the simulated pack share."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TypeVar

import click

from controller.mpc.model import CellStates
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.options import column_option, positive_option
from hil.config import SimConfig
from hil.inputs.cells import initial_cells
from hil.settings import load_with, parse_settings

F = TypeVar("F", bound=Callable[..., None])

PATH = click.Path(path_type=Path, readable=False)
"""Unchecked, as the readers have the better messages."""

_PACK_OPTIONS = (
    click.option("--config", "config_path", type=PATH, metavar="FILE", help="Default: the study pack."),
    click.option("--initial", type=PATH, metavar="CSV", help="Each cell's SOC, SOH and temperature."),
    click.option("--seed", type=click.IntRange(min=0), help="Draw the cells from the paper's distribution."),
)


_DEMAND_OPTIONS = (
    click.option(
        "--demand", type=PATH, metavar="CSV", help="Power, current, energy or speed over time. Default: WLTC."
    ),
    click.option("--hold", is_flag=True, help="Let each row of the demand hold until the next, however far."),
    positive_option,
    column_option,
)

set_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="In place of that key of the configuration, as in pack.switch_ohm=0.001. May be repeated.",
)


def pack_options(command: F) -> F:
    return _with(_PACK_OPTIONS, command)


def demand_options(command: F) -> F:
    return _with(_DEMAND_OPTIONS, command)


def _with(options: Iterable[Callable[[F], F]], command: F) -> F:
    for option in reversed(list(options)):
        command = option(command)
    return command


def chosen_config(
    config_path: Path | None, settings: Iterable[str], flags: Mapping[str, object] | None = None
) -> SimConfig:
    """The file with each `--set`, and then the keys that other options stand for, unless those are None."""
    given = {key: value for key, value in (flags or {}).items() if value is not None}
    parsed = parse_settings(settings)
    return load_with(config_path, parsed | given, "--set" if parsed else "command line")


def chosen_cells(
    config: SimConfig, initial: Path | None, seed: int | None, soc: float | None = None
) -> CellStates:
    """With `soc`, every cell starts there, and keeps the SOH and temperature that it would have had."""
    if initial and seed is not None:
        raise InputError("--initial and --seed both give the initial cells; use one")
    return initial_cells(config, initial, seed, soc)
