"""A sweep of any key of the configuration, which reports energy."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from typing import NamedTuple

from controller.mpc.model import CellStates
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted
from firmware_bridge.logs import printable
from hil.ageing.daily import ageing
from hil.config import SimConfig
from hil.fixed_string import open_fixed_string, without_switches
from hil.inputs.demand import SimDemand
from hil.settings import parse_settings, parse_value
from hil.sim import Metrics, open_loop, run
from hil.study import rows
from hil.study.jobs import STEP_S, Job
from hil.study.measure import Record
from hil.study.result import Figure, Series, Table
from hil.study.settings import digest
from hil.study.statistics import energy_figures

MAX_VALUES = 50
PLOTTED = ("out_wh", "fixed_out_wh")


class Sweep(NamedTuple):
    key: str
    values: list[object]
    jobs: list[Job]


def parse_sweep(text: str) -> tuple[str, list[object]]:
    """KEY=VALUE,VALUE,... with values as for `--set`."""
    key, _, listed = (part.strip() for part in text.partition("="))
    values = parse_value(f"[{listed}]")
    if not isinstance(values, list):
        values = [parse_value(word.strip()) for word in listed.split(",") if word.strip()]
    try:
        parse_settings([text])
    except InputError:
        values = []
    if not 1 <= len(values) <= MAX_VALUES:
        raise InputError(
            f"--sweep {quoted(text)}: give a key and 1 to {MAX_VALUES} values, as in pack.switch_ohm=0,0.001"
        )
    return key, values


def sweep_job(config: SimConfig, cells: CellStates, demand: SimDemand, steps: int, quick: bool) -> Job:
    """It is named by all that it depends on, so one folder can hold any number of sweeps."""
    inputs = [
        config.model_dump(mode="json", exclude_defaults=True),
        [values.tolist() for values in asdict(cells).values()],
        [demand.unit, demand.values.round(9).tolist(), steps, quick],
    ]
    return Job(
        f"key.{digest(inputs)}", partial(_measured, config, cells, demand, steps, quick), steps * STEP_S
    )


def _measured(config: SimConfig, cells: CellStates, demand: SimDemand, steps: int, quick: bool) -> Record:
    metrics = Metrics(config), Metrics(without_switches(config))
    for opened, gathered in zip((open_loop, open_fixed_string), metrics, strict=True):
        with opened(config, cells, quick=quick) as loop:
            for sample in ageing(loop, run(loop, demand.values, steps=steps, unit=demand.unit)):
                gathered.add(sample)
    ours, fixed = (energy_figures(asdict(each.summary())) for each in metrics)
    return {"figures": {**ours, "fixed_out_wh": fixed["out_wh"]}}


def shown(sweep: Sweep, records: Sequence[Record]) -> Iterator[Table | Figure]:
    names = [printable(f"{value:g}" if type(value) is float else str(value)) for value in sweep.values]
    figures = [record["figures"] for record in records]
    note = "Each value runs the same cells through the same demand, with a fixed string beside them."
    yield rows.table(
        sweep.key, f"Sweep of {sweep.key}", note, rows.ENERGY, dict(zip(names, figures, strict=True))
    )
    numbers = [value for value in sweep.values if isinstance(value, int | float)]
    if len(numbers) == len(figures):
        x, ordered = zip(*sorted(zip(numbers, figures, strict=True), key=lambda pair: pair[0]), strict=True)
        series = [
            Series(name=rows.ENERGY[key][0], x=list(x), y=[each[key] for each in ordered]) for key in PLOTTED
        ]
        yield Figure(
            key=sweep.key,
            title=f"Sweep of {sweep.key}",
            x_label=sweep.key,
            y_label="Energy (Wh)",
            series=series,
        )
