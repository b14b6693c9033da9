"""`packrank init`."""

import contextlib
import os
import shlex
import tomllib
from pathlib import Path
from typing import Any

import click
import numpy as np

from controller.config import Config
from controller.service.places import CONFIG_NAME
from controller.template import (
    STUDY_CELLS,
    Datasheet,
    filled,
    for_cell,
    for_count,
    for_held_count,
    scaled_keys,
)
from firmware_bridge.cell.mismatches import mismatches
from firmware_bridge.cell.text import cell_file_text
from firmware_bridge.config.cell import read_cell_file
from firmware_bridge.config.loader import override, read_toml, validate
from firmware_bridge.config.pack import MAX_CELLS
from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically
from firmware_bridge.logs import printable
from firmware_bridge.spares import judge_spares

DATA = Path(__file__).parents[1] / "data"
TEMPLATE = DATA / "template.toml"
PRESETS = {name: DATA / "cells" / f"{name}.toml" for name in ("lfp", "nmc", "nca")}
COMPANIONS = ("lfp-ocv.csv", "lfp-ocv.LICENSE.txt")
CELL_NAME = "cell.toml"
AMOUNT = click.FloatRange(1e-3, 1e5)


@click.command()
@click.argument("where", metavar="[FOLDER | FILE.toml]", type=click.Path(path_type=Path), default=".")
@click.option(
    "--cell", metavar="FILE|lfp|nmc|nca", help="A cell file, or a preset. Default: the study's cell."
)
@click.option(
    "--cells",
    type=click.IntRange(2, MAX_CELLS),
    default=STUDY_CELLS,
    show_default=True,
    help="How many in series.",
)
@click.option(
    "--in-string",
    type=click.IntRange(1, MAX_CELLS),
    metavar="COUNT",
    help="Keep exactly this many in the string, as an ordinary inverter needs. The others are spares.",
)
@click.option(
    "--capacity-ah", type=AMOUNT, metavar="AH", help="The datasheet's capacity, to scale the cell to."
)
@click.option("--resistance-mohm", type=AMOUNT, metavar="MILLIOHMS", help="Its DC resistance, over 10 s.")
@click.option("--impedance-mohm", type=AMOUNT, metavar="MILLIOHMS", help="Or its AC impedance, at 1 kHz.")
@click.option(
    "--voltage-v", type=(AMOUNT, AMOUNT), metavar="LOW HIGH", help="Its limits. Default: the cell's."
)
@click.option(
    "--charge-a", type=AMOUNT, metavar="AMPS", help="Its continuous charge current. Default: 0.5 C."
)
@click.option("--discharge-a", type=AMOUNT, metavar="AMPS", help="Likewise for discharge. Default: 1 C.")
@click.option(
    "--cutoff-a", type=AMOUNT, metavar="AMPS", help="The current that ends a charge. Default: C/20."
)
@click.option("--interface", metavar="NAME", help="The python-can interface, such as socketcan.")
@click.option("--channel", metavar="NAME", help="The bus's channel, such as can0.")
def init(
    where: Path,
    cell: str | None,
    cells: int,
    in_string: int | None,
    interface: str | None,
    channel: str | None,
    **datasheet: Any,
) -> None:
    """Write a commented configuration, and the files that describe its cell. Overwrites nothing."""
    config_file = where if where.suffix.lower() == ".toml" else where / CONFIG_NAME
    sheet, values = Datasheet(**datasheet), _bus(interface=interface, channel=channel)
    for key, value in datasheet.items():
        if np.isnan(value or 0).any():
            raise InputError(f"--{key.replace('_', '-')}: needs a number")
    if sheet.resistance_mohm and sheet.impedance_mohm:
        raise InputError(
            "give --resistance-mohm or --impedance-mohm, not both; the first is the better guide"
        )
    template = TEMPLATE.read_text(encoding="utf-8")
    if cell is None:
        if sheet != Datasheet():
            raise InputError("a datasheet's values need its chemistry: add --cell lfp, nmc or nca")
        source, text = DATA / COMPANIONS[0], filled(template, values | for_count(cells))
        files = {config_file.with_name(name): (DATA / name).read_bytes() for name in COMPANIONS}
    else:
        source = _cell_file(cell)
        described = read_cell_file(source)
        beside = source.resolve().parent == config_file.parent.resolve()
        name = source.name if beside else CELL_NAME if config_file.name != CELL_NAME else f"one-{CELL_NAME}"
        keys = {"file": name} | scaled_keys(described.cell, sheet)
        text = filled(template, values | for_cell(described, sheet, cells), keys)
        files = {} if beside else {config_file.with_name(name): _standing_alone(source)}
    table = tomllib.loads(text)
    table["cell"]["ocv_table" if cell is None else "file"] = str(source)
    config = validate(table, Config, "the options")
    if in_string:
        held = for_held_count(in_string, config.limits.cell_voltage_v, config.control.margins.cell_voltage_v)
        text, config = filled(text.replace("# [load]", "[load]"), held), override(config, held, "--in-string")
    if cell is not None:  # without one, the user has yet to put in the capacity that it follows
        text = filled(text, {"control.prices.switch_j": config.control.switch_j})
    _write(
        {path: data for path, data in files.items() if not _holds(path, data)} | {config_file: text.encode()}
    )
    for warning in mismatches(config):
        click.echo(f"Warning: {warning}", err=True)
    if spares := judge_spares(config):
        click.echo(f"{'Spares' if spares.enough else 'Warning'}: {spares.text}.", err=True)
    option = "" if config_file == Path(CONFIG_NAME) else f" --config {shlex.quote(str(config_file))}"
    advice = (
        "Edit it for your pack" if cell is None else "Hold its [limits] against your datasheet and converter"
    )
    click.echo(printable(f"{advice}, then run `packrank check{option}`."), err=True)


def _bus(**options: str | None) -> dict[str, Any]:
    for key, value in options.items():
        if value is not None and printable(value) != value:
            raise InputError(f"--{key}: {printable(value)} holds a control character")
    return {f"bus.{key}": value for key, value in options.items() if value is not None}


def _cell_file(name: str) -> Path:
    if Path(name).is_file():
        return Path(name).absolute()
    if name.lower() not in PRESETS:
        raise InputError(f"--cell: {printable(name)} is neither a file nor one of {', '.join(PRESETS)}")
    return PRESETS[name.lower()]


def _standing_alone(source: Path) -> bytes:
    """The cell file with its comments, unless it names an OCV table that would stay behind."""
    table, text = read_toml(source)
    if isinstance(table["cell"]["ocv_table"], str):
        text = cell_file_text(read_cell_file(source), [f"From {source.name}."])
    return text.encode()


def _write(files: dict[Path, bytes]) -> None:
    for path in reversed(files):
        if os.path.lexists(path):
            raise InputError(f"{path}: exists already; move it away, or name another folder")
    for path, data in files.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, data)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        click.echo(printable(str(path)))


def _holds(path: Path, data: bytes) -> bool:
    with contextlib.suppress(OSError):
        return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
    return False
