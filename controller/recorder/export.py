"""A recording as a table of steps, or as a CAN log."""

import csv
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import TextIO

import can

from controller.gateway.account import CELL_READINGS
from controller.recorder.reader import Recording
from controller.recorder.records import RecordedStep
from firmware_bridge.logs import printable

DECISION_COLUMNS = (
    *("state", "faults", "enabled", "excluded", "source", "request_w", "power_w", "current_a", "engine"),
    *("plan", "shortfall_w", "limited_by", "available_discharge_w", "available_charge_w"),
)
PACK_COLUMNS = {
    "pack_mode": "mode",
    "pack_faults": "faults",
    "lost": "lost",
    "pack_current_a": "current_a",
    "pack_voltage_v": "pack_voltage_v",
}
LIMIT_COLUMNS = {
    "current_a": ("limit_charge_a", "limit_discharge_a"),
    "voltage_v": ("limit_low_v", "limit_high_v"),
}
LOG_SUFFIXES = (".asc", ".blf", ".csv", ".log", ".trc", ".txt")


def write_csv(recording: Recording, file: TextIO) -> int:
    """Write one row a step, and return their number."""
    sizes = [segment.config.pack.cells for segment in recording.segments()]
    cells = range(1, max(sizes, default=0) + 1)
    per_cell = [f"{name}_{cell}" for name in ("on", *CELL_READINGS) for cell in cells]
    columns = ["run", "step", "time_s", "utc", *DECISION_COLUMNS, *PACK_COLUMNS, "data_problem", "step_ms"]
    # New columns go last, so that those of the first release keep their places.
    later = ["request_a", *chain(*LIMIT_COLUMNS.values()), *(f"soc_sigma_{cell}" for cell in cells)]
    writer = csv.DictWriter(file, [*columns, *per_cell, *later], extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    rows, run, start_s = 0, None, 0.0
    for step in recording.steps():
        if step.run != run:
            run, start_s = step.run, step.inputs.time_s
        writer.writerow({name: _field(value) for name, value in _row(step, start_s).items()})
        rows += 1
    return rows


def _row(step: RecordedStep, start_s: float) -> dict[str, object]:
    row: dict[str, object] = {
        **step.outcome,
        "run": f"run-{step.run}",  # a spreadsheet would read 12e34567 as a number
        "step": step.number,
        "time_s": round(step.inputs.time_s - start_s, 6),
        "utc": _utc(step.wall_time_s),
        "data_problem": step.data_problem,
        "step_ms": step.timings_ms.get("step"),
    }
    row.update((f"on_{cell}", on) for cell, on in enumerate(step.outcome["engaged"], 1))
    if limits := step.outcome.get("limits"):
        for key, names in LIMIT_COLUMNS.items():
            row.update(zip(names, limits[key], strict=True))
    if step.pack is not None:
        row.update((column, step.pack[key]) for column, key in PACK_COLUMNS.items())
        for name in step.pack.keys() & {*CELL_READINGS, "soc_sigma"}:
            row.update((f"{name}_{n}", float(f"{v:.7g}")) for n, v in enumerate(step.pack[name].tolist(), 1))
    return row


def _utc(wall_time_s: float) -> str | None:
    try:
        return datetime.fromtimestamp(wall_time_s, UTC).isoformat(timespec="milliseconds")
    except (ValueError, OverflowError, OSError):
        return None


def _field(value: object) -> object:
    if value is None or isinstance(value, int | float):
        return int(value) if isinstance(value, bool) else value
    text = printable(" ".join(map(str, value)) if isinstance(value, list) else str(value))
    # A recording may come from anywhere, and a spreadsheet runs what looks like a formula.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_can_log(recording: Recording, path: Path) -> int:
    """Write the frames in the python-can format that `path`'s suffix names, and return their number."""
    count = 0
    with can.Logger(path) as logger:
        for message in _messages(recording):
            logger.on_message_received(message)
            count += 1
    return count


def _messages(recording: Recording) -> Iterator[can.Message]:
    run, epoch_s = None, 0.0
    for step in recording.steps():
        if step.run != run:
            # The wall clock dates a run once; from there the monotonic clock keeps its frames in order.
            run = step.run
            epoch_s = (step.wall_time_s if _utc(step.wall_time_s) else 0.0) - step.inputs.time_s
        sent_s = step.inputs.time_s + step.timings_ms.get("step", 0.0) / 1000
        timed = [(received_s, frame, True) for received_s, frame in step.inputs.frames]
        for time_s, frame, received in [*timed, *((sent_s, frame, False) for frame in step.sent)]:
            yield can.Message(
                timestamp=epoch_s + time_s,
                arbitration_id=frame.can_id,
                is_extended_id=frame.extended,
                data=frame.data,
                is_fd=len(frame.data) > 8,
                is_rx=received,
                channel=0,
            )
