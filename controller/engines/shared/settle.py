# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""From a choice of counts to exact currents."""

import cython

from controller.engines.shared.box import Span
from controller.mpc.check import Trajectory
from controller.mpc.string import BY_CELL_VOLTAGE, BY_NOTHING, window_a
from controller.mpc.tolerances import FAR, INSET_V, NO_VOLTAGE_V, PACK_TOLERANCE, SERVED_A
from firmware_bridge.compiled.native import Bool, Int, fabs

MISFIT = cython.declare(cython.double, 1e7)
"""A cost that puts a count behind every one that holds the pack voltage within the curtailment cap."""


@cython.cfunc
def settle(path: Trajectory, box: list[Span]) -> Bool:
    """Take each stage's cheapest count in the box, with its least slack, or more where the current or a
    voltage is at its limit. True if the plan that this leaves in `path` keeps every constraint.

    With prices, the box must have one count at each stage."""
    path.start()
    for t in range(path.pack.horizon):
        _settle_stage(path, t, box[t])
    path.finish()
    return path.is_feasible()


@cython.cfunc
def _settle_stage(path: Trajectory, t: Int, span: Span) -> None:
    pack, stage = path.pack, path.pack.stages[t]
    best: Int = 0
    total_v: float = 0.0
    best_cost, best_a, ceiling_a = FAR, 0.0, FAR
    for count in range(1, span.most + 1):
        rest_v = path.rest_v[t, count - 1]
        total_v += rest_v
        ceiling_a = min(
            ceiling_a, pack.cells[count - 1].ceiling_a(rest_v - stage.direction * INSET_V, stage.direction)
        )
        if count < span.fewest:
            continue
        if pack.prefix_cost[count] >= best_cost:
            break
        emf_v, ohm = max(total_v, NO_VOLTAGE_V), pack.prefix_ohm[count]
        wanted_a = stage.current_a(emf_v, ohm, 0.0 if pack.priced else span.least_slack_a)
        by_window_a = window_a(emf_v, ohm, stage.direction, pack.lowest_v, pack.highest_v)
        amps = max(min(wanted_a, ceiling_a, by_window_a, pack.allowed_a(t, stage.flow, count)), 0.0)
        voltage = emf_v - stage.direction * ohm * amps
        slack_a = stage.whole_a(voltage) - amps
        fits: Bool = (
            slack_a <= stage.max_slack_a + PACK_TOLERANCE
            and pack.lowest_v - PACK_TOLERANCE <= voltage <= pack.highest_v + PACK_TOLERANCE
        )
        cost = pack.prefix_cost[count] + stage.slack_cost * slack_a + (0.0 if fits else MISFIT)
        if cost < best_cost:
            best, best_cost, best_a = count, cost, amps
    path.engage_prefix(t, best)
    path.advance(t, stage.direction * best_a)


@cython.cfunc
def first_limit(path: Trajectory, later: Int) -> Int:
    """What the first stage curtails for, if it does: a limit that it rides, or else `later`."""
    pack, amps, count, direction = (
        path.pack,
        fabs(path.current_a[0]),
        path.count(0),
        path.pack.stages[0].direction,
    )
    if path.slack_a[0] <= SERVED_A:
        return int(BY_NOTHING)
    if amps >= pack.first_a[count] - SERVED_A:
        return int(pack.first_cause[count])
    for i in range(count):
        if amps >= pack.cells[i].ceiling_a(path.rest_v[0, i], direction) - SERVED_A:
            return int(BY_CELL_VOLTAGE)
    return later
