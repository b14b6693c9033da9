"""`packrank hil`."""

import os
import sys
from itertools import chain
from pathlib import Path

import click
import structlog

from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically
from firmware_bridge.logs import printable
from firmware_bridge.runtime.stop import stop_on_signal
from hil.cli.options import PATH, chosen_config, set_option
from hil.cli.progress import INTERRUPTED, progress_bar
from hil.faults import sweep, text
from hil.faults.junit import check_junit_path, write_junit
from hil.faults.reader import dotted, make_scenario, read_scenario, shipped
from hil.faults.run import Verdict, run_scenario
from hil.faults.scenario import unknown
from hil.faults.sequences import Table, as_toml, draw_sequence
from hil.rig.description import unwired
from hil.settings import parse_settings

log = structlog.get_logger()

MAX_SEQUENCES = 100_000


@click.command()
@click.argument("names", nargs=-1, metavar="[SCENARIO]...")
@click.option("--shipped", "all_shipped", is_flag=True, help="Run the shipped scenarios as well.")
@click.option("--sweep", "sweeping", is_flag=True, help="Try each single fault in each phase, each way.")
@click.option(
    "--random",
    "count",
    type=click.IntRange(1, MAX_SEQUENCES),
    metavar="N",
    help="Run N random fault sequences.",
)
@click.option("--seed", type=click.IntRange(min=0), help="Of the random sequences. Default: 0.")
@click.option(
    "--config",
    "config_path",
    type=PATH,
    metavar="FILE",
    help="For scenarios that name none. Default: the study pack.",
)
@set_option
@click.option("--junit", type=PATH, metavar="FILE", help="Write a JUnit report.")
@click.option(
    "--save", type=PATH, metavar="DIR", help="Save each generated run that fails as a scenario file."
)
@click.option("--timeline", is_flag=True, help="Show each period, also of scenarios that pass.")
@click.option("--list", "listing", is_flag=True, help="List the scenarios, and run nothing.")
@click.option("--show", metavar="NAME", help="Print a shipped scenario, to start your own from.")
def hil(
    names: tuple[str, ...],
    all_shipped: bool,
    sweeping: bool,
    count: int | None,
    seed: int | None,
    config_path: Path | None,
    settings: tuple[str, ...],
    junit: Path | None,
    save: Path | None,
    timeline: bool,
    listing: bool,
    show: str | None,
) -> None:
    """Inject faults into the service and a simulated pack, and judge what the pack truly did.

    A SCENARIO is a file, a folder of them, or the name of a shipped one. With none, and without --sweep or
    --random, all the shipped ones run. It exits 1 if any fails.
    """
    if show is not None:
        if show not in shipped():
            raise InputError(unknown("scenario", show, shipped()))
        click.echo(shipped()[show].read_text("utf-8"), nl=False)
        return
    if not count and (seed is not None or (save and not sweeping)):
        raise InputError("--seed and --save are for random sequences; add --random N")
    config = chosen_config(config_path, settings)
    paths = [path for name in names for path in _files(name)]
    if all_shipped or not (names or count or sweeping):
        paths += shipped().values()
    scenarios = [read_scenario(path, config) for path in dict.fromkeys(paths)]
    if listing:
        click.echo(text.columns([(scenario.name, scenario.head.description) for scenario in scenarios]))
        return
    if junit:
        check_junit_path(junit)
    if save and os.path.exists(save) and not save.is_dir():  # noqa: PTH110 (Path.exists can raise)
        raise InputError(f"{save}: is not a folder")

    swept = [run for each in sweep.failures(config) for run in sweep.runs(each, config)] if sweeping else []
    lacking = unwired(config)

    def generated(number: int) -> Table:
        if number < len(swept):
            return swept[number].table
        return draw_sequence(seed or 0, number - len(swept), config.pack.cells, lacking)

    more = len(swept) + (count or 0)
    made = (make_scenario(generated(number), config, Path("generated")) for number in range(more))
    verdicts: list[Verdict] = []
    endings: list[tuple[sweep.Run, sweep.Ending]] = []
    with stop_on_signal() as stop, progress_bar() as progress:
        every = progress.track(chain(scenarios, made), len(scenarios) + more, description="Injecting faults")
        for number, scenario in enumerate(every, -len(scenarios)):
            verdict = run_scenario(scenario, lambda: stop.requested)
            if stop.requested:
                break
            if 0 <= number < len(swept) and swept[number].when == "connected":
                endings.append((swept[number], sweep.ending(swept[number], verdict)))
            verdicts.append(verdict if timeline or verdict.findings else verdict.without_trace())

    written, rest = verdicts[: len(scenarios)], verdicts[len(scenarios) :]
    suites = {"sweep": rest[: len(swept)], "random": rest[len(swept) :]}
    if endings:
        click.echo(text.outcomes(sweep.outcomes(endings)) + "\n")
    click.echo(text.table(written, suites))
    for number, verdict in enumerate(verdicts, -len(scenarios)):
        if verdict.findings or timeline:
            parts = (f"{printable(verdict.scenario.name)}: {verdict.result}", text.findings(verdict))
            click.echo("\n".join(("", *filter(None, parts), "", text.timeline(verdict))))
        if verdict.findings and number >= 0:
            _keep(generated(number), config_path, parse_settings(settings), save)
    click.echo(f"\n{text.totals(verdicts)}")
    if len(verdicts) < len(scenarios) + more:
        log.warning("interrupted, so no report is written", finished=len(verdicts), of=len(scenarios) + more)
        sys.exit(INTERRUPTED)
    if junit:
        write_junit(junit, {"scenarios": written, **suites})
    sys.exit(1 if any(verdict.findings for verdict in verdicts) else 0)


def _files(name: str) -> list[Path]:
    path = Path(name)
    try:
        if name in shipped() and not path.is_file():
            return [shipped()[name]]
        if not (path.suffix or len(path.parts) > 1 or (name and path.exists())):
            raise InputError(f"no such file, and {unknown('scenario', name, shipped())}")
        if not path.is_dir():
            return [path]
        files = sorted(
            f for f in path.iterdir() if f.suffix.lower() == ".toml" and not f.name.startswith(".")
        )
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if not files:
        raise InputError(f"{path}: the folder holds no .toml file")
    return files


def _keep(sequence: Table, config_path: Path | None, settings: Table, folder: Path | None) -> None:
    """Save a failing sequence as a scenario file, or else print it. No other file is replaced."""
    pack = {"config": str(config_path.absolute())} if config_path else {}
    given = {key: value for key, value in dotted(settings) if value is not None}
    toml = as_toml(sequence | pack | {"settings": given | sequence["settings"]})
    if folder:
        path = folder / f"{sequence['name']}.toml"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if path.exists() and path.read_bytes() != toml.encode():
                raise FileExistsError(0, "another file has that name")
            write_atomically(path, toml.encode())
            click.echo(f"\nSaved as {printable(str(path))}")
            return
        except OSError as error:
            log.warning("cannot save the sequence", path=str(path), cause=error.strerror)
    click.echo(f"\nAs a scenario file:\n\n{toml}", nl=False)
