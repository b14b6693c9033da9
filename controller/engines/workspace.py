# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The way into the compiled engines. A workspace is allocated once, and takes one problem after another."""

import threading
from typing import Any

import cython
import numpy as np

from controller.engines.gurobi.micp import compact_micp
from controller.engines.search.search import Search
from controller.engines.search.sieve import sieve
from controller.engines.shared.box import Span, new_span, whole_box
from controller.engines.shared.settle import first_limit
from controller.mpc.check import Trajectory
from controller.mpc.energy import Energy
from controller.mpc.pack import Pack
from controller.mpc.plan import LIMITS, Limit, PlanStatus
from controller.mpc.ranking import Order, rank_cells
from controller.mpc.tolerances import COST_ROUNDING, FAR, NEGLIGIBLE_COST
from firmware_bridge.compiled.native import Bool, Int, fabs

WORK_PER_S = 7e6
"""What one unit of `search_effort` allows for each second to the deadline, in multiply-adds or their like."""
LONGEST_DEADLINE_S = 2.0
"""A longer one adds no more work: the last certificates are not worth seconds of every step."""
USUAL_CELLS, USUAL_STAGES, MOST_GROWTH = 20, 10, 3.0
"""A larger problem's allowance grows with its cells and the square of its stages, up to this factor. Any
more would bring a slow gateway too near to its deadline."""
REPAIR_SHARE = 0.05
"""Of the allowance, to find exact currents for a solver's counts."""

# What a plan is said to curtail for, by the constraint of the row that it pays most for.
_CAUSES = [
    LIMITS.index(limit)
    for limit in (Limit.SOC, Limit.TEMPERATURE, Limit.CELL_VOLTAGE, Limit.SOC, Limit.PACK_VOLTAGE)
]
_local = threading.local()


@cython.final
@cython.cclass
class Workspace:
    pack: Pack
    _order: Order
    _held: Int
    _box: list[Span]
    _search: Search
    _energy: Energy
    _checked: Trajectory

    def __init__(self, cells: Int, stages: Int) -> None:
        self.pack = Pack(cells, stages)
        self._energy = Energy(self.pack)
        self._order, self._search, self._checked = (
            Order(cells),
            Search(self._energy),
            Trajectory(self._energy),
        )

    def rank(self, problem: Any) -> None:
        """Take in a `Problem`, and order its cells."""
        self.pack.load(problem)
        self._energy.load(problem.prices)
        self._held = rank_cells(self.pack, self._energy, self._order)
        self._box = whole_box(self.pack, self._held)

    def order(self) -> tuple[Any, int]:
        """The problem's cells, best first, and how many at the head dwell holds engaged."""
        return np.array([self.pack.cells[i].index for i in range(self.pack.size)]), self._held

    def sieved(self, cost: float) -> list[range]:
        """For each stage, the counts that the search begins with once it has a plan of this cost."""
        box: list[Span] = sieve(self.pack, self._box, cost, np.zeros(self.pack.size + 1))
        return [range(box[t].fewest, box[t].most + 1) for t in range(len(box))]

    def search(self) -> tuple[float, int]:
        """Look for the cheapest plan. Returns a lower bound, infinite if there is no plan, and the nodes."""
        self._search.run(self._box, self.pack.problem.control.relative_gap, self._allowance())
        bound = self._search.bound
        return float(bound - COST_ROUNDING * fabs(bound)) if bound < FAR else np.inf, self._search.nodes

    def micp(self) -> Any:
        """After `search`: the solver's `Task`, or `TooLarge`, or None if there is provably no plan."""
        return compact_micp(self._search, self._box)

    def adopt(self, counts: list[int], slack_a: list[float]) -> Bool:
        """Take a solver's counts in place of the search's plan. False if no currents make a plan of them."""
        if not len(counts) == len(slack_a) == self.pack.horizon:
            return False
        proposed: list[Span] = []
        box: list[Span] = []
        for t in range(self.pack.horizon):
            whole = self._box[t]
            if not whole.fewest <= counts[t] <= whole.most:
                return False
            wanted_a: float = min(slack_a[t], whole.most_slack_a)
            proposed.append(new_span(counts[t], counts[t], wanted_a, wanted_a))
            box.append(new_span(counts[t], counts[t], 0.0, whole.most_slack_a))
        gap: float = self.pack.problem.control.relative_gap
        return self._search.repair(proposed, box, gap, REPAIR_SHARE * self._allowance())

    def cost(self) -> float:
        """Of the plan in hand."""
        return self._search.best.path.cost

    def checked_plan(self, engine: str, bound: float, nodes: Int) -> Any:
        """The `Plan` in hand, run afresh through the check. None if there is none."""
        best, path = self._search.best, self._checked
        if not best.found:
            return None
        path.start()
        for t in range(self.pack.horizon):
            path.engage_prefix(t, best.path.count(t))
            path.advance(t, best.path.current_a[t])
        path.finish()
        path.check_command()
        if not path.is_feasible():
            return None
        gap: float = self.pack.problem.control.relative_gap
        # A bound above the plan would be a wrong one. It is reported as it is, and certifies nothing.
        certified: Bool = -NEGLIGIBLE_COST <= path.cost - bound <= gap * path.cost + NEGLIGIBLE_COST
        status = PlanStatus.OPTIMAL if certified else PlanStatus.FEASIBLE
        limited_by = LIMITS[first_limit(path, _CAUSES[max(best.cause, 0)])]
        return path.as_plan(status, engine, float(bound), nodes, limited_by)

    @cython.cfunc
    def _allowance(self) -> float:
        control, stages = self.pack.problem.control, self.pack.horizon / USUAL_STAGES
        growth = min(max(self.pack.size / USUAL_CELLS * stages * stages, 1.0), MOST_GROWTH)
        return float(
            WORK_PER_S * growth * control.search_effort * min(control.deadline_s, LONGEST_DEADLINE_S)
        )


def workspace_for(problem: Any) -> Workspace:
    """This thread's workspace, replaced by a larger one if the problem needs it."""
    cells: Int = len(problem.positions)
    stages: Int = len(problem.power_w)
    known: Any = getattr(_local, "workspace", None)
    if known is not None:
        workspace: Workspace = known
        if cells <= workspace.pack.most_cells and stages <= workspace.pack.most_stages:
            return workspace
        cells, stages = max(cells, workspace.pack.most_cells), max(stages, workspace.pack.most_stages)
    _local.workspace = workspace = Workspace(cells, stages)
    return workspace
