# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The cheapest way through a box's options, one at each stage, when each change of count has a price."""

import cython
import numpy as np

from controller.engines.shared.box import Tube
from controller.mpc.tolerances import FAR
from firmware_bridge.compiled.native import Doubles, Int, Ints


@cython.final
@cython.cclass
class ShortestPath:
    """Fill in `price`, then `find`. Tables go by option."""

    tube: Tube
    price: Doubles
    detour: Doubles
    """How much more than the cheapest path the cheapest one through this option costs."""
    _before: Doubles
    """The least that the earlier stages, and the change to this option, can cost."""
    _after: Doubles
    _switch_j: float
    _length: float

    def __init__(self, tube: Tube) -> None:
        self.tube, options = tube, tube.pack.most_stages * tube.pack.most_cells
        self.price, self.detour, self._before, self._after = np.zeros((4, options))

    @cython.cfunc
    def find(self, switch_j: float, best: Ints) -> float:
        """Return the path's length, and put its option for each stage in `best`."""
        tube, horizon, self._switch_j = self.tube, self.tube.pack.horizon, switch_j
        for t in range(horizon):
            self._step(self._before, t - 1, t)
        count: Int = 0
        for t in range(horizon - 1, -1, -1):
            least, per_cell = FAR, switch_j if count else 0.0
            for o in range(tube.first[t], tube.first[t + 1]):
                cost = self._before[o] + self.price[o] + per_cell * abs(tube.options[o].count - count)
                if cost < least or o == tube.first[t]:
                    least, best[t] = cost, o
            if not count:
                self._length = least
            count = tube.options[best[t]].count
        return self._length

    @cython.cfunc
    def find_detours(self) -> None:
        for t in range(self.tube.pack.horizon - 1, -1, -1):
            self._step(self._after, t + 1, t)
        for o in range(self.tube.size):
            self.detour[o] = self._before[o] + self.price[o] + self._after[o] - self._length

    @cython.cfunc
    def _step(self, costs: Doubles, source: Int, t: Int) -> None:
        """Carry `costs` from the neighbouring stage `source` to stage `t`.

        The price is linear in the change, so one sweep up the counts and one down find every minimum.
        """
        tube, start, end = self.tube, self.tube.first[t], self.tube.first[t + 1]
        outside: cython.bint = not 0 <= source < tube.pack.horizon
        first: Int = 0 if outside else tube.first[source]
        last: Int = 0 if outside else tube.first[source + 1]
        least, other = 0.0 if outside else FAR, first
        per_cell: float = 0.0 if outside else self._switch_j
        for o in range(start, end):
            count = tube.options[o].count
            while other < last and tube.options[other].count <= count:
                least = min(least, costs[other] + self.price[other] - per_cell * tube.options[other].count)
                other += 1
            costs[o] = least + per_cell * count
        least, other = FAR, last - 1
        for o in range(end - 1, start - 1, -1):
            count = tube.options[o].count
            while other >= first and tube.options[other].count > count:
                least = min(least, costs[other] + self.price[other] + per_cell * tube.options[other].count)
                other -= 1
            costs[o] = min(costs[o], least - per_cell * count)
