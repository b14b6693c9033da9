"""`packrank replay`."""

import json
import sys
from dataclasses import asdict
from pathlib import Path

import click
from rich.console import Console
from rich.progress import Progress

from controller.recorder import replay as replaying
from controller.recorder.build import this_build
from firmware_bridge.logs import printable


@click.command()
@click.argument("recording", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def replay(recording: Path, as_json: bool) -> None:
    """Recompute every decision in a recording, or in one of its segments.

    Exits 1 if a decision comes out differently, or if a segment is damaged. One that is only cut short is
    replayed as far as it goes.
    """
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Replaying", total=None)
        result = replaying.replay(
            recording, lambda done, total: progress.update(task, completed=done, total=total)
        )
    if as_json:
        click.echo(json.dumps(asdict(result)))
    else:
        for line in _lines(result):
            click.echo(printable(line))
    sys.exit(1 if result.mismatches or result.damaged else 0)


def _lines(result: replaying.Replay) -> list[str]:
    counts = ("segments", "steps", "dropped_steps", "mismatches")
    verdict = (
        "This one decides differently, which does not mean that the recording is wrong."
        if result.mismatches
        else "Both decide alike here."
    )
    makers = [
        f"Made by another version of packrank: {build}, while this is {this_build()}. {verdict}"
        for build in result.other_versions
    ]
    if result.mismatches and not makers:
        makers = [f"Made by this version of packrank, {this_build()}, so no decision should differ."]
    return [
        *(f"{name.replace('_', ' '):<14} {getattr(result, name)}" for name in counts),
        *(f"{name}: ends within a record; its whole steps were replayed" for name in result.cut),
        *(f"{name}: damaged: {cause}" for name, cause in result.damaged.items()),
        *(
            f"{found.segment}, step {found.step}: {found.field} was {found.recorded}, now {found.replayed}"
            for found in result.first_mismatches
        ),
        *makers,
    ]
