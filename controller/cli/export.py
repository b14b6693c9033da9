"""`packrank export`."""

import os
import sys
from pathlib import Path

import click

from controller.recorder import Recording
from controller.recorder.export import LOG_SUFFIXES, write_can_log, write_csv
from firmware_bridge.errors import InputError
from firmware_bridge.files import replacing


@click.command()
@click.argument("recording", metavar="DIR", type=click.Path(path_type=Path))
@click.argument("output", metavar="[FILE]", type=click.Path(path_type=Path), required=False)
@click.option("--frames", is_flag=True, help="Write raw frames to a .csv FILE too, in place of steps.")
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def export(recording: Path, output: Path | None, frames: bool, force: bool) -> None:
    """Write a recording as a table of steps, or as a CAN log.

    FILE's suffix chooses: .csv for one row a step; .asc, .blf, .log (candump), .trc or .txt for raw frames.
    Without FILE, the table goes to standard output.
    """
    source = Recording(recording)
    if output is None:
        if frames:
            raise click.UsageError("--frames needs a FILE")
        write_csv(source, sys.stdout)
    else:
        _export_file(source, output, frames, force)
    sys.exit(1 if source.damaged else 0)


def _export_file(source: Recording, output: Path, frames: bool, force: bool) -> None:
    suffix = output.suffix.lower()
    if suffix not in LOG_SUFFIXES:
        raise InputError(f"{output}: the name must end in one of {', '.join(LOG_SUFFIXES)}")
    if os.path.lexists(output) and not force:
        raise InputError(f"{output}: exists already; --force replaces it")
    try:
        with replacing(output) as draft:
            if frames or suffix != ".csv":
                written = f"{write_can_log(source, draft)} frames"
            else:
                with draft.open("w", encoding="utf-8", newline="") as file:
                    written = f"{write_csv(source, file)} steps"
    except OSError as error:
        raise InputError(f"{output}: {error.strerror}") from error
    click.echo(f"wrote {written}", err=True)
