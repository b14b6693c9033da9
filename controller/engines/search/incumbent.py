# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The cheapest plan so far, and the ways of looking for a cheaper one. Nothing here is part of a proof."""

import cython

from controller.engines.search.relaxation import Relaxation
from controller.engines.shared.box import Span, new_span
from controller.engines.shared.rows import NO_LIMIT
from controller.engines.shared.settle import settle
from controller.mpc.check import Breach, Trajectory
from controller.mpc.tolerances import FAR, NEGLIGIBLE_COST, WHOLE
from firmware_bridge.compiled.native import Bool, Int

NEAREST = cython.declare(cython.double, 0.4)
BACK_OFFS = cython.declare(cython.int, 4)
FURTHEST_MOVE = cython.declare(cython.int, 9)
"""How far apart two stages may be, for their counts to be exchanged."""


@cython.final
@cython.cclass
class Incumbent:
    path: Trajectory
    """The cheapest plan, if one is `found`. Until then, the first attempt."""
    found: Bool
    cause: Int
    """The constraint that it curtails for, if a later stage's."""
    gap: float
    _trial: Trajectory
    _relaxation: Relaxation

    def __init__(self, relaxation: Relaxation) -> None:
        self.path, self._trial = (Trajectory(relaxation.tube.energy), Trajectory(relaxation.tube.energy))
        self._relaxation, self.found, self.cause = relaxation, False, NO_LIMIT

    @cython.cfunc
    def cutoff(self) -> float:
        """Only plans that cost less than this are still of interest."""
        return self.path.cost * (1 - self.gap) - NEGLIGIBLE_COST / 10 if self.found else FAR

    @cython.cfunc
    def tolerance(self, cost: float) -> float:
        """A difference in a cost of this size that is too small to matter."""
        return (self.gap * max(cost, 0.0) + NEGLIGIBLE_COST) / 8

    @cython.cfunc
    def start(self, box: list[Span]) -> None:
        """The cheapest count at each stage; or, failing that, the longest strings, which draw the least.

        With prices the stages cannot be taken one by one, and the first bound's own path is the first plan.
        """
        if self.path.pack.priced or self.offer(box, NO_LIMIT) or self.found:
            return
        self._keep_trial()
        longest: list[Span] = []
        for t in range(len(box)):
            longest.append(new_span(max(box[t].fewest, box[t].most), box[t].most, 0.0, 0.0))
        self.offer(longest, NO_LIMIT)

    @cython.cfunc
    def offer(self, box: list[Span], cause: Int) -> Bool:
        """Whether the box settles to a plan, which is kept if it is the cheapest."""
        self._relaxation.spend(1.5)
        if not settle(self._trial, box):
            return False
        if not self.found or self._trial.cost < self.path.cost:
            self._keep_trial()
            self.found, self.cause = True, cause
        return True

    @cython.cfunc
    def follow_bound(self) -> Bool:
        """Offer the counts at which the last bound is attained. False if they make no plan."""
        kept = self.offer(self._relaxation.lagrangian.cheapest_counts(), NO_LIMIT)
        if not self.found:
            self._keep_trial()
        return kept

    @cython.cfunc
    def round_solution(self) -> None:
        """The relaxation's solution, rounded to the nearest counts and up. Unmixed, it misses a limit only by
        the error of the rows' lines, so it is tried again from further inside."""
        relaxation, cause = self._relaxation, self._relaxation.dearest_limit()
        if relaxation.mixed:
            self.offer(self._rounded(NEAREST), cause)
            self.offer(self._rounded(WHOLE), cause)
            return
        inset = self.tolerance(relaxation.lagrangian.bound)
        for _ in range(BACK_OFFS):
            if self.offer(self._rounded(NEAREST), cause) or self._trial.cost >= self.cutoff():
                return
            if not relaxation.back_off(inset):
                return
            inset *= 8

    @cython.cfunc
    def round_and_curtail(self) -> None:
        """The same roundings, each with the slack that suits it. This uses up the relaxation's solution."""
        likely = self._relaxation.binding()
        rounded, longest = self._rounded(NEAREST), self._rounded(WHOLE)
        self._curtail(rounded, likely)
        self._curtail(longest, likely)

    @cython.cfunc
    def polish(self, whole: list[Span], until: float) -> None:
        """Try the counts next to the cheapest plan's, until none gains or this share of the work is spent."""
        horizon, before = len(whole), FAR
        while self.found and self.path.cost < before:
            before = self.path.cost
            for apart in range(min(horizon, FURTHEST_MOVE + 1)):
                for t in range(horizon - apart):
                    if self._relaxation.share_spent() >= until:
                        return
                    gap = self.path.count(t + apart) - self.path.count(t)
                    self._move(whole, t, t + apart, gap if apart else -1)

    @cython.cfunc
    def _move(self, whole: list[Span], to: Int, source: Int, cells: Int) -> None:
        """Give one stage so many more cells, which are taken from `source` if that is another."""
        box: list[Span] = []
        for t in range(len(whole)):
            count = self.path.count(t) + (cells if t == to else -cells if t == source else 0)
            if not (cells and whole[t].fewest <= count <= whole[t].most):
                return
            box.append(new_span(count, count, 0.0, 0.0))
        self._curtail(box, [])

    @cython.cfunc
    def _curtail(self, box: list[Span], likely: list[Breach]) -> None:
        """Offer the box's counts with the slack that the relaxation finds for them."""
        relaxation = self._relaxation
        for t in range(len(box)):
            box[t] = new_span(box[t].most, box[t].most, 0.0, relaxation.pack.stages[t].max_slack_a)
        bound = relaxation.bound_by_stage(box)
        if bound < self.cutoff():
            bound = relaxation.bound([], likely, self.cutoff(), self.tolerance(bound))
        if bound < self.cutoff() and relaxation.solved:
            self.round_solution()

    @cython.cfunc
    def _rounded(self, share: float) -> list[Span]:
        """At each stage, the longest option that has more than this share."""
        tube = self._relaxation.tube
        box: list[Span] = []
        for t in range(tube.pack.horizon):
            count = tube.options[tube.first[t]].count
            for o in range(tube.first[t], tube.first[t + 1]):
                count = tube.options[o].count if tube.options[o].weight > share else count
            slack_a = min(self._relaxation.slack_a[t], tube.pack.stages[t].max_slack_a)
            box.append(new_span(count, count, slack_a, slack_a))
        return box

    @cython.cfunc
    def _keep_trial(self) -> None:
        self.path, self._trial = self._trial, self.path
        self._relaxation.lagrangian.touch(self.path)
