"""The trace: one row for each step, in a CSV file or in memory."""

import math
import os
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.errors import InputError
from firmware_bridge.flaw_codes import flaw_codes
from hil.config import SimConfig
from hil.sim.loop import Sample
from hil.sim.metrics import fault_names, switch_loss_w

TRACE_VERSION = 1
TEXT = "%s"
_FORMATS = {
    "time_s": "%.12g",
    "request_w": "%.6f",
    "power_w": "%.6f",
    "current_a": "%.6f",
    "engine": TEXT,
    "status": TEXT,
    "pack_voltage_v": "%.6f",
    "objective": "%.6f",
    "shortfall_w": "%.6f",
    "available_discharge_w": "%.3f",
    "available_charge_w": "%.3f",
    "limited_by": TEXT,
    "state": TEXT,
    "faults": TEXT,
    "violations": TEXT,
    "step_ms": "%.3f",
    "period_s": "%g",
    "deadline_ms": "%g",
    "trace_version": "%d",
}
COLUMNS = tuple(_FORMATS)
CELL_COLUMNS = ("on_{}", "soc_{}", "temperature_c_{}", "voltage_v_{}")
ESTIMATE_COLUMNS = ("estimated_soc_{}", "estimated_sigma_{}")
PACK_COLUMNS = ("cell_loss_w", "switch_loss_w", "available_charge_a", "available_discharge_a")
FIXED_COLUMNS = (
    "fixed_power_w",
    "fixed_pack_voltage_v",
    "fixed_loss_w",
    "fixed_shortfall_w",
    "fixed_spread_pp",
)
LIMITS = ("pack_voltage_v", "current_a", "cell_voltage_v", "soc", "temperature_c")
LIMIT_COLUMNS = ("min_{}", "max_{}")


class Rows:
    """Turns samples into rows. A trace that is `compared` takes the fixed string's sample with each."""

    def __init__(self, config: SimConfig, compared: bool = False, demand_scale: float | None = None) -> None:
        self._config, self._estimated = config, config.plant.hide_state
        self._unknown = np.full(config.pack.cells, np.nan)
        self._timing = config.control.period_s, 1e3 * config.control.deadline_s, TRACE_VERSION
        self._settings = {
            column.format(name): value
            for name in LIMITS
            for column, value in zip(LIMIT_COLUMNS, getattr(config.limits, name), strict=True)
        } | ({"demand_scale": demand_scale} if demand_scale else {})
        self.formats = (
            _FORMATS
            | self._each_cell(dict(zip(CELL_COLUMNS, ("%d", "%.7f", "%.3f", "%.4f"), strict=True)))
            | self._each_cell(dict.fromkeys(ESTIMATE_COLUMNS * self._estimated, "%.7f"))
            | dict.fromkeys(PACK_COLUMNS + FIXED_COLUMNS * compared, "%.6f")
            | dict.fromkeys(self._settings, "%.9g")
            | self._each_cell(dict.fromkeys(["soh_{}", *["estimated_soh_{}"] * self._estimated], "%.5f"))
            | dict.fromkeys(["capacity_error_pp"] * self._estimated, "%.3f")
            | dict.fromkeys(["findings"] * self._estimated, TEXT)
        )
        """Each column's name, and how a file spells its values."""

    def row(self, sample: Sample, fixed: Sample | None = None) -> list[Any]:
        """A number that is not known is NaN."""
        operation, after, step, unknown = sample.operation, sample.after, sample.step, self._unknown
        told = step.pack if step else None
        arrays = [operation.engaged, after.soc, after.temperature_c, operation.cell_voltage_v]
        if self._estimated:
            arrays.append(told.soc if told else unknown)
            arrays.append(told.soc_sigma if told and told.soc_sigma is not None else unknown)
        row = [*_of_the_step(sample), *self._timing, *np.concatenate(arrays).tolist()]
        row += operation.cell_heat_w, switch_loss_w(self._config, operation)
        row += step.limits.current_a if step else (0.0, 0.0)
        if fixed:
            string, spread_pp = fixed.operation, 100 * np.ptp(fixed.after.soc)
            row += string.power_w, string.pack_voltage_v, string.cell_heat_w, fixed.shortfall_w, spread_pp
        row += *self._settings.values(), *sample.true_soh.tolist()
        if self._estimated:
            soh = told.soh if told else unknown
            row += *soh.tolist(), 100 * np.fmax.reduce(np.abs(soh - sample.true_soh)), flaw_codes(told)
        return row

    def _each_cell(self, formats: dict[str, str]) -> dict[str, str]:
        cells = range(1, self._config.pack.cells + 1)
        return {column.format(cell): form for column, form in formats.items() for cell in cells}


class Table:
    """A trace in memory, at eight bytes a value."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self._numbers = rows, array("d")
        self._places = [place for place, form in enumerate(rows.formats.values()) if form == TEXT]
        self._texts: dict[str, list[str]] = {name: [] for name, form in rows.formats.items() if form == TEXT}

    def append(self, sample: Sample, fixed: Sample | None = None) -> None:
        row = self._rows.row(sample, fixed)
        for place, texts in zip(self._places, self._texts.values(), strict=True):
            texts.append(row[place])
            row[place] = 0.0
        self._numbers.extend(row)

    def columns(self) -> dict[str, NDArray[Any]]:
        formats = self._rows.formats
        numbers = np.frombuffer(self._numbers).reshape(-1, len(formats)).T
        return {
            name: np.array(self._texts[name], object)
            if form == TEXT
            else each.astype(int)
            if form == "%d"
            else each
            for (name, form), each in zip(formats.items(), numbers, strict=True)
        }


def check_trace_path(path: Path) -> None:
    """Only an earlier trace may be replaced: a slip on the command line must not cost an input file."""
    start = ",".join(COLUMNS[:6]).encode()
    try:
        if path.is_file() and path.stat().st_size:
            with path.open("rb") as file:
                if file.read(len(start)) != start:
                    raise InputError(f"{path}: the file exists and is not a trace; choose another name")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


class Append(Protocol):
    def __call__(self, sample: Sample, fixed: Sample | None = None) -> None: ...


@contextmanager
def open_trace(
    path: Path, config: SimConfig, *, compared: bool = False, demand_scale: float | None = None
) -> Iterator[Append]:
    """Yield a function that appends a row. Rows are not buffered, so a run that is killed keeps them."""
    check_trace_path(path)
    rows = Rows(config, compared, demand_scale)
    form = ",".join(rows.formats.values())
    with _as_input_error(path):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)

    def write(line: str) -> None:
        data = f"{line}\n".encode()
        with _as_input_error(path):
            while data:
                data = data[os.write(descriptor, data) :]

    def append(sample: Sample, fixed: Sample | None = None) -> None:
        write((form % tuple(rows.row(sample, fixed))).replace(",nan", ","))

    try:
        write(",".join(rows.formats))
        yield append
    finally:
        os.close(descriptor)


@contextmanager
def _as_input_error(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write the trace: {error.strerror}") from error


def _of_the_step(sample: Sample) -> list[float | str]:
    step, operation = sample.step, sample.operation
    plan = sample.decision.plan if sample.decision else None
    return [
        sample.time_s,
        sample.request_w,
        operation.power_w,
        operation.current_a,
        plan.engine if plan else "none",
        plan.status.value if plan else "none",
        operation.pack_voltage_v,
        plan.objective if plan and plan.engine != "none" else math.nan,
        sample.shortfall_w,
        step.status.available_discharge_w if step else math.nan,
        step.status.available_charge_w if step else math.nan,
        plan.limited_by.value if plan else "none",
        step.mode.value if step else "missed",
        " ".join(fault_names(sample)),
        " ".join(sorted(sample.violations)),
        sample.step_ms if step else math.nan,
    ]
