"""From logs to a cell file, with its error on each log."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import numpy as np

from firmware_bridge.cell.text import cell_file_text
from firmware_bridge.cell.trace import Trace
from firmware_bridge.config.cell import CellFile
from firmware_bridge.config.loader import validate
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.cycler import CellLog
from firmware_bridge.inputs.ocv import MAX_CELL_V
from hil.fit.heat import fit_heat
from hil.fit.solve import Run, predict, solve
from hil.fit.sweeps import Sweep, Sweeps, find_sweeps
from hil.fit.unknowns import unknowns

SIGNATURE = "packrank fit"
LEAST_SWING_V = 0.15
"""Between full and empty."""


@dataclass(frozen=True, eq=False)
class Fit:
    file: CellFile
    sweeps: Sweeps
    runs: list[Run]
    checks: list[Run]
    """Along logs that were not fitted."""
    unknowns: list[str]

    def role(self, run: Run) -> str:
        if run in self.checks:
            return "not fitted"
        sweeps = [s for s in (self.sweeps.main, self.sweeps.charge) if s and s.trace is run.trace]
        return " and ".join(map(_name, sweeps)) or "load"

    def errors(self) -> list[str]:
        """A line for each log."""
        return [
            f"{run.trace.log.path.name} ({self.role(run)}, {run.trace.temperature_c.mean():.0f} °C): "
            f"{1e3 * run.rms_v:.1f} mV rms, {1e3 * np.abs(run.error_v).max():.0f} mV at worst"
            for run in (*self.runs, *self.checks)
        ]

    def text(self) -> str:
        heading = f'A cell, as "{SIGNATURE}" found it. The error of its voltage on each log:'
        return cell_file_text(self.file, [heading, *self.errors(), "Not determined:", *self.unknowns])


def fit_cell(logs: Sequence[CellLog], checks: Sequence[CellLog] = ()) -> Fit:
    for log in (*logs, *checks):
        if not 0 < np.median(log.voltage_v) <= MAX_CELL_V:
            raise InputError(f"{log.path}: about {np.median(log.voltage_v):.3g} V is not one cell's voltage")
    traces = [Trace.of(log) for log in logs]
    sweeps = find_sweeps(traces)
    _refuse_flat(sweeps.main)
    solution = solve(traces, sweeps)
    heat = fit_heat(solution, sweeps.capacity_ah)
    cell = solution.cell.model_dump() | heat._asdict()
    del cell["measured"]
    cell["hysteresis_v"] = _thinned(solution.cell.hysteresis_v)
    ends_v = np.concatenate([sweep.voltage_v[[0, -1]] for sweep in (sweeps.main, sweeps.charge) if sweep])
    table = {"cell": cell, "voltage_v": (round(float(ends_v.min()), 2), round(float(ends_v.max()), 2))}
    file = validate(table, CellFile, f"the cell that fits {logs[0].path}")
    predicted = [predict(file.cell, Trace.of(log), sweeps) for log in checks]
    return Fit(file, sweeps, solution.runs, predicted, unknowns(solution, sweeps, heat))


def _thinned(points: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """To a tenth of a millivolt, and with only the ends of each level stretch."""
    levels = groupby(((soc, round(volts, 4)) for soc, volts in points), key=itemgetter(1))
    return [point for _, (*level,) in levels for point in dict.fromkeys((level[0], level[-1]))]


def _name(sweep: Sweep) -> str:
    return ("slow " if sweep.is_slow else "") + ("discharge" if sweep.discharges else "charge")


def _refuse_flat(sweep: Sweep) -> None:
    first_v, last_v = sweep.voltage_v[[0, -1]]
    if (first_v - last_v) * (1 if sweep.discharges else -1) < LEAST_SWING_V:
        raise InputError(
            f"{sweep.trace.log.path}: its longest {_name(sweep)} is from {first_v:.3f} V to {last_v:.3f} V, "
            "which is not between full and empty; add a slow discharge, or correct the sign with --positive"
        )
