# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The plan for when the paper's problem has none: as much of the request as the physical limits allow.

Stages are taken one at a time, so a later one that is impossible costs this one nothing. Each orders the
cells afresh for balance, with those that cannot carry the current last, and engages the fewest that do best.
"""

from typing import Any

import cython

from controller.mpc.check import TOLERANCE, Trajectory
from controller.mpc.headroom import Headroom, String
from controller.mpc.pack import Pack
from controller.mpc.plan import Limit, PlanStatus
from controller.mpc.ranking import Order, sort_by_dwell, steady_score
from firmware_bridge.compiled.native import Bool, Int


@cython.final
@cython.cclass
class Relaxer:
    pack: Pack
    path: Trajectory
    order: Order
    room: Headroom
    string: String

    def __init__(self, pack: Pack) -> None:
        self.pack, self.path, self.order, self.room = (
            pack,
            Trajectory(pack),
            Order(pack.most_cells),
            Headroom(pack),
        )
        self.string, self.path.lenient = String(self.room), True

    @cython.cfunc
    def plan(self) -> Any:
        """None if no string can hold the pack voltage now. A later stage with none engages nothing."""
        path, limited_by = self.path, Limit.NONE
        path.start()
        for t in range(self.pack.horizon):
            path.forget_breaches()
            if self._serve(t) and path.is_safe():
                limited_by = limited_by if t else self.string.limited_by
            elif t:
                path.engage_prefix(t, 0)
                path.advance(t, 0.0)
            else:
                return None
        path.finish()
        return path.as_plan(PlanStatus.RELAXED, "search", None, 0, limited_by)

    @cython.cfunc
    def _serve(self, t: Int) -> Bool:
        pack, path = self.pack, self.path
        self.room.measure(path, t)
        self._sort(t)
        count = self._best_count(t, pack.fewest, pack.most) or self._best_count(t, 1, pack.size)
        if not count:
            return False
        self._best_count(t, count, count)
        for place in range(pack.size):
            path.engaged[t, self.order.cells[place]] = 1.0 if place < count else 0.0
        path.advance(t, pack.stages[t].direction * self.string.amps)
        return True

    @cython.cfunc
    def _sort(self, t: Int) -> None:
        pack, path, order, stage = self.pack, self.path, self.order, self.pack.stages[t]
        order.size = pack.size
        for i in range(pack.size):
            order.cells[pack.cells[i].index] = i  # so that between equals, the lower position comes first
        hysteresis: float = pack.problem.control.ranking.soc_hysteresis
        for i in range(pack.size):
            engaged: float = path.engaged[t - 1, i] if t else pack.cells[i].was_engaged
            order.key[i] = steady_score(path.soc[t, i], stage.direction, hysteresis * engaged)
        order.sort()
        sort_by_dwell(pack, order)
        # Cells are alike in strength once they can carry all that the stage might draw.
        enough_a = min(max(stage.power_w / pack.lowest_v, TOLERANCE), stage.rated_a)
        for i in range(pack.size):
            order.key[i] = min(self.room.cell_a[i], enough_a)
        order.sort()

    @cython.cfunc
    def _best_count(self, t: Int, fewest: Int, most: Int) -> Int:
        """The fewest cells of the order that deliver the most; 0 if no count holds the pack voltage."""
        string, best_w = self.string, -1.0
        best: Int = 0
        string.clear()
        for place in range(most):
            i = self.order.cells[place]
            string.add(i, self.path.rest_v[t, i])
            if (
                place + 1 >= fewest
                and string.serve(0.0)
                and string.amps * string.voltage * (1 - 1e-9) > best_w
            ):
                best, best_w = place + 1, string.amps * string.voltage
        return best
