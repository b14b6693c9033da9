"""From logs to a cell file, with its error on each log."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Literal

import numpy as np

from firmware_bridge.cell.text import cell_file_text
from firmware_bridge.cell.trace import Trace
from firmware_bridge.config.cell import CellFile
from firmware_bridge.config.loader import validate
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.cycler import CellLog
from firmware_bridge.inputs.ocv import MAX_CELL_V
from hil.fit.heat import fit_heat
from hil.fit.loads import is_rest, loaded, unlogged_steps
from hil.fit.solve import Run, predict, solve
from hil.fit.sweeps import Sweep, Sweeps, find_sweeps
from hil.fit.unknowns import unknowns

SIGNATURE = "packrank fit"
LEAST_SWING_V = 0.15
"""Between full and empty."""
GOOD_V, FAIR_V = 0.025, 0.05
"""The largest rms errors that earn these grades. Measured cells fit to 5 to 25 mV at room temperature."""
SCALE = f"Up to {1e3 * GOOD_V:g} mV rms is good, up to {1e3 * FAIR_V:g} mV is fair, and more is poor."

Grade = Literal["good", "fair", "poor"]


def grade(run: Run) -> Grade:
    return "good" if run.rms_v <= GOOD_V else "fair" if run.rms_v <= FAIR_V else "poor"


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
        if sweeps:
            return " and ".join(map(_name, sweeps))
        if is_rest(run.trace, self.sweeps.capacity_ah):
            return "rest"
        return "load" if loaded(run.trace, self.sweeps.capacity_ah).any() else "low current"

    def errors(self) -> list[str]:
        """A line for each log."""
        return [
            f"{run.trace.log.path.name} ({self.role(run)}, {run.trace.temperature_c.mean():z.0f} °C): "
            f"{1e3 * run.rms_v:.1f} mV rms, {1e3 * np.abs(run.error_v).max():.0f} mV at worst: {grade(run)}"
            for run in (*self.runs, *self.checks)
        ]

    def warnings(self) -> list[str]:
        """For each poor fit, and for a log that was kept out and fits worse than all that were not."""
        same = "Is it of the same cell, with its current in the unit that its header names?"
        found = [
            f"{run.trace.log.path.name} fits poorly, to {1e3 * run.rms_v:.0f} mV rms. {same} "
            "If so, its plot shows where the model fails, which is often in the cold near empty."
            for run in self.runs
            if grade(run) == "poor"
        ]
        fitted_v = max(GOOD_V, *(run.rms_v for run in self.runs))
        for run in self.checks:
            if run.rms_v > min(fitted_v, FAIR_V):
                how = "poorly" if grade(run) == "poor" else "worse than any fitted log"
                found.append(
                    f"The check log {run.trace.log.path.name} fits {how}, to {1e3 * run.rms_v:.0f} mV rms, "
                    f"so do not rely on the cell file for such use. {same} If so, fit one like it too."
                )
        return found

    def text(self) -> str:
        heading = f'A cell, as "{SIGNATURE}" found it. The error of its voltage on each log:'
        warnings = [f"Warning: {warning}" for warning in self.warnings()]
        return cell_file_text(
            self.file, [heading, *self.errors(), *warnings, "Not determined:", *self.unknowns]
        )


def fit_cell(logs: Sequence[CellLog], checks: Sequence[CellLog] = ()) -> Fit:
    for log in (*logs, *checks):
        if not 0 < np.median(log.voltage_v) <= MAX_CELL_V:
            raise InputError(f"{log.path}: about {np.median(log.voltage_v):.3g} V is not one cell's voltage")
    traces = [Trace.of(log) for log in logs]
    sweeps = find_sweeps(traces)
    _refuse_flat(sweeps.main)
    if unlogged_steps(sweeps.main.trace, sweeps.capacity_ah).size and not sweeps.main.is_slow:
        raise InputError(
            f"{sweeps.main.trace.log.path}: the steps between its pulses are not logged, so it does not "
            "show the capacity; add a slow discharge"
        )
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
