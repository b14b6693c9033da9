"""Heat capacity and conductance, from how the cell warmed under its own losses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from firmware_bridge.arrays import Floats
from firmware_bridge.cell.mismatches import JOULES_PER_K_AH, USUAL_JOULES_PER_K_AH
from hil.fit.solve import Run, Solution

STEP_S = 10.0
LONGEST_S = 30 * 86400
LEAST_SWING_K = 2.0
LEAST_EXPLAINED = 0.7
"""The share of the temperature's variance that the losses must account for."""
TIME_CONSTANT_S = (60.0, 20_000.0)
STILL_AIR_W_PER_K = 0.024
"""For a cell of 1 Ah: an 18650's 42 cm² at 12 W/(m² K), scaled by area."""


class Heat(NamedTuple):
    heat_capacity_j_per_k: float
    conductance_w_per_k: float
    measured: bool


def fit_heat(solution: Solution, capacity_ah: float) -> Heat:
    """Where the logs show no warming, values that are usual for the cell's size."""
    usual = Heat(USUAL_JOULES_PER_K_AH * capacity_ah, STILL_AIR_W_PER_K * capacity_ah ** (2 / 3), False)
    runs = [run for run in solution.runs if np.ptp(run.trace.log.time_s) < LONGEST_S]
    logs = [_heat_and_temperature(run, solution) for run in runs]
    logs = [(heat_w, celsius) for heat_w, celsius in logs if np.ptp(heat_w) > 0 and len(heat_w) > 10]
    logs = [
        (heat_w, celsius)
        for heat_w, celsius in logs
        if np.ptp(celsius) >= LEAST_SWING_K and _explain([(heat_w, celsius)], None)[0] >= LEAST_EXPLAINED
    ]
    if not logs:
        return usual
    _, kelvin_per_w, time_constant_s = _explain(logs, None)
    if (
        kelvin_per_w <= 0
        or not JOULES_PER_K_AH[0] < time_constant_s / kelvin_per_w / capacity_ah < JOULES_PER_K_AH[1]
    ):
        return usual
    return Heat(time_constant_s / kelvin_per_w, 1 / kelvin_per_w, True)


def _heat_and_temperature(run: Run, solution: Solution) -> tuple[Floats, Floats]:
    """At even steps."""
    trace, time_s = run.trace, run.trace.log.time_s
    loss_v = np.interp(run.soc, *np.array(solution.cell.ocv_table).T) - trace.log.voltage_v
    ticks_s = np.arange(time_s[0], time_s[-1] + STEP_S, STEP_S)
    heat_j = np.interp(ticks_s, time_s, np.cumsum(loss_v * trace.held_a * trace.dt_s))
    return np.diff(heat_j, prepend=0.0) / STEP_S, np.interp(ticks_s, time_s, trace.temperature_c)


def _explain(
    logs: Sequence[tuple[Floats, Floats]], time_constant_s: float | None
) -> tuple[float, float, float]:
    """The share explained, K/W, and the time constant: the best one, if none is given."""
    if time_constant_s is None:
        best = minimize_scalar(lambda x: -_explain(logs, np.exp(x))[0], bounds=np.log(TIME_CONSTANT_S))
        return _explain(logs, float(np.exp(best.x)))
    kept = np.exp(-STEP_S / time_constant_s)
    parts = []
    for heat_w, celsius in logs:
        # Each log has an ambient temperature of its own, and a start that fades.
        own = np.column_stack([np.ones(len(celsius)), kept ** np.arange(len(celsius))])
        both = np.column_stack([lfilter([1 - kept], [1, -kept], heat_w), celsius])
        parts.append(both - own @ np.linalg.lstsq(own, both)[0])
    smoothed_w, rise_k = np.concatenate(parts).T
    kelvin_per_w = float(smoothed_w @ rise_k / (smoothed_w @ smoothed_w))
    left = np.sum((rise_k - kelvin_per_w * smoothed_w) ** 2) / sum(len(c) * np.var(c) for _, c in logs)
    return 1 - float(left), kelvin_per_w, time_constant_s
