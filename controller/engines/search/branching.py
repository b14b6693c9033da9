# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""How a box that cannot be closed is divided. The parts always hold every plan of the whole."""

import cython

from controller.engines.search.relaxation import Relaxation, Tally
from controller.engines.shared.box import Reach, Span
from firmware_bridge.compiled.native import Bool, Int, floor

WHOLE = cython.declare(cython.double, 1e-5)
"""A sum of weights this near to a whole number is one."""
NARROWEST_A = cython.declare(cython.double, 1e-9)


@cython.final
@cython.cclass
class Node:
    box: list[Span]
    tallies: list[Tally]

    def __init__(self, box: list[Span], tallies: list[Tally]) -> None:
        self.box, self.tallies = box, tallies


@cython.cfunc
def branch(node: Node, relaxation: Relaxation) -> list[Node]:
    """By the first of these that applies. No parts if the box is as good as one plan."""
    parts: list[Node] = []
    if relaxation.solved:
        parts = _by_tally(node, relaxation.reach)
    return parts or _by_count(node, relaxation) or _by_slack(node)


@cython.cfunc
def much_smaller(part: list[Span], whole: list[Span]) -> Bool:
    """Whether narrowing gained so much that the box is better bounded again than divided."""
    counts = all_counts = range_a = all_range_a = 0.0
    for t in range(len(part)):
        counts += part[t].most - part[t].fewest
        all_counts += whole[t].most - whole[t].fewest
        range_a += part[t].most_slack_a - part[t].least_slack_a
        all_range_a += whole[t].most_slack_a - whole[t].least_slack_a
    return counts < 0.7 * all_counts or (counts == 0 and range_a < 0.5 * all_range_a - NARROWEST_A)


@cython.cfunc
def _by_tally(node: Node, reach: Reach) -> list[Node]:
    """On how often cells are engaged. That fixes the health cost, where a branch on one stage's count would
    only move the fraction to a stage like it."""
    for cell in range(-1, reach.pack.size):
        times = 0.0
        for o in range(reach.size):
            option = reach.options[o]
            times += option.weight * (option.count if cell < 0 else 1 if option.count > cell else 0)
        below = floor(times)
        if WHOLE < times - below < 1 - WHOLE and not _is_bounded(node, cell, below):
            return [
                _with_tally(node, Tally(cell, 1.0, below)),
                _with_tally(node, Tally(cell, -1.0, below + 1)),
            ]
    return []


@cython.cfunc
def _is_bounded(node: Node, cell: Int, below: float) -> Bool:
    """Whether this branch was made before, so that only the simplex's rounding can be asking for it."""
    for k in range(len(node.tallies)):
        tally = node.tallies[k]
        if tally.cell == cell and tally.side * (below + 0.5 - tally.times) > 0:
            return True
    return False


@cython.cfunc
def _with_tally(node: Node, tally: Tally) -> Node:
    tallies: list[Tally] = [tally]
    for k in range(len(node.tallies)):
        if node.tallies[k].cell != tally.cell or node.tallies[k].side != tally.side:
            tallies.append(node.tallies[k])
    return Node(node.box, tallies)


@cython.cfunc
def _by_count(node: Node, relaxation: Relaxation) -> list[Node]:
    """At the stage that is most mixed; or else at the earliest with a choice, whose doubt widens the rest."""
    reach = relaxation.reach
    chosen: Int = -1
    most_mixed, chosen_mean = -1.0, 0.0
    for t in range(len(node.box)):
        mean = heaviest = 0.0
        for o in range(reach.first[t], reach.first[t + 1]):
            mean += reach.options[o].weight * reach.options[o].count
            heaviest = max(heaviest, reach.options[o].weight)
        mixed = 1 - heaviest if heaviest < 1 - WHOLE else 0.0
        if node.box[t].fewest < node.box[t].most and mixed > most_mixed:
            chosen, most_mixed, chosen_mean = t, mixed, mean
    if chosen < 0:
        return []
    span = node.box[chosen]
    last_low: Int = int(min(max(chosen_mean + WHOLE, span.fewest), span.most - 1))
    return [
        _with_span(node, chosen, span.part(span.fewest, last_low, span.least_slack_a, span.most_slack_a)),
        _with_span(node, chosen, span.part(last_low + 1, span.most, span.least_slack_a, span.most_slack_a)),
    ]


@cython.cfunc
def _by_slack(node: Node) -> list[Node]:
    """Halve the widest range, which brings the rows' lines closer to their curves."""
    chosen: Int = -1
    widest_a = NARROWEST_A
    for t in range(len(node.box)):
        if node.box[t].most_slack_a - node.box[t].least_slack_a > widest_a:
            chosen, widest_a = t, node.box[t].most_slack_a - node.box[t].least_slack_a
    if chosen < 0:
        return []
    span = node.box[chosen]
    middle_a = span.least_slack_a + widest_a / 2
    return [
        _with_span(node, chosen, span.part(span.fewest, span.most, middle_a, span.most_slack_a)),
        _with_span(node, chosen, span.part(span.fewest, span.most, span.least_slack_a, middle_a)),
    ]


@cython.cfunc
def _with_span(node: Node, t: Int, span: Span) -> Node:
    box: list[Span] = node.box.copy()
    box[t] = span
    return Node(box, node.tallies)
