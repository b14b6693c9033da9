"""The trace: one CSV row for each step."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from controller.config import Config
from firmware_bridge.errors import InputError
from hil.sim.loop import Sample
from hil.sim.metrics import fault_names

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
CELL_COLUMNS = ("on_{}", "soc_{}", "temperature_c_{}")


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


@contextmanager
def open_trace(path: Path, config: Config) -> Iterator[Callable[[Sample], None]]:
    """Yield a function that appends a row. Rows are not buffered, so a run that is killed keeps them."""
    check_trace_path(path)
    cells = range(1, config.pack.cells + 1)
    header = [*COLUMNS, *(column.format(cell) for column in CELL_COLUMNS for cell in cells)]
    constants = f"{config.control.period_s:g},{1e3 * config.control.deadline_s:g},{TRACE_VERSION}"
    per_cell = ",".join(form for form in ("%d", "%.7f", "%.3f") for _ in cells)
    with _as_input_error(path):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)

    def write(line: str) -> None:
        data = f"{line}\n".encode()
        with _as_input_error(path):
            while data:
                data = data[os.write(descriptor, data) :]

    def append(sample: Sample) -> None:
        arrays = (sample.operation.engaged, sample.after.soc, sample.after.temperature_c)
        values = tuple(value for array in arrays for value in array.tolist())
        write(",".join([*_fields(sample), constants, per_cell % values]))

    try:
        write(",".join(header))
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
