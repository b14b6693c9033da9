# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Branch and bound over each stage's count and slack.

The cheapest count, stage by stage, is the first plan. Boxes of plans are then bounded and divided until none
can hold a cheaper one. The work is counted, not timed, so the result is the same on any machine, and whenever
it stops it has a valid lower bound.
"""

from heapq import heappop, heappush

import cython
import numpy as np

from controller.engines.search.branching import Brancher, Node, much_smaller
from controller.engines.search.incumbent import Incumbent
from controller.engines.search.relaxation import Relaxation
from controller.engines.search.sieve import sieve
from controller.engines.shared.box import Span, Tube
from controller.engines.shared.lagrangian import Lagrangian
from controller.mpc.energy import Energy
from controller.mpc.tolerances import FAR
from firmware_bridge.compiled.native import Bool, Doubles, Int

GAP_SHARE = cython.declare(cython.double, 0.25)
"""Engines aim at this share of the configured gap, so that plans are nearer the optimum than promised."""
FINE_NODES = cython.declare(cython.int, 16)
"""A search that is still going after this many boxes settles for the configured gap."""
MAX_OPEN = cython.declare(cython.int, 20_000)
"""Bounds the memory, whatever the effort."""
NARROWING_GAP = cython.declare(cython.double, 10.0)
"""A box is narrowed by its bound with no rows if that leaves at most so many times the known gap."""
CAP_PASSES = cython.declare(cython.double, 1 / 6.0)
"""The work of capping one stage's voltage, in passes over the box."""
POOR_PLAN = cython.declare(cython.double, 0.003)
"""While the best plan may be so much too dear, more is spent on looking for another."""
POLISH_FROM = cython.declare(cython.double, 0.4)
POLISH_SHARE = cython.declare(cython.double, 0.15)
"""Shares of the work: after the first, a search that may not finish gives the second to its plan alone."""


@cython.final
@cython.cclass
class Search:
    tube: Tube
    lagrangian: Lagrangian
    best: Incumbent
    bound: float
    """No plan in the box costs less. `FAR` if there is provably none."""
    nodes: Int
    _relaxation: Relaxation
    _brancher: Brancher
    _polished: Bool
    _by_count: Doubles

    def __init__(self, energy: Energy) -> None:
        self.tube = Tube(energy)
        self.lagrangian = Lagrangian(self.tube)
        self._relaxation = Relaxation(self.lagrangian)
        self.best, self._brancher = Incumbent(self._relaxation), Brancher(self._relaxation)
        self._by_count = np.zeros(energy.pack.most_cells + 1)

    @cython.cfunc
    def run(self, box: list[Span], gap: float, allowance: float) -> None:
        self.best.found = False
        self._improve(box, gap, allowance)

    @cython.cfunc
    def repair(self, proposed: list[Span], box: list[Span], gap: float, allowance: float) -> Bool:
        """After `run`, replace the plan with one from `box`: as proposed, or better if that misses a limit
        or curtails for nothing. The plan in hand stays if it has those very counts and is no dearer."""
        best = self.best
        for t in range(len(box)):
            best.found = best.found and best.path.count(t) == box[t].most
        best.offer(proposed, best.cause)
        if best.cutoff() > self.bound:
            self._improve(box, gap, allowance)
        return best.found

    @cython.cfunc
    def _improve(self, box: list[Span], gap: float, allowance: float) -> None:
        best = self.best
        self.bound, self.nodes, best.gap = FAR, 0, GAP_SHARE * gap
        self._relaxation.allow(allowance)
        self._brancher.forget()
        self._polished = False
        best.start(box)
        pack = self.tube.pack
        first = sieve(pack, box, best.path.cost, self._by_count) if best.found and not pack.priced else box
        least = self.lagrangian.unconstrained(box) if pack.priced else 0.0
        if pack.priced and least < FAR:
            best.follow_bound()
        # The lowest bound comes first, and between equals the newest.
        waiting: list[tuple[float, int, Node]] = [(least, 0, Node(first, [], []))]
        made = 0
        node: Node
        while waiting and waiting[0][0] < best.cutoff() and self._may_go_on(len(waiting)):
            known, _, node = heappop(waiting)
            self.nodes += 1
            bound = max(known, self._bound(node, known))
            self._brancher.learn(node, min(bound, best.cutoff()) - known)
            parts = self._divide(node) if bound < best.cutoff() else []
            for part in parts:
                made += 1
                heappush(waiting, (bound, -made, part))
            # Every plan of the box is now in a part, or costs at least this.
            self.bound = min(self.bound, best.cutoff() if parts else bound)
            if parts and best.cutoff() > (1 + POOR_PLAN) * bound:
                self._look_further(box)
            if self.nodes == FINE_NODES:
                best.gap = 0.99 * gap
        self.bound = min(self.bound, waiting[0][0] if waiting else FAR)

    @cython.cfunc
    def _look_further(self, box: list[Span]) -> None:
        """For a better plan, by means that are too slow for every box."""
        if self.nodes % 3 == 1 and self._relaxation.mixed:
            self.best.round_and_curtail()
        if self.best.found and not self._polished and self._relaxation.share_spent() > POLISH_FROM:
            self._polished = True
            self.best.polish(box, self._relaxation.share_spent() + POLISH_SHARE)

    @cython.cfunc
    def _may_go_on(self, waiting: Int) -> Bool:
        if self.nodes:
            with cython.nogil:  # compiled code never lets the process's other threads in by itself
                pass
        return not self.nodes or (self._relaxation.has_work_left() and waiting < MAX_OPEN)

    @cython.cfunc
    def _bound(self, node: Node, known: float) -> float:
        """A lower bound on the node, by no more means than it takes. A better plan may turn up on the way."""
        relaxation, priced = self._relaxation, self.tube.pack.priced
        bound, dropped = relaxation.bound_by_stage(node.box), FAR
        if priced and bound < self.best.cutoff():
            is_plan = self.best.follow_bound()
            if not is_plan and self.tube.size == len(node.box):  # there are no other counts to try
                return FAR
        cutoff = self.best.cutoff()
        gains: Bool = self.best.found and cutoff - bound <= NARROWING_GAP * (cutoff - known)
        while gains and bound < cutoff:
            node.box, before, dropped = self.lagrangian.within(cutoff), bound, cutoff
            self.lagrangian.cap_voltages(node.box, cutoff)
            relaxation.spend(len(node.box) * CAP_PASSES)
            bound = relaxation.bound_by_stage(node.box)
            gains = bound - before > (cutoff - before) / 4 and relaxation.has_work_left()
        if bound < cutoff and not self.tube.pack.soft:
            bound = relaxation.bound(node.cuts, node.likely, cutoff, self.best.tolerance(bound))
            if bound < cutoff and relaxation.solved:
                if priced:
                    self.best.follow_bound()
                self.best.round_solution()
        return min(bound, dropped)

    @cython.cfunc
    def _divide(self, node: Node) -> list[Node]:
        """Drop what the prices show to be too dear. Unless that was much, branch."""
        rest = Node(self.lagrangian.within(self.best.cutoff()), node.cuts, self._relaxation.binding())
        return [rest] if much_smaller(rest.box, self.tube) else self._brancher.split(rest)
