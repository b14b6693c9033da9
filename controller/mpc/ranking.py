"""The order in which cells are engaged. A plan engages the first few and bypasses the rest."""

from typing import NamedTuple

import numpy as np

from controller.mpc.bounds import LOWER, UPPER
from controller.mpc.headroom import headroom
from controller.mpc.model import CellStates
from controller.mpc.problem import Problem
from firmware_bridge.arrays import Bools, Floats, Ints

FLAT = 1e-9
"""A score whose range over the cells is no more than this prefers none."""

# In the steady ranking a cell starts to sink this far from a limit ...
NEAR_SOC, NEAR_VOLTAGE_V, NEAR_TEMPERATURE_C = 0.01, 0.05, 2.0
# ... and at the limit it ranks as if it held this much less usable charge.
SINK_SOC = 0.02
# One that cannot carry the present request ranks below all that can, whose scores differ by about 1 at most.
UNABLE = 4.0


class Ranking(NamedTuple):
    order: Ints
    """The problem's cells, best first."""
    held: int
    """How many at the head of the order must stay engaged to serve their dwell time."""


def rank(problem: Problem) -> Ranking:
    """Order the cells. Between equal scores, the lower position in the pack comes first."""
    score = weighted_score(problem) if problem.control.ranking.kind == "weighted" else steady_score(problem)
    if problem.preference is not None:
        score = problem.preference
    if not problem.dwelling.any():
        return Ranking(np.argsort(-score, kind="stable"), held=0)
    tier = dwell_tier(problem)
    return Ranking(np.lexsort((-score, -tier)), held=int((tier > 0).sum()))


def weighted_score(problem: Problem) -> Floats:
    """The paper's score (section IV-A): voltage headroom, SOC and SOH, each normalised by its range."""
    model, state, weights = problem.model, problem.state, problem.control.ranking.weights
    direction = problem.direction[0]
    ocv = model.ocv(state.soc)
    string_v = (ocv.min() if direction > 0 else ocv.max()) * problem.count_floor[0]
    expected_a = min(abs(problem.power_w[0]) / string_v, problem.current_limit_a[0])
    voltage = ocv + model.offset_v - direction * expected_a * model.r0_ohm - model.r1_ohm * state.rc_current_a
    lowest, highest = problem.bounds.cell_voltage_v
    # Headroom is the distance to the limit ahead; the limit itself drops out in normalising.
    voltage = np.minimum(np.maximum(voltage, lowest), highest)
    return (
        _normalised(voltage, direction * weights.voltage)
        + _normalised(state.soc, direction * weights.soc)
        + _normalised(-1 / state.soh, weights.soh)
    )


def steady_score(problem: Problem) -> Floats:
    """SOC in absolute terms, with a head start for cells already engaged. Cells near a limit sink."""
    score = balance_score(problem, problem.state, problem.direction[0], problem.was_engaged)
    closeness = _closeness_to_limit(problem)
    if not closeness.any():
        return score
    unable = headroom(problem, problem.state, problem.direction[0]).cell_a < _expected_a(problem)
    return score - SINK_SOC * closeness - UNABLE * unable


def balance_score(problem: Problem, state: CellStates, direction: float, engaged: Bools) -> Floats:
    """The fullest cells first on discharge and the emptiest on charge, with hysteresis."""
    return direction * state.soc + problem.control.ranking.soc_hysteresis * engaged


def dwell_tier(problem: Problem) -> Floats:
    """1 for cells that dwell holds engaged, 0 for cells free to switch, -1 for those to be engaged last.

    Safety overrides dwell: a cell near a limit is not held in, nor preferred to one that has just left.
    """
    tier = np.where(problem.was_engaged, 1.0, -1.0) * problem.dwelling
    return np.where(_closeness_to_limit(problem) > 0, -1.0, tier)


def _normalised(values: Floats, weight: float) -> Floats:
    span = values.max() - values.min()
    scaled: Floats = (values - values.sum() / len(values)) * (weight / span if span > FLAT else 0.0)
    return scaled


def _expected_a(problem: Problem) -> float:
    """The most current that the present request can draw."""
    return float(
        min(abs(problem.power_w[0]) / problem.bounds.pack_voltage_v[LOWER], problem.current_limit_a[0])
    )


def _closeness_to_limit(problem: Problem) -> Floats:
    """0 for a cell clear of the limits that the request drives it towards, rising to 1 at the nearest."""
    state, bounds, direction = problem.state, problem.bounds, problem.direction[0]
    side = LOWER if direction > 0 else UPPER
    voltage = problem.model.rest_voltage(state.soc, state.rc_current_a)
    voltage = voltage - (direction * _expected_a(problem)) * problem.model.r0_ohm
    distance = np.minimum(
        (state.soc - bounds.soc[side]) * (direction / NEAR_SOC),
        (voltage - bounds.cell_voltage_v[side]) * (direction / NEAR_VOLTAGE_V),
    )
    distance = np.minimum(distance, (bounds.temperature_c[UPPER] - state.temperature_c) / NEAR_TEMPERATURE_C)
    closeness: Floats = np.maximum(1 - distance, 0.0)
    return closeness
