"""`packrank bench`."""

import json
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import click
from rich.console import Console
from rich.progress import Progress

from controller.cli.options import engine_option
from controller.service.places import CONFIG_NAME, SYSTEM_CONFIG, default_config
from firmware_bridge.logs import printable
from hil.bench import summary
from hil.bench.hard import KINDS
from hil.bench.measure import measure
from hil.bench.result import FORMAT, Result, read_result
from hil.cli.options import PATH, chosen_config, set_option
from hil.cli.output import check_output, write_output
from hil.study.result import Table

COUNT = click.IntRange(1, 1_000_000)
REDRAW_S = 0.5


@click.command(context_settings={"show_default": True})
@click.option(
    "--config",
    "config_path",
    type=PATH,
    metavar="FILE",
    envvar="PACKRANK_CONFIG",
    help=f"Default: $PACKRANK_CONFIG, ./{CONFIG_NAME}, {SYSTEM_CONFIG}, or else the study pack.",
)
@set_option
@engine_option
@click.option("--steps", type=COUNT, default=1800, help="WLTC steps, back to back.")
@click.option("--ticks", type=COUNT, default=100, help="Further steps on real ticks, 50 ms apart.")
@click.option("--states", type=COUNT, default=60, help="Hard states of each kind.")
@click.option("--seed", type=click.IntRange(0, 2**32), default=0, help="Of the hard states.")
@click.option("--output", type=PATH, metavar="JSON", help="Save the result, for --compare or a report.")
@click.option("--compare", type=PATH, metavar="JSON", help="Add each figure's ratio to a saved run's.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def bench(
    config_path: Path | None,
    settings: tuple[str, ...],
    engine: str | None,
    steps: int,
    ticks: int,
    states: int,
    seed: int,
    output: Path | None,
    compare: Path | None,
    as_json: bool,
) -> None:
    """Time the gateway's step on this machine, and judge the period. Exits with 1 if it is missed.

    The pack is simulated and the configured bus is never opened.
    """
    if config_path is None and os.access(default_config(), os.F_OK):
        config_path = default_config()
    config = chosen_config(config_path, settings, {"control.engine": engine})
    saved = read_result(compare) if compare else None
    if output:
        check_output(output, FORMAT, "a benchmark")

    console = Console(stderr=True)
    # Drawn between steps. A thread of its own would take the interpreter in the middle of one.
    with Progress(
        console=console, auto_refresh=False, transient=True, disable=not console.is_terminal
    ) as bar:
        task, drawn_s = bar.add_task("Timing", total=steps + ticks + states * len(KINDS)), 0.0

        def stepped() -> None:
            nonlocal drawn_s
            bar.advance(task)
            if time.monotonic() - drawn_s > REDRAW_S:
                bar.refresh()
                drawn_s = time.monotonic()

        result = measure(config, steps, states, ticks, seed, stepped)

    stored = result.model_dump(mode="json")
    if saved:
        tables = [table.model_dump() for table in summary.comparison(result, saved)]
        stored["comparison"] = {"differences": summary.differences(result, saved), "tables": tables}
    text = json.dumps(stored, indent=1)
    click.echo(text if as_json else _describe(result, saved, config_path))
    if output:
        write_output(output, f"{text}\n")
    sys.exit(1 if result.verdict.outcome == "missed" else 0)


def _describe(result: Result, saved: Result | None, config_path: Path | None) -> str:
    parts = [[f"{config_path or 'The study pack'}: {summary.heading(result)}"]]
    parts += map(_lines, summary.tables(result))
    parts.append([f"{name}: {text}" for name, text in summary.resources(result).items()])
    if saved:
        parts += map(_lines, summary.comparison(result, saved))
        parts.append([f"Not the same: {text}" for text in summary.differences(result, saved)])
    notice = result.notice or (saved and saved.notice)
    parts += [summary.verdict(result).replace(". ", ".\n").splitlines(), [notice] if notice else []]
    return "\n\n".join("\n".join(map(printable, lines)) for lines in parts if lines)


def _lines(table: Table) -> list[str]:
    def line(first: str, texts: Iterable[str]) -> str:
        cells = (text.rjust(max(len(name), 7)) for text, name in zip(texts, table.columns, strict=True))
        return "  ".join([first.ljust(max(len(table.title), 28)), *cells])

    return [line(table.title, table.columns), *(line(f"  {row.label}", row.texts) for row in table.rows)]
