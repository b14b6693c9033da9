# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""From a choice of counts to exact currents."""

import cython

from controller.engines.shared.box import Span
from controller.mpc.cell import FAR
from controller.mpc.check import TOLERANCE, Trajectory
from controller.mpc.pack import NO_VOLTAGE_V
from controller.mpc.plan import Limit
from firmware_bridge.compiled.native import Bool, Int, fabs

INSET_V = cython.declare(cython.double, 1e-8)
"""A cell that rides its voltage limit is aimed this far inside it, for rounding."""
MISFIT = cython.declare(cython.double, 1e7)
"""A cost that puts a count behind every one that holds the pack voltage within the curtailment cap."""


@cython.cfunc
def settle(path: Trajectory, box: list[Span]) -> Bool:
    """Take each stage's cheapest count in the box, with its least slack, or more where the current or a
    voltage is at its limit. True if the plan that this leaves in `path` keeps every constraint."""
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
    best_cost, best_a, ceiling_a = FAR, 0.0, stage.rated_a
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
        wanted_a = stage.current_a(emf_v, ohm, span.least_slack_a)
        amps = max(min(wanted_a, ceiling_a, pack.ceiling_a(emf_v, ohm, stage.direction)), 0.0)
        voltage = emf_v - stage.direction * ohm * amps
        slack_a = stage.power_w / voltage - amps
        fits: Bool = (
            slack_a <= stage.max_slack_a + TOLERANCE / 2
            and pack.lowest_v - TOLERANCE / 2 <= voltage <= pack.highest_v + TOLERANCE / 2
        )
        cost = pack.prefix_cost[count] + stage.slack_cost * slack_a + (0.0 if fits else MISFIT)
        if cost < best_cost:
            best, best_cost, best_a = count, cost, amps
    path.engage_prefix(t, best)
    path.advance(t, stage.direction * best_a)


@cython.cfunc
def first_limit(path: Trajectory, later: Limit) -> Limit:
    """What the first stage curtails for, if it does: a limit that it rides, or else `later`."""
    pack, current_a = path.pack, path.current_a[0]
    if path.slack_a[0] <= 10 * TOLERANCE:
        return Limit.NONE
    if fabs(current_a) >= pack.stages[0].rated_a - TOLERANCE:
        return Limit.CURRENT
    if min(path.pack_v[0] - pack.lowest_v, pack.highest_v - path.pack_v[0]) < 1e-5:
        return Limit.PACK_VOLTAGE
    for i in range(pack.size):
        cell = pack.cells[i]
        voltage = path.rest_v[0, i] - cell.r0_ohm * path.engaged[0, i] * current_a
        if min(voltage - cell.lowest_v, cell.highest_v - voltage) < 1e-6:
            return Limit.CELL_VOLTAGE
    return later
