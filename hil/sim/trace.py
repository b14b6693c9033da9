"""The trace: one CSV row for each step."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

import numpy as np

from firmware_bridge.errors import InputError
from hil.config import SimConfig
from hil.sim.loop import Sample
from hil.sim.metrics import fault_names, switch_loss_w

TRACE_VERSION = 1
COLUMNS = (
    "time_s",
    "request_w",
    "power_w",
    "current_a",
    "engine",
    "status",
    "pack_voltage_v",
    "objective",
    "shortfall_w",
    "available_discharge_w",
    "available_charge_w",
    "limited_by",
    "state",
    "faults",
    "violations",
    "step_ms",
    "period_s",
    "deadline_ms",
    "trace_version",
)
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
    """Yield a function that appends a row. Rows are not buffered, so a run that is killed keeps them.

    A trace that is `compared` takes the fixed string's sample with each.
    """
    check_trace_path(path)
    cells, estimated = range(1, config.pack.cells + 1), config.plant.hide_state
    per_cell = dict(zip(CELL_COLUMNS, ("%d", "%.7f", "%.3f", "%.4f"), strict=True))
    per_cell |= dict.fromkeys(ESTIMATE_COLUMNS * estimated, "%.7f")
    formats = {column.format(cell): form for column, form in per_cell.items() for cell in cells}
    formats |= dict.fromkeys(PACK_COLUMNS + FIXED_COLUMNS * compared, "%.6f")
    settings = {
        column.format(name): value
        for name in LIMITS
        for column, value in zip(LIMIT_COLUMNS, getattr(config.limits, name), strict=True)
    } | ({"demand_scale": demand_scale} if demand_scale else {})
    timing = (f"{config.control.period_s:g}", f"{1e3 * config.control.deadline_s:g}", str(TRACE_VERSION))
    numbers = ",".join([*timing, *formats.values(), *(f"{value:.9g}" for value in settings.values())])
    with _as_input_error(path):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)

    def write(line: str) -> None:
        data = f"{line}\n".encode()
        with _as_input_error(path):
            while data:
                data = data[os.write(descriptor, data) :]

    def append(sample: Sample, fixed: Sample | None = None) -> None:
        operation, after = sample.operation, sample.after
        arrays = [operation.engaged, after.soc, after.temperature_c, operation.cell_voltage_v]
        if estimated:
            pack, unknown = sample.step.pack if sample.step else None, np.full(len(cells), np.nan)
            arrays.append(pack.soc if pack else unknown)
            arrays.append(pack.soc_sigma if pack and pack.soc_sigma is not None else unknown)
        values = [*np.concatenate(arrays).tolist(), operation.cell_heat_w, switch_loss_w(config, operation)]
        values += sample.step.limits.current_a if sample.step else (0.0, 0.0)
        if fixed:
            string, spread_pp = fixed.operation, 100 * np.ptp(fixed.after.soc)
            values += string.power_w, string.pack_voltage_v, string.cell_heat_w, fixed.shortfall_w, spread_pp
        write(",".join([*_fields(sample), (numbers % tuple(values)).replace("nan", "")]))

    try:
        write(",".join([*COLUMNS, *formats, *settings]))
        yield append
    finally:
        os.close(descriptor)


@contextmanager
def _as_input_error(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write the trace: {error.strerror}") from error


def _fields(sample: Sample) -> list[str]:
    step, operation = sample.step, sample.operation
    plan = sample.decision.plan if sample.decision else None
    return [
        f"{sample.time_s:.12g}",
        f"{sample.request_w:.6f}",
        f"{operation.power_w:.6f}",
        f"{operation.current_a:.6f}",
        plan.engine if plan else "none",
        plan.status.value if plan else "none",
        f"{operation.pack_voltage_v:.6f}",
        f"{plan.objective:.6f}" if plan and plan.engine != "none" else "",
        f"{sample.shortfall_w:.6f}",
        f"{step.status.available_discharge_w:.3f}" if step else "",
        f"{step.status.available_charge_w:.3f}" if step else "",
        plan.limited_by.value if plan else "none",
        step.mode.value if step else "missed",
        " ".join(fault_names(sample)),
        " ".join(sorted(sample.violations)),
        f"{sample.step_ms:.3f}" if step else "",
    ]
