# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Branch and bound over each stage's count and slack.

The cheapest count, stage by stage, is the first plan. Boxes of plans are then bounded and divided until none
can hold a cheaper one. The work is counted, not timed, so the result is the same on any machine, and whenever
it stops it has a valid lower bound.
"""

from heapq import heappop, heappush

import cython

from controller.engines.search.branching import Brancher, Node, much_smaller
from controller.engines.search.relaxation import WHOLE, Relaxation
from controller.engines.shared.box import Reach, Span, new_span
from controller.engines.shared.prices import Prices
from controller.engines.shared.rows import NO_LIMIT
from controller.engines.shared.settle import settle
from controller.mpc.cell import FAR
from controller.mpc.check import Trajectory
from controller.mpc.pack import Pack
from firmware_bridge.compiled.native import Bool, Int

GAP_SHARE = cython.declare(cython.double, 0.25)
"""Engines aim at this share of the configured gap, so that plans are nearer the optimum than promised."""
FINE_NODES = cython.declare(cython.int, 16)
"""A search that is still going after this many boxes settles for the configured gap."""
MAX_OPEN = cython.declare(cython.int, 20_000)
"""Bounds the memory, whatever the effort."""
NARROWING_GAP = cython.declare(cython.double, 10.0)
NODE_WORK = cython.declare(cython.double, 4000.0)


@cython.final
@cython.cclass
class Search:
    pack: Pack
    reach: Reach
    prices: Prices
    relaxation: Relaxation
    best: Trajectory
    """The cheapest plan, if one is `found`. Until then, the first attempt."""
    found: Bool
    cause: Int
    """The constraint that it curtails for, if a later stage's."""
    bound: float
    """No plan in the box costs less. `FAR` if there is provably none."""
    nodes: Int
    _brancher: Brancher
    _trial: Trajectory
    _gap: float
    _allowance: float

    def __init__(self, pack: Pack) -> None:
        self.pack, self.reach, self.best, self._trial = pack, Reach(pack), Trajectory(pack), Trajectory(pack)
        self.prices = Prices(self.reach, self.best)
        self.relaxation = Relaxation(self.prices)
        self._brancher = Brancher(self.relaxation)

    @cython.cfunc
    def run(self, box: list[Span], gap: float, allowance: float) -> None:
        self.found, self.cause = False, NO_LIMIT
        self._improve(box, gap, allowance)

    @cython.cfunc
    def _improve(self, box: list[Span], gap: float, allowance: float) -> None:
        self.bound, self.nodes, self.reach.size = FAR, 0, 0
        self._gap, self._allowance, self.relaxation.simplex.work = GAP_SHARE * gap, allowance, 0.0
        if not (self._try(box, NO_LIMIT) or self.found):
            self.best, self._trial = self._trial, self.best
            self.prices.balance.touch(self.best)
        # The lowest bound comes first, and between equals the newest.
        waiting: list[tuple[float, int, Node]] = [(0.0, 0, Node(box, [], []))]
        made = 0
        self._brancher.forget()
        while waiting and waiting[0][0] < self._cutoff() and self._may_go_on(len(waiting)):
            known, _, node = heappop(waiting)
            self.nodes += 1
            bound = max(known, self._bound(node, known))
            self._brancher.learn(node, min(bound, self._cutoff()) - known)
            parts = self._divide(node) if bound < self._cutoff() else []
            for part in parts:
                made += 1
                heappush(waiting, (bound, -made, part))
            # Every plan of the box is now in a part, or costs at least this.
            self.bound = min(self.bound, self._cutoff() if parts else bound)
            if self.nodes == FINE_NODES:
                self._gap = 0.99 * gap
        self.bound = min(self.bound, waiting[0][0] if waiting else FAR, self.best.cost if self.found else FAR)

    @cython.cfunc
    def repair(self, proposed: list[Span], box: list[Span], gap: float, allowance: float) -> Bool:
        """After `run`, replace the plan with one from `box`: as proposed, or better if that misses a limit
        or curtails for nothing. The plan in hand stays if it has those very counts and is no dearer."""
        for t in range(len(box)):
            self.found = self.found and self.best.count(t) == box[t].most
        self._try(proposed, self.cause)
        if not (self.found and self.best.cost * (1 - GAP_SHARE * gap) <= self.bound):
            self._improve(box, gap, allowance)
        return self.found

    @cython.cfunc
    def _cutoff(self) -> float:
        """Only plans that cost less than this are still of interest."""
        return self.best.cost * (1 - self._gap) - 1e-9 if self.found else FAR

    @cython.cfunc
    def _may_go_on(self, waiting: Int) -> Bool:
        if self.nodes:
            with cython.nogil:  # compiled code never lets the process's other threads in by itself
                pass
        return not self.nodes or (self.relaxation.simplex.work < self._allowance and waiting < MAX_OPEN)

    @cython.cfunc
    def _bound(self, node: Node, known: float) -> float:
        """A lower bound on the node, by no more means than it takes. A better plan may turn up on the way."""
        relaxation, prices = self.relaxation, self.prices
        bound = self._bound_by_stage(node.box)
        # Where a bound with no rows comes near, it pays to narrow the box by it and take it again.
        gained, dropped = (
            self.found and self._cutoff() - bound <= NARROWING_GAP * (self._cutoff() - known),
            FAR,
        )
        while gained and bound < self._cutoff():
            node.box, before, dropped = prices.within(self._cutoff()), bound, self._cutoff()
            prices.cap_voltages(node.box, self._cutoff(), self.best)
            relaxation.spend(self.pack.horizon / 4.0)
            bound = self._bound_by_stage(node.box)
            gained = bound - before > (self._cutoff() - before) / 4
        if bound < self._cutoff():
            tolerance = (self._gap * max(bound, 0.0) + 1e-8) / 8
            bound = relaxation.bound(node.tallies, node.likely, self._cutoff(), tolerance, self._allowance)
            if bound < self._cutoff() and relaxation.solved:
                self._try_solution(tolerance)
        return min(bound, dropped)

    @cython.cfunc
    def _bound_by_stage(self, box: list[Span]) -> float:
        possible = self.reach.follow(box)
        self.relaxation.spend(3)
        self.relaxation.simplex.work += NODE_WORK
        return self.prices.charge(self.relaxation.rows, 0, 1.0) if possible else FAR

    @cython.cfunc
    def _divide(self, node: Node) -> list[Node]:
        """Drop what the prices show to be too dear. Unless that was much, branch."""
        rest = Node(self.prices.within(self._cutoff()), node.tallies, self.relaxation.binding())
        return [rest] if much_smaller(rest.box, node.box) else self._brancher.split(rest)

    @cython.cfunc
    def _try_solution(self, tolerance: float) -> None:
        """The relaxation's solution, rounded to the nearest counts and up. Unmixed, it misses a limit only by
        the error of the rows' lines, so it is tried again from further inside."""
        relaxation, cause = self.relaxation, self.relaxation.dearest_limit()
        if relaxation.mixed:
            self._try(self._rounded(0.4), cause)
            self._try(self._rounded(WHOLE), cause)
            return
        for _ in range(4):
            if self._try(self._rounded(0.4), cause) or self._trial.cost >= self._cutoff():
                return
            if not relaxation.back_off(tolerance, self._allowance):
                return
            tolerance *= 8

    @cython.cfunc
    def _rounded(self, share: float) -> list[Span]:
        """At each stage, the longest option that has more than this share."""
        reach = self.reach
        box: list[Span] = []
        for t in range(self.pack.horizon):
            count = reach.options[reach.first[t]].count
            for o in range(reach.first[t], reach.first[t + 1]):
                count = reach.options[o].count if reach.options[o].weight > share else count
            slack_a = min(self.relaxation.slack_a[t], self.pack.stages[t].max_slack_a)
            box.append(new_span(count, count, slack_a, slack_a))
        return box

    @cython.cfunc
    def _try(self, box: list[Span], cause: Int) -> Bool:
        """Whether the box settles to a plan. The cheapest so far is kept."""
        self.relaxation.spend(1.5)
        if not settle(self._trial, box):
            return False
        if not self.found or self._trial.cost < self.best.cost:
            self.best, self._trial, self.found, self.cause = self._trial, self.best, True, cause
            self.prices.balance.touch(self.best)
        return True
