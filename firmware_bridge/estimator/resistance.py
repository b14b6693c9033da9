# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""Each cell's resistance, from how its voltage steps with its current. That owes next to nothing to SOC."""

import cython
import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.compiled.native import Bool, Doubles, Doubles2, Int, fabs, isnan, sqrt

UNKNOWN = cython.declare(cython.double, np.nan)
NOISE_V = cython.declare(cython.double, 0.003)
STEP_SHARE = cython.declare(cython.double, 0.3)
"""How far one step may be from telling the resistance."""
WINDOW_S = cython.declare(cython.double, 5.0)
"""Steps are taken between means over this time, as voltage and current are seldom sampled together."""
RESISTANCE_PER_SWEEP = cython.declare(cython.double, 0.2**2)
MIN_FACTOR = cython.declare(cython.double, 0.3)
MAX_FACTOR = cython.declare(cython.double, 30.0)
SCATTER_READINGS = cython.declare(cython.double, 20.0)


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def square(x: float) -> float:
    return x * x


@cython.final
@cython.cclass
class Resistance:
    factor: Doubles
    """On the described r0 and r1, or on r0 alone behind a bad joint."""
    usual: Doubles
    """Behind a bad joint, the factor on r1, which is that of the other cells. Elsewhere NaN."""
    untested: Doubles
    """1 while the factor rests on one step that was a surprise."""
    surprised: Bool
    """Whether a step has put an earlier surprise to the test."""
    variance: Doubles
    most_variance: float
    scatter: Doubles
    """The mean square of what the model misses from one reading to the next."""
    # The drop that was seen, the drop described, the voltage behind them, and the reading's doubt.
    last: Doubles2
    sums: Doubles2
    means: Doubles2
    readings: Doubles
    opened_s: Doubles

    def __init__(self, factor: Floats, variance: Floats) -> None:
        self.factor, self.variance, self.most_variance = factor, variance, variance.max()
        self.scatter, self.readings, self.opened_s, self.untested = np.zeros((4, len(factor)))
        self.last, self.means = np.full((2, len(factor), 4), np.nan)
        self.sums = np.zeros((len(factor), 4))
        self.usual, self.surprised = np.full(len(factor), np.nan), False

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def branch_factor(self, i: Int) -> float:
        return float(self.factor[i] if isnan(self.usual[i]) else self.usual[i])

    @cython.cfunc
    @cython.exceptval(check=False)
    def set_usual(self, i: Int, usual: float) -> cython.void:
        if isnan(usual) != isnan(self.usual[i]):
            self.forget(i)
        self.usual[i] = usual

    @cython.cfunc
    @cython.exceptval(check=False)
    def forget(self, i: Int) -> cython.void:
        """No step is taken from the readings so far."""
        self.last[i, 0] = self.means[i, 0] = UNKNOWN
        self.readings[i] = 0.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def drift(self, i: Int, soc_moved: float) -> cython.void:
        if self.variance[i] < self.most_variance:
            self.variance[i] = min(self.variance[i] + RESISTANCE_PER_SWEEP * soc_moved, self.most_variance)

    @cython.cfunc
    @cython.exceptval(check=False)
    def learn(
        self,
        i: Int,
        behind_v: float,
        voltage_v: float,
        drop_v: float,
        first_v: float,
        doubt_v: float,
        now_s: float,
    ) -> cython.void:
        """`drop_v` and `first_v` are across r0 and r1 as described. `behind_v` leaves them out."""
        if isnan(self.usual[i]):
            drop_v += first_v
        else:
            voltage_v += self.usual[i] * first_v
        step_v: float = drop_v - self.last[i, 1]
        missed_v: float = behind_v - voltage_v - self.last[i, 0] - self.factor[i] * step_v
        noise_v: float = (
            NOISE_V + fabs(behind_v - self.last[i, 2]) + doubt_v + self.last[i, 3] + sqrt(self.scatter[i])
        )
        self.last[i, 0], self.last[i, 1] = behind_v - voltage_v, drop_v
        self.last[i, 2], self.last[i, 3] = behind_v, doubt_v
        if fabs(missed_v) > 4 * noise_v + MAX_FACTOR * fabs(step_v):
            self.readings[i] = 0.0
            self.means[i, 0] = UNKNOWN
            return
        if not isnan(missed_v):
            self.scatter[i] += (square(missed_v) - self.scatter[i]) / SCATTER_READINGS
        k: Int
        for k in range(4):
            self.sums[i, k] = self.last[i, k] + (self.sums[i, k] if self.readings[i] else 0.0)
        self.readings[i] += 1
        if now_s - self.opened_s[i] >= WINDOW_S or isnan(self.means[i, 0]):
            for k in range(4):
                self.sums[i, k] /= self.readings[i]
            if not isnan(self.means[i, 0]):
                self.compare(i)
            for k in range(4):
                self.means[i, k] = self.sums[i, k]
            self.readings[i], self.opened_s[i] = 0.0, now_s

    @cython.cfunc
    @cython.exceptval(check=False)
    def test(self, i: Int, shown: float) -> cython.void:
        """The step after a surprise bears it out, or else the lower of the two stands."""
        if fabs(shown - self.factor[i]) < STEP_SHARE * self.factor[i]:
            self.factor[i] = (shown + self.factor[i]) / 2
            self.variance[i] = square(STEP_SHARE * self.factor[i]) / 2
        else:
            self.factor[i] = min(shown, self.factor[i])
            self.variance[i] = square(self.factor[i])
        self.untested[i], self.surprised = 0.0, True

    @cython.cfunc
    @cython.exceptval(check=False)
    def compare(self, i: Int) -> cython.void:
        """One step of a scalar Kalman filter, between this window's means and the last's."""
        step_v: float = self.sums[i, 1] - self.means[i, 1]
        missed_v: float = self.sums[i, 0] - self.means[i, 0] - self.factor[i] * step_v
        noise_v: float = (
            NOISE_V + fabs(self.sums[i, 2] - self.means[i, 2]) + self.sums[i, 3] + self.means[i, 3]
        )
        noise: float = square(STEP_SHARE * max(self.factor[i], 1.0) * step_v) + square(noise_v)
        variance: float = self.variance[i] * square(step_v) + noise + self.scatter[i]
        if fabs(step_v) > noise_v and self.most_variance > 0:
            shown: float = min(max(self.factor[i] + missed_v / step_v, MIN_FACTOR), MAX_FACTOR)
            if self.untested[i]:
                self.test(i, shown)
                return
            if square(missed_v) > 9 * (self.variance[i] * square(step_v) + noise):
                # A joint can fail at any time, and be mended. But a knee of the curve can look like one.
                self.factor[i], self.variance[i], self.untested[i] = shown, square(shown), 1.0
                return
        if self.untested[i]:
            return
        gain: float = self.variance[i] * step_v / variance
        missed_v = min(max(missed_v, -3 * sqrt(variance)), 3 * sqrt(variance))
        self.factor[i] = min(max(self.factor[i] + gain * missed_v, MIN_FACTOR), MAX_FACTOR)
        self.variance[i] *= 1 - gain * step_v
