# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""How a box that cannot be closed is divided. The parts always hold every plan of the whole."""

import cython
import numpy as np

from controller.engines.search.relaxation import CountCut, Relaxation, times_engaged
from controller.engines.shared.box import Span, Tube, part_of
from controller.mpc.check import Breach
from controller.mpc.tolerances import SAME_A, WHOLE
from firmware_bridge.compiled.native import Bool, Doubles2, Int, floor

LEAST_GAIN = cython.declare(cython.double, 1e-4)
UNTRIED_GAIN = cython.declare(cython.double, 0.03)
"""In units of cost: the least that a branch is expected to raise the bound by, and what a new kind is."""
LARGEST_GAIN = cython.declare(cython.double, 1.0)
"""What a branch is credited with when it leaves no plan. With prices, gains are counted in transitions."""
CUT_BONUS = cython.declare(cython.double, 3.0)
"""The factor in favour of a cut, which fixes the health cost for every stage at once."""
FEWER_COUNTS = cython.declare(cython.double, 0.7)
LESS_SLACK = cython.declare(cython.double, 0.5)
"""Narrowing that leaves under these shares of a box is worth another bound, which is cheaper than two."""


@cython.final
@cython.cclass
class Node:
    box: list[Span]
    cuts: list[CountCut]
    likely: list[Breach]
    """The limits that bound in the box that this is a part of."""
    branch: Int
    """Which half of which kind of branch made it, as a row of `Brancher`'s record; -1 for none."""
    moved: float
    """How much of the mixture that half cut off."""

    def __init__(self, box: list[Span], cuts: list[CountCut], likely: list[Breach]) -> None:
        self.box, self.cuts, self.likely, self.branch, self.moved = box, cuts, likely, -1, 0.0


@cython.cfunc
def much_smaller(part: list[Span], tube: Tube) -> Bool:
    """Whether narrowing gained so much that the box is better bounded again than divided."""
    counts = all_counts = range_a = all_range_a = 0.0
    for t in range(len(part)):
        counts += part[t].most - part[t].fewest
        all_counts += tube.options[tube.first[t + 1] - 1].count - tube.options[tube.first[t]].count
        range_a += part[t].most_slack_a - part[t].least_slack_a
        all_range_a += tube.box[t].most_slack_a - tube.box[t].least_slack_a
    return counts < FEWER_COUNTS * all_counts or (counts == 0 and range_a < LESS_SLACK * all_range_a - SAME_A)


@cython.final
@cython.cclass
class Brancher:
    """A mixed solution can be cut off by a stage's count, or by how often a cell is engaged. The second fixes
    the health cost, where the first may only move the mixture to a stage like it; but the first narrows the
    tube. So the kind of branch that has raised this search's bounds most is taken (pseudo-costs).

    Kinds are numbered: each stage, then the sum of the counts, then how often each cell is engaged.
    """

    _relaxation: Relaxation
    _tube: Tube
    _record: Doubles2
    """For the lower and the upper half of each kind, the sum of the gains and their number."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self._tube, pack = relaxation, relaxation.tube, relaxation.pack
        self._record = np.zeros((2 * (pack.most_stages + 1 + pack.most_cells), 2))

    @cython.cfunc
    def forget(self) -> None:
        for half in range(2 * (self._tube.pack.horizon + 1 + self._tube.pack.size)):
            self._record[half, 0] = self._record[half, 1] = 0.0

    @cython.cfunc
    def learn(self, node: Node, gain: float) -> None:
        if node.branch >= 0:
            self._record[node.branch, 0] += min(gain / (self._tube.energy.switch_j or 1.0), LARGEST_GAIN)
            self._record[node.branch, 1] += node.moved

    @cython.cfunc
    def split(self, node: Node) -> list[Node]:
        """No parts if the box is as good as one plan."""
        horizon = len(node.box)
        chosen: Int = -1
        best, chosen_mean = -1.0, 0.0
        for kind in range(horizon + 1 + self._tube.pack.size):
            mean = (
                self._mixed_count(node, kind)
                if kind < horizon
                else self._mixed_times(node, kind - horizon - 1)
            )
            above = mean - floor(mean)
            score: float = (
                self._gain(2 * kind, above)
                * self._gain(2 * kind + 1, 1 - above)
                * (1.0 if kind < horizon else CUT_BONUS)
            )
            if mean >= 0 and score > best:
                chosen, best, chosen_mean = kind, score, mean
        if chosen >= 0:
            below = floor(chosen_mean)
            parts: list[Node] = (
                _by_count(node, chosen, below)
                if chosen < horizon
                else _by_cut(node, chosen - horizon - 1, below)
            )
            parts[0].branch, parts[0].moved = 2 * chosen, chosen_mean - below
            parts[1].branch, parts[1].moved = 2 * chosen + 1, below + 1 - chosen_mean
            return parts
        # Nothing is mixed, so only the lines' error is left. The earliest doubt widens every later interval.
        for t in range(horizon):
            if node.box[t].fewest < node.box[t].most:
                return _by_count(node, t, self._relaxation.mean_count(t) + WHOLE)
        return [] if self._tube.pack.priced else _by_slack(node)

    @cython.cfunc
    def _gain(self, half: Int, moved: float) -> float:
        tried = self._record[half, 1]
        return max(moved * (self._record[half, 0] / tried if tried else UNTRIED_GAIN), LEAST_GAIN)

    @cython.cfunc
    def _mixed_count(self, node: Node, t: Int) -> float:
        """The stage's mean count, kept off whole numbers; -1 if it is not mixed."""
        span = node.box[t]
        for o in range(self._tube.first[t], self._tube.first[t + 1]):
            if WHOLE < self._tube.options[o].weight < 1 - WHOLE and span.fewest < span.most:
                mean = self._relaxation.mean_count(t)
                return mean if WHOLE < mean - floor(mean) < 1 - WHOLE else mean + 0.5
        return -1.0

    @cython.cfunc
    def _mixed_times(self, node: Node, cell: Int) -> float:
        """How often the cell is engaged; -1 if that is a whole number."""
        times = 0.0
        for o in range(self._tube.size):
            option = self._tube.options[o]
            times += option.weight * times_engaged(cell, option.count)
        below = floor(times)
        for k in range(len(node.cuts)):
            cut = node.cuts[k]
            if cut.cell == cell and cut.side * (below + 0.5 - cut.times) > 0:
                return -1.0  # this branch has been made, and only the simplex's rounding asks for it again
        return times if WHOLE < times - below < 1 - WHOLE and self._relaxation.solved else -1.0


@cython.cfunc
def _by_cut(node: Node, cell: Int, below: float) -> list[Node]:
    return [_with_cut(node, CountCut(cell, 1.0, below)), _with_cut(node, CountCut(cell, -1.0, below + 1))]


@cython.cfunc
def _with_cut(node: Node, cut: CountCut) -> Node:
    cuts: list[CountCut] = [cut]
    for k in range(len(node.cuts)):
        if node.cuts[k].cell != cut.cell or node.cuts[k].side != cut.side:
            cuts.append(node.cuts[k])
    return Node(node.box, cuts, node.likely)


@cython.cfunc
def _by_count(node: Node, t: Int, below: float) -> list[Node]:
    span = node.box[t]
    last_low: Int = int(min(max(below, span.fewest), span.most - 1))
    low = part_of(span, span.fewest, last_low, span.least_slack_a, span.most_slack_a)
    high = part_of(span, last_low + 1, span.most, span.least_slack_a, span.most_slack_a)
    return [_with_span(node, t, low), _with_span(node, t, high)]


@cython.cfunc
def _by_slack(node: Node) -> list[Node]:
    """Halve the widest range, which brings the rows' lines closer to their curves."""
    chosen: Int = -1
    widest_a = SAME_A
    for t in range(len(node.box)):
        if node.box[t].most_slack_a - node.box[t].least_slack_a > widest_a:
            chosen, widest_a = t, node.box[t].most_slack_a - node.box[t].least_slack_a
    if chosen < 0:
        return []
    span = node.box[chosen]
    middle_a = span.least_slack_a + widest_a / 2
    return [
        _with_span(node, chosen, part_of(span, span.fewest, span.most, middle_a, span.most_slack_a)),
        _with_span(node, chosen, part_of(span, span.fewest, span.most, span.least_slack_a, middle_a)),
    ]


@cython.cfunc
def _with_span(node: Node, t: Int, span: Span) -> Node:
    box: list[Span] = node.box.copy()
    box[t] = span
    return Node(box, node.cuts, node.likely)
