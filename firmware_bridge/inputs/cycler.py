"""A cell's log, as a cycler exports it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.inputs.columns import Column, Unit, evidence
from firmware_bridge.inputs.series import CURRENT, TIME
from firmware_bridge.inputs.sign import EVIDENCE, VOLTAGE, Positive, discharging
from firmware_bridge.inputs.table import Table, filled_in, read_table
from firmware_bridge.inputs.temperature import TEMPERATURE

log = structlog.get_logger()

_STEP_TIME = replace(TIME, names=("(step|relative)time|tstep|step(?=sec|min)",))
_STEP = evidence(Column("step", "", ("step(index|id|no|number)?|ns|line",), {"1": Unit(1.0)}, (0, 0)))
_TEMPERATURE = replace(
    TEMPERATURE,
    names=(
        r"(cell|battery|surface)(surface)?temp(erature?)?\d*|temperaturemeasured",
        r"(aux|log)?temp(erature?)?(t?\d+)?",
        r"(aux|avg)?t\d*",
        r"(chamber|ambient|ev)temp(erature?)?\d*",
    ),
    lenient=True,
)


@dataclass(frozen=True, eq=False)
class CellLog:
    """One value for each row of the file."""

    path: Path
    time_s: Floats
    """Never falls. It may repeat, as cyclers log both sides of a step's edge, and may have gaps."""
    current_a: Floats
    """Positive for discharge."""
    voltage_v: Floats
    temperature_c: Floats | None
    """Where the probe was silent, it is filled in from the rows around."""


def read_log(path: Path, positive: Positive | None = None) -> CellLog:
    """Read time, current, voltage and any temperature. `positive` states the file's sign."""
    table = read_table(path, [[TIME, _STEP_TIME], [CURRENT], [VOLTAGE]], [_TEMPERATURE, _STEP, *EVIDENCE])
    time_s = _running_time(table)
    current_a = discharging(table, time_s, table.values[CURRENT], positive)
    temperature_c = filled_in(table.values[_TEMPERATURE]) if _TEMPERATURE in table.values else None
    return CellLog(path, time_s, current_a, table.values[VOLTAGE], temperature_c)


def _running_time(table: Table) -> Floats:
    """Some exports have only a time that starts again with each step."""
    column = TIME if TIME in table.values else _STEP_TIME
    time_s = table.values[column]
    back = np.diff(time_s) < 0
    stepped = np.abs(np.diff(table.values.get(_STEP, 0 * time_s))) > 0
    if column is TIME:
        if not back.any():
            return time_s
        if (wrong := np.flatnonzero(back & (table.local_time | ~stepped))).size:
            raise table.error(wrong[0] + 1, f"the time goes back from the row above{table.clock_hint}")
        if back.sum() < stepped.sum() / 2:  # Tests one after another, each timed from its own start.
            stepped = back
    log.info("the time starts again with each step; adding the steps up", file=str(table.path))
    return time_s + np.concatenate(([0.0], np.cumsum(np.where(back | stepped, time_s[:-1], 0.0))))
