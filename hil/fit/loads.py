"""What kind of test a log is, and where it shows the cell's resistance."""

from collections.abc import Sequence

import numpy as np

from firmware_bridge.arrays import Bools, Floats, Ints
from firmware_bridge.cell.trace import GAP_RATIO, Trace

REST_C_RATE = 0.005
EDGE_C_RATE = 0.2
"""A change of current by this much shows the resistance, and so does a steady current of twice as much."""
RESPONSE_S = 60.0
"""For this long after an edge, the voltage shows the fast response."""
PROMPT_S = 5.0
PULSE_TEST_EDGES = 8
UNLOGGED_V = 0.03
SOC_BANDS = 10


def is_rest(trace: Trace, capacity_ah: float) -> bool:
    return bool(np.abs(trace.log.current_a).max() < REST_C_RATE * capacity_ah)


def edges(trace: Trace, capacity_ah: float) -> Bools:
    current_a = trace.log.current_a
    return np.abs(np.diff(current_a, prepend=current_a[0])) >= EDGE_C_RATE * capacity_ah


def is_pulse_test(trace: Trace, capacity_ah: float) -> bool:
    """A drive cycle is one too, and so is an HPPC test, however long its rests."""
    prompt = np.minimum(trace.dt_s, np.append(trace.dt_s[1:], np.inf)) <= PROMPT_S
    return bool(np.count_nonzero(edges(trace, capacity_ah) & prompt) >= PULSE_TEST_EDGES)


def responding(trace: Trace, capacity_ah: float) -> Bools:
    """The rows that closely follow an edge."""
    time_s = trace.log.time_s
    return time_s - np.maximum.accumulate(np.where(edges(trace, capacity_ah), time_s, -np.inf)) <= RESPONSE_S


def loaded(trace: Trace, capacity_ah: float) -> Bools:
    return edges(trace, capacity_ah) | (np.abs(trace.log.current_a) >= 2 * EDGE_C_RATE * capacity_ah)


def unlogged_steps(trace: Trace, capacity_ah: float) -> Ints:
    """The row after each gap, if the cell was taken to another SOC in the gaps, as in many a pulse test."""
    dt_s, log = trace.dt_s, trace.log
    resting = np.abs(log.current_a) < REST_C_RATE * capacity_ah
    around_s = np.maximum(np.roll(dt_s, 1), np.roll(dt_s, -1))
    gaps = np.flatnonzero(
        (dt_s > np.maximum(GAP_RATIO * around_s, RESPONSE_S)) & resting & np.roll(resting, 1)
    )
    moved = np.abs(log.voltage_v[gaps] - log.voltage_v[gaps - 1]) > UNLOGGED_V
    # A cell that has only just stopped moves by itself.
    settled = ~responding(trace, capacity_ah)[gaps - 1]
    falls = log.voltage_v[gaps] < log.voltage_v[gaps - 1]
    return gaps if np.count_nonzero(moved & (settled | falls)) > 1 else gaps[:0]


def temperature_span_k(socs: Sequence[Floats], temperatures_c: Sequence[Floats]) -> float:
    """How far apart the temperatures are at one SOC, in the second best band of SOC.

    A cell that warms itself as it empties has not shown which of the two changed its resistance.
    """
    band = np.clip(SOC_BANDS * np.concatenate(socs), 0, SOC_BANDS - 1).astype(int)
    celsius = np.concatenate(temperatures_c)
    spans_k = [float(np.ptp(celsius[band == each])) for each in np.unique(band)]
    return sorted([0.0, 0.0, *spans_k])[-2]
