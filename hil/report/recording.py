"""Reading a flight recording as a stream, so that its length does not matter."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controller.config import Config
from controller.recorder import RecordedStep, Recording
from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from firmware_bridge.flaw_codes import read_flaws
from hil.report.measured_limits import outside
from hil.report.steps import BLOCK_STEPS, Block, Event, Run, Severity, events
from hil.sim.trace import CELL_COLUMNS, LIMITS

MAX_LISTED_RUNS = 50
LONGEST_GAP_S = 1e7
RESTART = Event(Severity.NOTE, "service restarted")
DROPPED = Event(Severity.NOTE, "steps not recorded")
POWER_NOTE = (
    "Positive is discharge. Delivered is measured current times voltage, at the next step. "
    "For a run's last step, which nothing measured, it is what was commanded."
)
_CELL_COLUMNS = (*CELL_COLUMNS, "soh_{}")


class _Placed(NamedTuple):
    step: RecordedStep
    config: Config
    time_s: float
    notes: tuple[Event, ...]


def read_recording(path: Path) -> Run:
    recording = Recording(path)
    configs = [segment.config for segment in recording.segments()]
    if not configs:
        cause = next(iter(recording.damaged.values()), "it ends before its first step")
        raise InputError(f"{path}: the recording cannot be read: {cause}")
    # Once more without the segments already found damaged, so that each is complained of once.
    recording.paths = [each for each in recording.paths if each not in recording.damaged]
    cells = max(config.pack.cells for config in configs)

    def blocks() -> Iterator[Block]:
        placed = _placed(recording, run.facts)
        rows = (_row(this, following, cells) for this, following in pairwise(chain(placed, [None])) if this)
        while batch := list(islice(rows, BLOCK_STEPS)):
            columns: dict[str, Any] = {key: [row[key] for row in batch] for key in batch[0]}
            words = [columns.pop(key) for key in ("engine", "status", "events", "flaws")]
            yield Block({key: _finite(np.array(rows, dtype=float)) for key, rows in columns.items()}, *words)
        run.warnings.extend(
            f"{segment.name} is damaged, and the rest of it is left out: {cause}."
            for segment, cause in recording.damaged.items()
        )

    period_s = max(config.control.period_s for config in configs)
    limits = {name: getattr(configs[-1].limits, name) for name in LIMITS}
    run = Run("Recording", blocks(), [POWER_NOTE], period_s, limits, measured=True)
    return run


def _placed(recording: Recording, facts: dict[str, str]) -> Iterator[_Placed]:
    """Runs of the service are laid end to end. The wall clock may jump, so it only labels them."""
    before: RecordedStep | None = None
    time_s, runs = 0.0, 0
    for segment in recording.segments():
        for step in segment.steps:
            notes: tuple[Event, ...] = ()
            if before is None or step.run != before.run:
                if before is not None:
                    time_s, notes = time_s + segment.config.control.period_s, (RESTART,)
                runs += 1
                if runs <= MAX_LISTED_RUNS:
                    facts[f"Run {runs}"] = f"from {time_s:,.0f} s, which is {_utc(step.wall_time_s)}"
            else:
                gap_s = step.inputs.time_s - before.inputs.time_s
                time_s += gap_s if 0 <= gap_s < LONGEST_GAP_S else segment.config.control.period_s
                notes = () if step.number == before.number + 1 else (DROPPED,)
            before = step
            yield _Placed(step, segment.config, time_s, notes)


def _row(this: _Placed, following: _Placed | None, cells: int) -> dict[str, Any]:
    step, control, outcome = this.step, this.config.control, this.step.outcome
    pack = _believed(step)
    answer = _believed(following.step) if following and not following.notes else _expected(this)
    current_a, pack_v = (answer["current_a"], answer["pack_voltage_v"]) if answer else (math.nan, math.nan)
    charge_a, discharge_a = outcome["limits"]["current_a"] if outcome.get("limits") else (math.nan, math.nan)
    node_faults = step.pack["faults"] if step.pack else ()
    faults = (*map(str, outcome["faults"]), *(f"node_{name}" for name in node_faults))

    readings = np.full((len(_CELL_COLUMNS), cells), np.nan)
    readings[0, : this.config.pack.cells] = 0
    readings[0, : len(outcome["engaged"])] = [on == 1 for on in outcome["engaged"][:cells]]
    broken: tuple[str, ...] = ()
    if pack:
        readings[1:, : len(pack["soc"])] = pack["soc"], pack["temperature_c"], pack["voltage_v"], pack["soh"]
        readings[1:, [cell - 1 for cell in pack["lost"] if type(cell) is int and 0 < cell <= cells]] = np.nan
        broken = outside(this.config, pack, readings[2], readings[3])
    return {
        "time_s": this.time_s,
        "period_s": control.period_s,
        "request_w": outcome["request_w"],
        "power_w": current_a * pack_v,
        "current_a": current_a,
        "pack_voltage_v": pack_v if answer and answer["contactor_closed"] else math.nan,
        "switch_loss_w": this.config.pack.cells * this.config.pack.switch_ohm * current_a * current_a,
        "available_charge_a": charge_a,
        "available_discharge_a": discharge_a,
        "shortfall_w": outcome["shortfall_w"],
        "step_ms": step.timings_ms.get("late", 0.0) + step.timings_ms.get("step", math.nan),
        "deadline_ms": 1e3 * control.deadline_s,
        **dict(zip(_CELL_COLUMNS, readings, strict=True)),
        "engine": outcome["engine"],
        "status": outcome["plan"],
        "events": events(outcome["state"], faults, broken, outcome["limited_by"]) + this.notes,
        "flaws": read_flaws(str((step.pack or {}).get("findings", "")), cells),
    }


def _expected(last: _Placed) -> dict[str, Any] | None:
    """What the next step would have measured. A load that leads is taken to go on as it was."""
    pack, outcome = _believed(last.step), last.step.outcome
    if pack is None or last.config.load.leads:
        return pack
    current_a = outcome["current_a"]
    pack_v = outcome["power_w"] / current_a if current_a else pack["pack_voltage_v"]
    return pack | {"current_a": current_a, "pack_voltage_v": pack_v}


def _believed(step: RecordedStep) -> dict[str, Any] | None:
    """A recording repeats the newest state set, even one that is old or absurd. A plot must not."""
    return None if step.data_problem or "data_stale" in step.outcome["faults"] else step.pack


def _finite(values: Floats) -> Floats:
    return np.where(np.abs(values) < 1e15, values, np.nan)


def _utc(wall_time_s: float) -> str:
    try:
        return f"{datetime.fromtimestamp(wall_time_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (ValueError, OverflowError, OSError):
        return "no valid date"
