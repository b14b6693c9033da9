# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""The OCV curve as the pack has learned it, and the straight line that stands in for it at one reading."""

import cython
import numpy as np

from firmware_bridge.cell.model import OVERHANG_V
from firmware_bridge.compiled.native import Doubles, Doubles2, Int, sqrt
from firmware_bridge.config.cell import Cell
from firmware_bridge.estimator import priors

WARP = cython.declare(cython.Py_ssize_t, priors.Shared.WARP)
WARPS = cython.declare(cython.Py_ssize_t, priors.SHARED - priors.Shared.WARP)
OVERHANG_SOC = 0.02
"""Past each end of its table, the curve goes on for `OVERHANG_V` in this much SOC."""
LEAST_WIDTH = cython.declare(cython.double, 0.2)
"""No part of the curve is squeezed to less than this share of its described width."""
REACH_SIGMAS = cython.declare(cython.double, 3.5)
"""A SOC or a voltage may be this many standard deviations from its estimate."""


@cython.final
@cython.cclass
class LearnedOcv:
    """The table's points keep their voltages, and move in SOC. So a reading is linear in what is learned."""

    described_soc: Doubles
    soc: Doubles
    middle_v: Doubles
    hysteresis_v: Doubles
    warps: Doubles2
    last: Int
    # The point that was last found: the line that it is on, how far along, and its voltage.
    k: Int
    share: float
    found_v: float
    # The line that was last fitted.
    slope: float
    line_v: float
    """Its voltage at the expected SOC."""
    line_variance: float
    """The mean square of the curve's distance from it..."""
    bend: float
    """...and the root mean square in SOC, which says whether a line will do."""

    def __init__(self, cell: Cell, description_error: float) -> None:
        soc, volts = np.array(cell.ocv_table).T
        soc = np.r_[soc[0] - OVERHANG_SOC, soc, soc[-1] + OVERHANG_SOC]
        self.described_soc, self.soc, self.last = soc, soc.copy(), len(soc) - 1
        self.middle_v = np.r_[volts[0] - OVERHANG_V, volts, volts[-1] + OVERHANG_V]
        self.hysteresis_v = np.interp(soc, *np.array(cell.hysteresis_v or [(0.0, 0.0)]).T)
        self.warps = description_error * priors.warps(cell, soc)

    @cython.cfunc
    @cython.exceptval(check=False)
    def reshape(self, shared: Doubles) -> cython.void:
        k: Int
        j: Int
        for k in range(self.last + 1):
            soc: float = self.described_soc[k]
            for j in range(WARPS):
                soc += self.warps[k, j] * shared[WARP + j]
            if k:
                width: float = self.described_soc[k] - self.described_soc[k - 1]
                soc = max(soc, self.soc[k - 1] + LEAST_WIDTH * width)
            self.soc[k] = soc

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def point_v(self, k: Int, side: float) -> float:
        return float(self.middle_v[k] + side * self.hysteresis_v[k])

    @cython.cfunc
    @cython.exceptval(check=False)
    def find(self, by_soc: float, by_volt: float, total: float, side: float) -> float:
        """The SOC at which `by_soc` × SOC + `by_volt` × voltage makes `total`. The end lines go on."""
        below: Int = 0
        above: Int = self.last
        while above - below > 1:
            middle: Int = (below + above) >> 1
            if by_soc * self.soc[middle] + by_volt * self.point_v(middle, side) <= total:
                below = middle
            else:
                above = middle
        below_v: float = self.point_v(below, side)
        width: float = self.soc[above] - self.soc[below]
        rise_v: float = self.point_v(above, side) - below_v
        self.k = below
        self.share = (total - by_soc * self.soc[below] - by_volt * below_v) / (
            by_soc * width + by_volt * rise_v
        )
        self.found_v = below_v + self.share * rise_v
        return float(self.soc[below] + self.share * width)

    @cython.cfunc
    @cython.exceptval(check=False)
    def soc_at(self, voltage_v: float, side: float) -> float:
        return self.find(0.0, 1.0, voltage_v, side)

    @cython.cfunc
    @cython.exceptval(check=False)
    def found_slope(self) -> float:
        k: Int = self.k
        return float((self.middle_v[k + 1] - self.middle_v[k]) / (self.soc[k + 1] - self.soc[k]))

    @cython.cfunc
    @cython.exceptval(check=False)
    def found_warp(self, j: Int) -> float:
        share: float = min(max(self.share, 0.0), 1.0)
        return float(self.warps[self.k, j] * (1 - share) + self.warps[self.k + 1, j] * share)

    @cython.cfunc
    @cython.exceptval(check=False)
    def fit(self, soc: float, soc_sigma: float, voltage_v: float, sigma_v: float, side: float) -> cython.void:
        """Fit the line to the part of the curve that both the expected SOC and the voltage allow.

        Its middle is as many standard deviations from one as from the other. That is left as the point found.
        """
        centre: float = soc / soc_sigma + voltage_v / sigma_v
        sum_x: float = 0.0
        sum_y: float = 0.0
        sum_xx: float = 0.0
        sum_xy: float = 0.0
        sum_yy: float = 0.0
        n: Int
        for n in range(5):
            sigmas: float = REACH_SIGMAS / 2 * (n - 2 if n < 2 else 4 - n)
            x: float = self.find(1 / soc_sigma, 1 / sigma_v, centre + sigmas, side) - soc
            y: float = self.found_v - voltage_v
            sum_x, sum_y = sum_x + x, sum_y + y
            sum_xx, sum_xy, sum_yy = sum_xx + x * x, sum_xy + x * y, sum_yy + y * y
        sum_xy -= sum_x * sum_y / 5
        sum_xx = max(sum_xx - sum_x * sum_x / 5, 1e-12)
        sum_yy = max(sum_yy - sum_y * sum_y / 5, 1e-12)
        self.slope = max(sum_xy, 0.0) / sum_xx
        self.line_v = voltage_v + (sum_y - self.slope * sum_x) / 5
        self.line_variance = max(sum_yy - self.slope * sum_xy, 0.0) / 5
        self.bend = sqrt(self.line_variance * sum_xx / sum_yy)
