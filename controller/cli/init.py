"""`packrank init`."""

import contextlib
import json
import os
import shlex
from pathlib import Path

import click

from controller.service.places import CONFIG_NAME
from firmware_bridge.config.bus import Bus
from firmware_bridge.config.loader import validate
from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically
from firmware_bridge.logs import printable

DATA = Path(__file__).parents[1] / "data"
TEMPLATE = DATA / "template.toml"
COMPANIONS = ("lfp-ocv.csv", "lfp-ocv.LICENSE.txt")


@click.command()
@click.argument("where", metavar="[FOLDER | FILE.toml]", type=click.Path(path_type=Path), default=".")
@click.option("--interface", metavar="NAME", help="The python-can interface, such as socketcan.")
@click.option("--channel", metavar="NAME", help="The bus's channel, such as can0.")
def init(where: Path, interface: str | None, channel: str | None) -> None:
    """Write a commented configuration, with its OCV table and that table's licence. Overwrites nothing."""
    config_file = where if where.suffix.lower() == ".toml" else where / CONFIG_NAME
    files = {config_file.with_name(name): (DATA / name).read_bytes() for name in COMPANIONS}
    files = {path: data for path, data in files.items() if not _holds(path, data)}
    files[config_file] = _template({"interface": interface, "channel": channel}).encode()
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
    option = "" if config_file == Path(CONFIG_NAME) else f" --config {shlex.quote(str(config_file))}"
    click.echo(printable(f"Edit it for your pack, then run `packrank check{option}`."), err=True)


def _template(options: dict[str, str | None]) -> str:
    bus = {key: value for key, value in options.items() if value is not None}
    validate(bus, Bus, "the options")
    text = TEMPLATE.read_text(encoding="utf-8")
    for key, value in bus.items():
        if printable(value) != value:
            raise InputError(f"--{key}: {printable(value)} holds a control character")
        default = f'{key} = "{getattr(Bus(), key)}"'
        text = text.replace(default, f"{key} = {json.dumps(value, ensure_ascii=False)}")
    return text


def _holds(path: Path, data: bytes) -> bool:
    with contextlib.suppress(OSError):
        return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
    return False
