# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Drops the counts that are plainly too short or too dear for the paper's objective, in one pass.

Following a box costs a pass for every stage, and a root for every count. On a long string, most counts need
neither.
"""

import cython

from controller.engines.shared.box import Span, part_of
from controller.mpc.pack import Pack
from controller.mpc.tolerances import PACK_TOLERANCE, ROUNDING
from firmware_bridge.compiled.native import Bool, Doubles, Int


@cython.cfunc
def sieve(pack: Pack, box: list[Span], cost: float, highest_v: Doubles) -> list[Span]:
    """The part of the box that holds every plan of at most this cost. `highest_v` is room for each count."""
    _sum_highest_voltages(pack, highest_v)
    part: list[Span] = []
    spare = cost
    for t in range(pack.horizon):
        whole = box[t]
        span = part_of(whole, whole.fewest, whole.most, whole.least_slack_a, whole.most_slack_a)
        while span.fewest < span.most and _too_short(pack, t, span.fewest, highest_v[span.fewest]):
            span.fewest += 1
        spare -= pack.prefix_cost[span.fewest]
        part.append(span)
    # No part of the objective is negative, so health alone may not use up more than there is to spare.
    for span in part:
        allowed = pack.prefix_cost[span.fewest] + spare
        while span.most > span.fewest and pack.prefix_cost[span.most] > allowed:
            span.most -= 1
    return part


@cython.cfunc
def _sum_highest_voltages(pack: Pack, highest_v: Doubles) -> None:
    """No prefix rests higher, at any stage, than after charging at the rated current whenever it may."""
    total_a = peak_a = 0.0
    charging: Int = 0
    for t in range(pack.horizon - 1):
        if pack.stages[t].direction < 0:
            rated_a = pack.stages[t].rated_a
            total_a, peak_a, charging = total_a + rated_a, max(peak_a, rated_a), charging + 1
    for i in range(pack.size):
        cell = pack.cells[i]
        # The RC current falls by no more than if it kept its first pace: towards zero, and then beyond.
        pace = 1 - cell.rc_decay
        rc_a = cell.rc_a - min(pace * (pack.horizon - 1), 1.0) * max(cell.rc_a, 0.0)
        rc_a -= min(pace * charging, 1.0) * peak_a
        highest_v[i + 1] = highest_v[i] + cell.rest_v(cell.soc + cell.soc_per_amp * total_a, rc_a)


@cython.cfunc
def _too_short(pack: Pack, t: Int, count: Int, rest_v: float) -> Bool:
    """Whether a string that rests no higher than this must be under the lowest pack voltage."""
    stage = pack.stages[t]
    if stage.direction < 0:
        least_a = -stage.whole_a(pack.lowest_v)
    else:
        least_a = max(stage.whole_a(max(rest_v, pack.lowest_v)) - stage.max_slack_a, 0.0)
    return bool(
        rest_v - pack.prefix_ohm[count] * least_a
        < pack.lowest_v - PACK_TOLERANCE - ROUNDING * (1 + pack.prefix_ohm[count])
    )
