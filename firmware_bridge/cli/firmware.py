"""`packrank firmware`."""

from pathlib import Path

import click
import structlog

from firmware_bridge.c import sources
from firmware_bridge.config import PackConfig, load
from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically
from firmware_bridge.node.settings import Settings

log = structlog.get_logger()

STUDY_PACK = Path(__file__).parents[2] / "controller" / "data" / "pack.toml"


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
@click.option(
    "--config", "path", type=click.Path(path_type=Path), help="The pack's TOML file. Default: the study pack."
)
@click.option("--force", is_flag=True, help="Replace files in FOLDER that differ.")
def firmware(folder: Path, path: Path | None, force: bool) -> None:
    """Write the C99 pack node's sources to FOLDER, with the pack's size, limits and timing compiled in."""
    files = _sources_for(path or STUDY_PACK)
    try:
        _write({folder / name: text.encode() for name, text in files.items()}, force)
    except OSError as error:
        raise InputError(f"{folder}: cannot write the sources here: {error.strerror}") from error
    if path is None:
        log.warning("these trip levels are for the 20-cell study pack; give --config for your own")


def _sources_for(path: Path) -> dict[str, str]:
    config = load(path, PackConfig)
    try:
        return sources(Settings.from_config(config))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _write(files: dict[Path, bytes], force: bool) -> None:
    """Files that are right already are left alone, so that a build does not see them as new."""
    due = {path: data for path, data in files.items() if not path.exists() or path.read_bytes() != data}
    if not force and (others := [str(path) for path in due if path.exists()]):
        raise InputError(
            f"{', '.join(others)}: already there and different; --force replaces. Nothing was written"
        )
    for path, data in sorted(due.items()):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, data)
    click.echo("\n".join(map(str, sorted(files))))
