"""The plan for when the paper's problem has none: as much of the request as the physical limits allow.

Stages are taken one at a time, so a later one that is impossible costs this one nothing. Each orders the
cells afresh for balance, with those that cannot carry the current last, and engages the fewest that do best.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.mpc.bounds import LOWER, UPPER, Bounds, widened
from controller.mpc.check import TOLERANCE, evaluate
from controller.mpc.headroom import CELL_LIMITS, current_for, headroom, voltage_ceiling_a
from controller.mpc.model import CellStates
from controller.mpc.plan import Limit, Plan, PlanStatus
from controller.mpc.problem import Problem
from controller.mpc.ranking import balance_score, dwell_tier
from firmware_bridge.arrays import Bools, Floats


class _Stage(NamedTuple):
    engaged: Bools
    current_a: float
    limited_by: Limit


def relaxed_plan(problem: Problem) -> Plan | None:
    """None if no string can hold the pack voltage now."""
    state, engaged = problem.state, problem.was_engaged
    tier = dwell_tier(problem) if problem.dwelling.any() else np.zeros(len(engaged))
    stages: list[_Stage] = []
    for power_w in problem.power_w.tolist():
        stage = _best_stage(problem, state, power_w, engaged, tier)
        if stage is None and not stages:
            return None
        stages.append(stage or _Stage(np.zeros_like(engaged), 0.0, Limit.PACK_VOLTAGE))
        engaged = stages[-1].engaged
        state = problem.model.advance(state, engaged, stages[-1].current_a, problem.control.period_s)

    schedule = np.array([stage.engaged for stage in stages]), np.array([stage.current_a for stage in stages])
    if not _first_stage_is_safe(problem, *schedule):
        return None
    return evaluate(problem, *schedule).as_plan(PlanStatus.RELAXED, "search", limited_by=stages[0].limited_by)


def _best_stage(
    problem: Problem, state: CellStates, power_w: float, was_engaged: Bools, tier: Floats
) -> _Stage | None:
    direction, wanted_w = (-1.0 if power_w < 0 else 1.0), abs(power_w)
    limits_v = problem.bounds.pack_voltage_v
    room = headroom(problem, state, direction)
    # Cells are alike in strength once they can carry all that the stage might draw.
    enough_a = min(max(wanted_w / limits_v[LOWER], TOLERANCE), room.rated_a)
    score = balance_score(problem, state, direction, was_engaged)
    score = score if problem.preference is None else problem.preference
    order = np.lexsort((-score, -tier, -np.minimum(room.cell_a, enough_a)))

    emf_v, ohm, allowed_a = room.strings(order, problem.model.string_ohm)
    emf_v, ohm = np.maximum(emf_v, TOLERANCE), direction * ohm
    full_a, by_voltage_a = current_for(wanted_w, emf_v, ohm), voltage_ceiling_a(emf_v, ohm, limits_v)
    amps = np.maximum(np.minimum(np.minimum(full_a, by_voltage_a), allowed_a), 0.0)
    voltage = emf_v - ohm * amps
    holds = (voltage >= limits_v[LOWER] - TOLERANCE / 2) & (voltage <= limits_v[UPPER] + TOLERANCE / 2)
    count = np.arange(1, len(order) + 1)
    wanted = holds & (count >= problem.counts[0]) & (count <= problem.counts[1])
    holds = wanted if wanted.any() else holds
    delivered_w = np.where(holds, amps * voltage, -1.0)
    last = int((delivered_w >= delivered_w.max() * (1 - 1e-9)).argmax())
    if not holds[last]:
        return None

    engaged = np.zeros_like(was_engaged)
    engaged[order[: last + 1]] = True
    if amps[last] >= full_a[last]:
        return _Stage(engaged, direction * amps[last], Limit.NONE)
    ceilings = [
        (room.rated_a, Limit.CURRENT),
        (room.switch_heat_a, Limit.TEMPERATURE),
        *zip(room.by_limit_a[:, engaged].min(axis=1).tolist(), CELL_LIMITS, strict=True),
        (float(by_voltage_a[last]), Limit.PACK_VOLTAGE),
    ]
    return _Stage(engaged, direction * amps[last], min(ceilings, key=lambda ceiling: ceiling[0])[1])


def _first_stage_is_safe(problem: Problem, engaged: Bools, current_a: Floats) -> bool:
    """The plan check, for the stage that will be commanded. A cell that is past a limit may get no worse
    than it is, or than it would get with no current at all."""
    now = replace(problem, power_w=problem.power_w[:1])
    idle = evaluate(now, engaged[:1], np.zeros(1))
    bounds = problem.bounds
    tolerated = Bounds(
        widened(bounds.cell_voltage_v, idle.cell_voltage_v[0]),
        widened(bounds.soc, idle.soc[0]),
        widened(widened(bounds.temperature_c, idle.temperature_c[0]), idle.temperature_c[1]),
        bounds.pack_voltage_v,
        bounds.current_a,
    )
    return evaluate(now, engaged[:1], current_a[:1]).physical_breach(tolerated) is None
