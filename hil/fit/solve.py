"""The least-squares fit of the cell's voltage to all the logs together."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.optimize import least_squares

from firmware_bridge.arrays import Floats, Ints
from firmware_bridge.cell.model import replay
from firmware_bridge.cell.trace import Trace
from firmware_bridge.config.cell import Cell
from firmware_bridge.progress import progress
from hil.fit.loads import is_pulse_test, responding, unlogged_steps
from hil.fit.parameters import BELIEFS, cell_keys
from hil.fit.sweeps import GRID, Sweeps

ERROR_V = 0.02
"""The error expected of a good fit. Larger ones count in proportion, not squared."""
SOC_ERROR = 0.01
"""Tests differ in capacity, so more error is expected where the OCV is steep."""
INDEPENDENT_ROWS = 800
"""Neighbouring rows share their errors, so a log of any length weighs as this many against the priors."""
COMPARED_ROWS = 8000
FULL, EMPTY = 0.985, 0.005
"""A log whose first voltage reads past one of these starts at that end."""
START_SPREAD = 0.1
MAX_ITERATIONS = 40


@dataclass(frozen=True, eq=False)
class Run:
    """A log, and the model along it."""

    trace: Trace
    soc: Floats
    voltage_v: Floats

    @property
    def error_v(self) -> Floats:
        return self.voltage_v - self.trace.log.voltage_v

    @property
    def rms_v(self) -> float:
        return float(np.sqrt(np.mean(self.error_v**2)))


@dataclass(frozen=True, eq=False)
class Solution:
    cell: Cell
    """Its thermal values are not set."""
    runs: list[Run]
    doubt: dict[str, float]
    """For each of `BELIEFS`, the share of the prior's spread that the logs leave."""


def run_along(cell: Cell, trace: Trace, soc: Floats) -> Run:
    """Where the SOC jumps with no current, the cell was taken there and rested while nothing was logged."""
    change = np.diff(soc)
    jumps = np.flatnonzero((np.abs(change) > SOC_ERROR) & (trace.held_a[1:] == 0))
    sides = [1.0 if soc[0] >= FULL else -1.0 if soc[0] <= EMPTY else 0.0, *np.sign(change[jumps])]
    columns = (trace.dt_s, trace.held_a, trace.log.current_a, soc, trace.temperature_c)
    parts = zip(*(np.split(column, jumps + 1) for column in columns), sides, strict=True)
    return Run(trace, soc, np.concatenate([replay(cell, *part).voltage_v for part in parts]))


def predict(cell: Cell, trace: Trace, sweeps: Sweeps) -> Run:
    return run_along(cell, trace, _first_soc(cell, trace, sweeps)[0])


def solve(traces: Sequence[Trace], sweeps: Sweeps) -> Solution:
    """The unknowns are in standard deviations of their priors: `BELIEFS`, then each free start of a log."""
    typical = _cell(np.zeros(len(BELIEFS)), sweeps)
    socs, fixed = zip(*(_first_soc(typical, trace, sweeps) for trace in traces), strict=True)
    free = np.flatnonzero(~np.array(fixed))
    compared = [_compared_rows(trace, sweeps.capacity_ah) for trace in traces]

    ocv_v = np.array(typical.ocv_table)[:, 1]
    miscounted_v = [
        np.interp(soc + SOC_ERROR, GRID, ocv_v) - np.interp(soc - SOC_ERROR, GRID, ocv_v) for soc in socs
    ]
    expected_v = [np.hypot(ERROR_V, each_v / 2) for each_v in miscounted_v]

    def runs(cell: Cell, unknowns: Floats) -> list[Run]:
        shifts = np.zeros(len(traces))
        shifts[free] = START_SPREAD * unknowns[len(BELIEFS) :]
        return [run_along(cell, *each) for each in zip(traces, map(np.add, socs, shifts), strict=True)]

    def residuals(unknowns: Floats) -> Floats:
        reached(next(evaluations))
        parts = [unknowns]
        for run, (rows, weight), scale_v in zip(
            runs(_cell(unknowns, sweeps), unknowns), compared, expected_v, strict=True
        ):
            error = run.error_v[rows] / scale_v[rows]
            parts.append(error / (1 + error**2) ** 0.25 * np.sqrt(INDEPENDENT_ROWS * weight))
        return np.concatenate(parts)

    bounds = [(b.deviations(b.lowest), b.deviations(b.highest)) for b in BELIEFS.values()]
    bounds += [(-5.0, 5.0)] * len(free)
    evaluations = count()
    with progress("Fitting", MAX_ITERATIONS * (len(bounds) + 1)) as reached:
        found = least_squares(
            residuals, np.zeros(len(bounds)), bounds=np.transpose(bounds), ftol=1e-4, max_nfev=MAX_ITERATIONS
        )
    doubt = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    cell = _cell(found.x, sweeps)
    return Solution(cell, runs(cell, found.x), dict(zip(BELIEFS, doubt.tolist(), strict=False)))


def _cell(unknowns: Floats, sweeps: Sweeps) -> Cell:
    values = {name: belief.value(x) for (name, belief), x in zip(BELIEFS.items(), unknowns, strict=False)}
    cell = Cell.model_construct(
        **cell_keys(values, sweeps.capacity_ah),
        heat_capacity_j_per_k=1.0,
        conductance_w_per_k=1.0,
        ocv_table=((0.0, 1.0), (1.0, 1.0)),
    )
    ocv_v, hysteresis_v = sweeps.curves(cell)
    tables = {"ocv_table": ocv_v} | ({"hysteresis_v": hysteresis_v} if sweeps.charge else {})
    return cell.model_copy(
        update={key: tuple(zip(GRID.tolist(), v.tolist(), strict=True)) for key, v in tables.items()}
    )


def _first_soc(cell: Cell, trace: Trace, sweeps: Sweeps) -> tuple[Floats, bool]:
    """The SOC along a log, and whether that is certain or only a first guess."""
    counted = -trace.given_ah / sweeps.capacity_ah
    own = [sweep for sweep in (sweeps.main, sweeps.charge) if sweep and sweep.trace is trace]
    if own:
        soc = counted + sweeps.soc(own[0])[0] - counted[own[0].rows.start]
        for sweep in own:
            soc[sweep.rows.stop :] += sweeps.soc(sweep)[-1] - soc[sweep.rows.stop - 1]
            soc[sweep.rows] = sweeps.soc(sweep)
        return soc, True
    ohmic_v = np.mean(cell.r0_ohm) * trace.log.current_a[0]
    read = np.interp(trace.log.voltage_v[0] + ohmic_v, np.array(cell.ocv_table)[:, 1], GRID)
    if (steps := unlogged_steps(trace, sweeps.capacity_ah)).size:
        return _read_after_steps(cell, trace, counted + read, steps), True
    if read >= FULL or read <= EMPTY:
        return counted + round(read), True
    starts = np.linspace(-counted.min(), 1 - counted.max(), 101)
    return counted + min(starts, key=lambda start: run_along(cell, trace, counted + start).rms_v), False


def _read_after_steps(cell: Cell, trace: Trace, soc: Floats, steps: Ints) -> Floats:
    """Where the log leaves out how the cell got there, its resting voltage gives the SOC."""
    voltage_v, ocv_v = trace.log.voltage_v, np.array(cell.ocv_table)[:, 1]
    half_v = np.array(cell.hysteresis_v)[:, 1] if cell.hysteresis_v else 0.0
    branch_v = ocv_v + half_v * np.sign(voltage_v[steps[-1]] - voltage_v[0])
    for row in steps:
        soc[row:] += np.interp(voltage_v[row], branch_v, GRID) - soc[row]
    return soc


def _compared_rows(trace: Trace, capacity_ah: float) -> tuple[Ints, Floats]:
    """A sample of the rows, and their weights. Pulses count for half at least, beside hours of rest."""
    groups, pulses = [np.arange(len(trace.dt_s))], responding(trace, capacity_ah)
    if is_pulse_test(trace, capacity_ah) and pulses.mean() < 0.5:
        groups = [np.flatnonzero(pulses), np.flatnonzero(~pulses)]
    most = COMPARED_ROWS // len(groups)
    groups = [np.sort(np.random.default_rng(0).choice(g, min(len(g), most), replace=False)) for g in groups]
    weights = [np.full(len(rows), 1 / len(rows) / len(groups)) for rows in groups]
    return np.concatenate(groups), np.concatenate(weights)
