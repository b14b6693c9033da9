# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""A table of a cell's, as a function of SOC."""

from collections.abc import Sequence

import cython
import numpy as np

from firmware_bridge.compiled.native import Doubles, Int


@cython.final
@cython.cclass
class Curve:
    """Straight lines between points. Without points, it is `default` everywhere."""

    x: Doubles
    y: Doubles
    last: Int

    def __init__(self, points: Sequence[tuple[float, float]], default: float = 0.0) -> None:
        table = np.array(points if len(points) else [(0.0, default)], dtype=float)
        self.x, self.y, self.last = table[:, 0].copy(), table[:, 1].copy(), len(table) - 1

    @cython.cfunc
    @cython.exceptval(check=False)
    def at(self, x: float) -> float:
        """The ends hold. NaN gives the last value."""
        if not x < self.x[self.last]:
            return float(self.y[self.last])
        if x <= self.x[0]:
            return float(self.y[0])
        k: Int = self.line(x)
        return float(self.y[k] + (self.y[k + 1] - self.y[k]) * (x - self.x[k]) / (self.x[k + 1] - self.x[k]))

    @cython.cfunc
    @cython.exceptval(check=False)
    def line(self, x: float) -> Int:
        """The point that starts the line nearest to `x`."""
        below: Int = 0
        above: Int = self.last
        while above - below > 1:
            middle: Int = (below + above) >> 1
            if self.x[middle] <= x:
                below = middle
            else:
                above = middle
        return below
