# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""A Kalman filter of each cell's SOC and capacity, and of the offset of the current sensor that they share.

It is linear: the state holds 1 / SOH, and a reading comes as a SOC. It is Friedland's two-stage filter, so
its cost grows only in step with the cells: each cell's covariance is kept as if the offset were known,
beside how far the cell's estimate would move for each ampere of offset.
"""

import cython
import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.compiled.native import Doubles, Int, fabs

# Random walks, as variances.
COUNTING_PER_SWEEP = cython.declare(cython.double, 0.004**2)
SELF_DISCHARGE_PER_S = cython.declare(cython.double, 0.01**2 / (30 * 86400))
AGEING_PER_SWEEP = cython.declare(cython.double, 0.002**2)
OFFSET_RENEWS_S = cython.declare(cython.double, 30 * 86400)
"""In this time, the offset wanders by as much as it was in doubt at first."""

MIN_SOH = cython.declare(cython.double, 0.2)
MAX_SOH = cython.declare(cython.double, 1.2)


@cython.final
@cython.cclass
class ChargeFilter:
    cells: Int
    soc: Doubles
    """It may pass 0 or 1, which is how a wrong capacity shows."""
    drain: Doubles
    """1 / SOH."""
    soc_variance: Doubles
    covariance: Doubles
    drain_variance: Doubles
    soc_per_a: Doubles
    drain_per_a: Doubles
    table: Floats
    """The seven arrays above, as rows."""
    offset_a: float
    offset_variance: float
    first_offset_variance: float
    # What this round's readings say of the offset.
    information: float
    pull: float

    def __init__(
        self, soc: Floats, soc_sigma: float, soh: Floats, soh_sigma: float, offset_sigma_a: float
    ) -> None:
        self.cells = len(soc)
        self.table = np.zeros((7, self.cells))
        self.table[:5] = np.broadcast_arrays(soc, 1 / soh, soc_sigma**2, 0.0, (soh_sigma / soh**2) ** 2)
        self.soc, self.drain, self.soc_variance, self.covariance, self.drain_variance = self.table[:5]
        self.soc_per_a, self.drain_per_a = self.table[5:]
        self.offset_a = self.information = self.pull = 0.0
        self.offset_variance = self.first_offset_variance = offset_sigma_a**2

    @cython.cfunc
    @cython.exceptval(check=False)
    def variance(self, i: Int) -> float:
        """Of the cell's SOC, with the offset's doubt."""
        return float(self.soc_variance[i] + self.soc_per_a[i] * self.soc_per_a[i] * self.offset_variance)

    @cython.cfunc
    @cython.exceptval(check=False)
    def age(self, dt_s: float) -> cython.void:
        """As the offset wanders, its past effect on the cells stops depending on its present value."""
        before: float = self.offset_variance
        self.offset_variance += (self.first_offset_variance - before) * min(dt_s / OFFSET_RENEWS_S, 1.0)
        kept: float = before / self.offset_variance if self.offset_variance > before else 1.0
        lost: float = before * (1 - kept)
        i: Int
        for i in range(self.cells):
            self.soc_variance[i] += SELF_DISCHARGE_PER_S * dt_s + lost * self.soc_per_a[i] * self.soc_per_a[i]
            self.covariance[i] += lost * self.soc_per_a[i] * self.drain_per_a[i]
            self.drain_variance[i] += lost * self.drain_per_a[i] * self.drain_per_a[i]
            self.soc_per_a[i] *= kept
            self.drain_per_a[i] *= kept

    @cython.cfunc
    @cython.exceptval(check=False)
    def count(self, i: Int, current_a: float, fall_per_a: float) -> cython.void:
        """`fall_per_a` is the SOC that one ampere would have taken from a new cell."""
        fall: float = (current_a - self.offset_a) * fall_per_a
        self.soc[i] -= self.drain[i] * fall
        self.soc_per_a[i] += self.drain[i] * fall_per_a - fall * self.drain_per_a[i]
        self.soc_variance[i] += fall * (fall * self.drain_variance[i] - 2 * self.covariance[i])
        self.covariance[i] -= fall * self.drain_variance[i]
        self.soc_variance[i] += COUNTING_PER_SWEEP * fabs(fall)
        if self.drain_variance[i] > 0:
            self.drain_variance[i] += AGEING_PER_SWEEP * fabs(fall)

    @cython.cfunc
    @cython.exceptval(check=False)
    def restart(self, i: Int, soc: float, variance: float) -> cython.void:
        self.soc[i], self.soc_variance[i] = soc, variance
        self.covariance[i] = self.soc_per_a[i] = 0.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def widen(self, i: Int, soc: float, drain: float) -> cython.void:
        self.soc_variance[i] += soc * soc
        if self.drain_variance[i] > 0:
            self.drain_variance[i] += drain * drain

    @cython.cfunc
    @cython.exceptval(check=False)
    def fix_soh(self, i: Int, soh: float) -> cython.void:
        self.drain[i] = 1 / soh
        self.covariance[i] = self.drain_variance[i] = self.drain_per_a[i] = 0.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def observe(self, i: Int, soc: float, variance: float, shrink: float) -> cython.void:
        """With `shrink` at 0 and not 1, the estimate moves but grows no surer."""
        weight: float = 1 / (self.soc_variance[i] + variance)
        soc_gain: float = self.soc_variance[i] * weight
        drain_gain: float = self.covariance[i] * weight
        surprise: float = soc - self.soc[i]
        self.soc[i] += soc_gain * surprise
        self.drain[i] += drain_gain * surprise
        # All the cells share the description's errors, so together they count as one witness of the offset.
        self.pull += self.soc_per_a[i] * surprise * weight / self.cells
        self.information += shrink * self.soc_per_a[i] * self.soc_per_a[i] * weight / self.cells
        self.drain_variance[i] -= shrink * drain_gain * self.covariance[i]
        self.drain_per_a[i] -= shrink * drain_gain * self.soc_per_a[i]
        self.soc_variance[i] *= 1 - shrink * soc_gain
        self.covariance[i] *= 1 - shrink * soc_gain
        self.soc_per_a[i] *= 1 - shrink * soc_gain

    @cython.cfunc
    @cython.exceptval(check=False)
    def observe_offset(self, offset_a: float, variance: float) -> cython.void:
        self.pull += (offset_a - self.offset_a) / variance
        self.information += 1 / variance

    @cython.cfunc
    @cython.exceptval(check=False)
    def settle(self) -> cython.void:
        """End a round of readings: update the offset, and every cell with it."""
        self.offset_variance /= 1 + self.offset_variance * self.information
        change_a: float = self.offset_variance * self.pull
        self.offset_a += change_a
        self.information = self.pull = 0.0
        i: Int
        for i in range(self.cells):
            self.soc[i] += self.soc_per_a[i] * change_a
            self.drain[i] = min(max(self.drain[i] + self.drain_per_a[i] * change_a, 1 / MAX_SOH), 1 / MIN_SOH)
