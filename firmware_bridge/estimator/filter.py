# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""A Kalman filter of each cell's own state, and of the errors that all the cells share.

It is Friedland's two-stage filter, so its cost grows only in step with the cells. Each cell's covariance is
kept as if the shared errors were known, beside how far its estimate would move with each of them. A shared
error is counted in standard deviations of its prior, so it starts at 0 with a variance of 1.
"""

import cython
import numpy as np

from firmware_bridge.compiled.native import Bool, Doubles, Doubles2, Doubles3, Int, fabs
from firmware_bridge.estimator import priors

SOC = cython.declare(cython.Py_ssize_t, priors.Own.SOC)
DRAIN = cython.declare(cython.Py_ssize_t, priors.Own.DRAIN)
BIAS = cython.declare(cython.Py_ssize_t, priors.Own.BIAS)
LEAK = cython.declare(cython.Py_ssize_t, priors.Own.LEAK)
OWN = cython.declare(cython.Py_ssize_t, len(priors.Own))

SHARED = cython.declare(cython.Py_ssize_t, priors.SHARED)
CURRENT_OFFSET = cython.declare(cython.Py_ssize_t, priors.Shared.CURRENT_OFFSET)
PACK_LEAK = cython.declare(cython.Py_ssize_t, priors.Shared.LEAK)

DAY_S = cython.declare(cython.double, 86400.0)
PACK_LEAK_PER_DAY = cython.declare(cython.double, priors.PACK_LEAK_PER_DAY)
COUNTING_PER_SWEEP = cython.declare(cython.double, priors.COUNTING_PER_SWEEP**2)
AGEING_PER_SWEEP = cython.declare(cython.double, priors.AGEING_PER_SWEEP**2)
MIN_SOH = cython.declare(cython.double, 0.2)
MAX_SOH = cython.declare(cython.double, 1.2)


@cython.final
@cython.cclass
class ChargeFilter:
    cells: Int
    offset_sigma_a: float
    own: Doubles2
    covariance: Doubles3
    sensitivity: Doubles3
    """Of each cell's own states to each shared error."""
    shared: Doubles
    shared_covariance: Doubles2
    arrays = cython.declare(dict, visibility="readonly")
    """The five above, by name, for NumPy."""
    # Of the reading in hand: its slope with each shared error, and that times their covariance.
    slopes: Doubles
    spread: Doubles
    own_spread: Doubles
    own_variance: float
    shared_variance: float
    change: Doubles
    """What this round's readings have done to the shared errors."""
    changed: Bool

    def __init__(self, cells: int, offset_sigma_a: float) -> None:
        self.cells, self.offset_sigma_a = cells, offset_sigma_a
        self.arrays = {
            "own": np.zeros((cells, OWN)),
            "covariance": np.zeros((cells, OWN, OWN)),
            "sensitivity": np.zeros((cells, OWN, SHARED)),
            "shared": np.zeros(SHARED),
            "shared_covariance": np.eye(SHARED),
        }
        self.own, self.covariance, self.sensitivity, self.shared, self.shared_covariance = (
            self.arrays.values()
        )
        self.slopes, self.spread, self.change = np.zeros((3, SHARED))
        self.own_spread, self.changed = np.zeros(OWN), False

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def offset_a(self) -> float:
        return float(self.shared[CURRENT_OFFSET] * self.offset_sigma_a)

    @cython.cfunc
    @cython.exceptval(check=False)
    def variance(self, i: Int, state: Int) -> float:
        """Of one of the cell's states, with what the shared errors add."""
        total: float = self.covariance[i, state, state]
        j: Int
        k: Int
        for j in range(SHARED):
            row: float = self.sensitivity[i, state, j] * self.shared_covariance[j, j]
            for k in range(j):
                row += 2 * self.sensitivity[i, state, k] * self.shared_covariance[j, k]
            total += row * self.sensitivity[i, state, j]
        return max(total, 0.0)

    @cython.cfunc
    @cython.exceptval(check=False)
    def count(self, i: Int, current_a: float, fall_per_a: float, dt_s: float) -> float:
        """Return how far SOC falls. One ampere would have taken `fall_per_a` from a new cell."""
        new_fall: float = (current_a - self.offset_a()) * fall_per_a
        days: float = dt_s / DAY_S
        fall: float = self.own[i, DRAIN] * new_fall
        fall += days * (self.own[i, LEAK] + PACK_LEAK_PER_DAY * self.shared[PACK_LEAK])
        self.own[i, SOC] -= fall
        j: Int
        for j in range(SHARED):
            self.sensitivity[i, SOC, j] -= (
                new_fall * self.sensitivity[i, DRAIN, j] + days * self.sensitivity[i, LEAK, j]
            )
        self.sensitivity[i, SOC, CURRENT_OFFSET] += self.own[i, DRAIN] * fall_per_a * self.offset_sigma_a
        self.sensitivity[i, SOC, PACK_LEAK] -= days * PACK_LEAK_PER_DAY
        for j in range(OWN):
            self.covariance[i, SOC, j] -= (
                new_fall * self.covariance[i, DRAIN, j] + days * self.covariance[i, LEAK, j]
            )
        for j in range(OWN):
            self.covariance[i, j, SOC] -= (
                new_fall * self.covariance[i, j, DRAIN] + days * self.covariance[i, j, LEAK]
            )
        self.covariance[i, SOC, SOC] += COUNTING_PER_SWEEP * fabs(new_fall)
        if self.covariance[i, DRAIN, DRAIN] > 0:
            self.covariance[i, DRAIN, DRAIN] += AGEING_PER_SWEEP * fabs(new_fall)
        return float(fall)

    @cython.cfunc
    @cython.exceptval(check=False)
    def fix(self, i: Int, state: Int, value: float, variance: float) -> cython.void:
        """Set one state, whatever the others are."""
        j: Int
        for j in range(OWN):
            self.covariance[i, state, j] = self.covariance[i, j, state] = 0.0
        for j in range(SHARED):
            self.sensitivity[i, state, j] = 0.0
        self.own[i, state], self.covariance[i, state, state] = value, variance

    @cython.cfunc
    @cython.exceptval(check=False)
    def widen(self, i: Int, state: Int, sigma: float) -> cython.void:
        """A state that was given as certain stays so."""
        if state == SOC or self.covariance[i, state, state] > 0:
            self.covariance[i, state, state] += sigma * sigma

    @cython.cfunc
    @cython.exceptval(check=False)
    def expect(self, i: Int, by_soc: float, by_bias: float) -> float:
        """Return the variance of a reading that has these slopes, and `slopes` with the shared errors."""
        j: Int
        k: Int
        for j in range(OWN):
            self.own_spread[j] = by_soc * self.covariance[i, j, SOC] + by_bias * self.covariance[i, j, BIAS]
        self.own_variance = max(by_soc * self.own_spread[SOC] + by_bias * self.own_spread[BIAS], 0.0)
        for j in range(SHARED):
            self.slopes[j] += by_soc * self.sensitivity[i, SOC, j] + by_bias * self.sensitivity[i, BIAS, j]
        self.shared_variance = 0.0
        for j in range(SHARED):
            total: float = 0.0
            for k in range(SHARED):
                total += self.shared_covariance[j, k] * self.slopes[k]
            self.spread[j] = total
            self.shared_variance += total * self.slopes[j]
        return self.own_variance + max(self.shared_variance, 0.0)

    @cython.cfunc
    @cython.exceptval(check=False)
    def observe(self, i: Int, surprise: float, variance: float) -> cython.void:
        """Take the reading that was last given to `expect`."""
        variance += self.own_variance
        j: Int
        k: Int
        for j in range(OWN):
            gain: float = self.own_spread[j] / variance
            self.own[i, j] += gain * surprise
            for k in range(OWN):
                self.covariance[i, j, k] -= self.own_spread[j] * self.own_spread[k] / variance
            for k in range(SHARED):
                self.sensitivity[i, j, k] -= gain * self.slopes[k]
        # What the model misses, it misses in every cell. So together they count as one witness.
        self.observe_shared(surprise, variance * self.cells)

    @cython.cfunc
    @cython.exceptval(check=False)
    def draw(self, i: Int, surprise: float, variance: float) -> float:
        """Move the cell towards that reading, but make it no surer. Return the surprise that has gone."""
        j: Int
        for j in range(OWN):
            self.own[i, j] += self.own_spread[j] / (self.own_variance + variance) * surprise
        return surprise * self.own_variance / (self.own_variance + variance)

    @cython.cfunc
    @cython.exceptval(check=False)
    def observe_shared(self, surprise: float, variance: float) -> cython.void:
        weight: float = 1 / (self.shared_variance + variance)
        j: Int
        k: Int
        for j in range(SHARED):
            surprise -= self.slopes[j] * self.change[j]
        for j in range(SHARED):
            self.change[j] += self.spread[j] * weight * surprise
            for k in range(SHARED):
                self.shared_covariance[j, k] -= self.spread[j] * self.spread[k] * weight
        self.changed = True

    @cython.cfunc
    @cython.exceptval(check=False)
    def observe_offset(self, offset_a: float, variance: float) -> cython.void:
        """`variance` is a share of the prior's."""
        j: Int
        for j in range(SHARED):
            self.slopes[j] = 0.0
        self.slopes[CURRENT_OFFSET] = 1.0
        self.expect(0, 0.0, 0.0)
        self.observe_shared((offset_a - self.offset_a()) / self.offset_sigma_a, variance)

    @cython.cfunc
    @cython.exceptval(check=False)
    def settle(self) -> Bool:
        """End a round of readings, by moving every cell with the shared errors. Say if there were any."""
        if not self.changed:
            return False
        i: Int
        j: Int
        k: Int
        for i in range(self.cells):
            for j in range(OWN):
                moved: float = 0.0
                for k in range(SHARED):
                    moved += self.sensitivity[i, j, k] * self.change[k]
                self.own[i, j] += moved
            self.own[i, DRAIN] = min(max(self.own[i, DRAIN], 1 / MAX_SOH), 1 / MIN_SOH)
        for k in range(SHARED):
            self.shared[k] += self.change[k]
            self.change[k] = 0.0
        self.changed = False
        return True
