"""A cell's log, as a cycler exports it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.columns import Column, Unit, evidence
from firmware_bridge.inputs.ocv import MAX_CELL_V
from firmware_bridge.inputs.quantities import CURRENT, TIME
from firmware_bridge.inputs.sign import EVIDENCE, VOLTAGE, Positive, discharging
from firmware_bridge.inputs.table import Table, filled_in, read_table
from firmware_bridge.inputs.temperature import TEMPERATURE

log = structlog.get_logger()

_TIME = replace(TIME, names=(*TIME.names[:2], "duration", *TIME.names[2:]))
"""In a schedule, a duration is the length of each row. In a log, it is that of the test so far."""
_STEP_TIME = replace(TIME, names=("(step|relative)time|tstep|step(?=sec|min)",))
_STEP = evidence(
    Column(
        "step", "", ("(pgm|prog(ram)?)?step(index|id|no|number|count)?|ns|line",), {"1": Unit(1.0)}, (0, 0)
    )
)
_TEMPERATURE = replace(
    TEMPERATURE,
    names=(
        r"(cell|battery|surface)(surface)?temp(erature?)?\d*|temperaturemeasured",
        r"(aux|log)?temp(erature?)?(t?\d+)?",
        r"(aux|avg)?t\d*|(?=(deg)?c$|celsius$)",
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
    table = read_table(path, [[_TIME, _STEP_TIME], [CURRENT], [VOLTAGE]], [_TEMPERATURE, _STEP, *EVIDENCE])
    if (volts := np.median(table.values[VOLTAGE])) > MAX_CELL_V:
        raise InputError(
            f"{path}: about {volts:.3g} V is not one cell's voltage, so this is the log of a module or pack; "
            "give one cell's log, or divide the voltage by the number of cells in series"
        )
    time_s = _running_time(table)
    current_a = discharging(table, time_s, table.values[CURRENT], positive)
    temperature_c = filled_in(table.values[_TEMPERATURE]) if _TEMPERATURE in table.values else None
    return CellLog(path, time_s, current_a, table.values[VOLTAGE], temperature_c)


def _running_time(table: Table) -> Floats:
    """Some exports have only a time that starts again with each step."""
    column = _TIME if _TIME in table.values else _STEP_TIME
    time_s = _without_false_zeros(table) if column is _TIME else table.values[column]
    back = np.diff(time_s) < 0
    stepped = np.abs(np.diff(table.values.get(_STEP, 0 * time_s))) > 0
    if column is _TIME:
        if not back.any():
            return time_s
        if (wrong := np.flatnonzero(back & (table.local_time | ~stepped))).size:
            raise table.error(wrong[0] + 1, f"the time goes back from the row above{table.clock_hint}")
        if back.sum() < stepped.sum() / 2:  # Tests one after another, each timed from its own start.
            stepped = back
    log.info("the time starts again with each step; adding the steps up", file=str(table.path))
    return time_s + np.concatenate(([0.0], np.cumsum(np.where(back | stepped, time_s[:-1], 0.0))))


def _without_false_zeros(table: Table) -> Floats:
    """Some exports give each step's first row the time 0, and then go on with the time of the whole test."""
    time_s = table.values[_TIME]
    timed = np.flatnonzero(time_s)
    breaks = np.flatnonzero(np.diff(timed) > 1)
    before_s, after_s = time_s[timed[breaks]], time_s[timed[breaks + 1]]
    interval_s = np.abs(time_s[timed[np.minimum(breaks + 2, len(timed) - 1)]] - after_s)
    # Is the row after the zero one usual interval from the row before it, or from zero?
    goes_on = (after_s >= before_s) & (np.abs(after_s - before_s - interval_s) < np.abs(after_s - interval_s))
    if time_s.min() < 0 or goes_on.sum() <= len(breaks) / 2:
        return time_s
    log.info("a step's first row has the time 0; giving it that of the row above", file=str(table.path))
    following = np.searchsorted(timed, np.arange(len(time_s)), side="right")
    held_s = np.concatenate(([0.0], time_s[timed]))[following]
    next_s = np.append(time_s[timed], np.inf)[following]
    return np.where((time_s == 0) & (next_s >= held_s), held_s, time_s)
