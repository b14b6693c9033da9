# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""How far each voltage is believed, and what it tells the filter."""

import cython
import numpy as np

from firmware_bridge.compiled.native import Bool, Doubles, Int, fabs, isnan, sqrt
from firmware_bridge.estimator import priors
from firmware_bridge.estimator.filter import BIAS, DRAIN, SHARED, SOC, ChargeFilter
from firmware_bridge.estimator.gauge import FINEST_SOC, HYSTERESIS, LEAD, OCV_SHIFT, Gauge, on_scale
from firmware_bridge.estimator.ocv import REACH_SIGMAS, WARP, LearnedOcv
from firmware_bridge.estimator.resistance import square

PATIENCE_S = cython.declare(cython.double, 300.0)
"""How long a voltage that has jumped must last before it is believed."""
FRESH_SOC = cython.declare(cython.double, 0.3)
"""Readings this far apart in SOC have errors of their own..."""
MOST_READINGS = cython.declare(cython.double, 16.0)
"""...but a cell comes back to the same ones, so that all together count as this many at most."""
MOST_BEND = cython.declare(cython.double, 0.04)
"""Where the curve is further from a line, in SOC, neither the count nor the voltage is sure of the place."""
MOST_RANGES = cython.declare(cython.double, 3.0)
"""There, readings count as this many at most."""
SIDE_SHARE = cython.declare(cython.double, 1.7)
"""The noise of the hysteresis, as a factor on the doubt of its side."""
INSET = cython.declare(cython.double, 0.4)
"""The SOC that is given stays this many standard deviations inside what the voltage allows, if there is room.

So a cell whose SOC is unsure is not called full or empty before its voltage says so.
"""
UNSURE_SOC = cython.declare(cython.double, 0.08)
LEAN_V = cython.declare(cython.double, 0.06)
"""With a count that unsure, the ceiling takes the voltage to be up to this much lower."""
KNEE_SLOPE = cython.declare(cython.double, 1.5)
"""In volts for the whole range of SOC."""
BIAS_S = cython.declare(cython.double, 6 * 3600.0)
"""On a flat part of the curve, a cell's offset follows its readings with this time constant."""
GUESS_S = cython.declare(cython.double, 1200.0)
FOLLOW_S = cython.declare(cython.double, 100.0)
"""For `GUESS_S` after the start, a SOC that was only a guess follows the readings with this time constant."""
CONTRARY_S = cython.declare(cython.double, 300.0)
CONTRARY_SIGMAS = cython.declare(cython.double, 3.0)
WILD_SIGMAS = cython.declare(cython.double, 4.0)
"""A reading that is further from what was expected teaches nothing, until the doubt has been widened."""
CELL_BIAS_V = cython.declare(cython.double, priors.CELL_BIAS_V)
FIRST_SOC = cython.declare(cython.Py_ssize_t, priors.Shared.FIRST_SOC)
FIRST_SOC_SHARE = cython.declare(cython.double, priors.FIRST_SOC_SHARE)
MISFIT_SWEEPS = cython.declare(cython.double, 1.0)
UNKNOWN_SIGMA = cython.declare(cython.double, 0.3)
"""Of a SOC that may be anything."""


@cython.final
@cython.cclass
class Readings:
    filter: ChargeFilter
    gauge: Gauge
    time_constant_s: float
    # Of each cell's last believed reading: the surface SOC that it allowed, widened by the charge since.
    lowest: Doubles
    highest: Doubles
    since_s: Doubles
    trusted_s: Doubles
    """How long readings had agreed by then. Negative while the SOC rests on that one reading."""
    # Of the last reading that went to the filter: the time and the charge since, and the SOC that it allowed.
    unused_s: Doubles
    unused_soc: Doubles
    floor: Doubles
    ceiling: Doubles
    contrary: Doubles
    """By how many standard deviations readings have lately lain above what was expected."""
    travelled: Doubles
    """The SOC that the cell has gone through since the start."""
    misfit: float
    """The mean square of the pack's surprises, as a share of what was expected."""
    # The reading in hand, referred to the learned curve, and the noise of each.
    voltage_v: float
    lead: float
    variance_v: float
    variance_soc: float
    sigma_v: float
    """With all that the filter is still unsure of."""
    read: float
    """The SOC that it gives by itself."""
    read_sigma: float

    def __init__(self, kalman: ChargeFilter, gauge: Gauge, time_constant_s: float) -> None:
        self.filter, self.gauge, self.time_constant_s = kalman, gauge, time_constant_s
        self.lowest, self.highest, self.since_s, self.trusted_s, self.unused_s = np.zeros((5, kalman.cells))
        self.unused_soc, self.floor, self.ceiling, self.contrary, self.travelled = np.zeros((5, kalman.cells))
        self.misfit = 0.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def start(self, i: Int) -> cython.void:
        soc: float = self.filter.own[i, SOC]
        reach: float = 3 * sqrt(self.filter.variance(i, SOC))
        self.lowest[i], self.highest[i], self.trusted_s[i] = soc - reach, soc + reach, PATIENCE_S
        self.floor[i], self.ceiling[i] = 0.0, 1.0
        self.since_s[i] = self.unused_s[i] = self.unused_soc[i] = self.contrary[i] = self.travelled[i] = 0.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def wait(self, i: Int, dt_s: float, fall: float, moved: float) -> cython.void:
        """The cell's SOC has fallen by `fall`, and its surface's may have `moved` either way."""
        self.lowest[i] -= moved + max(fall, 0.0)
        self.highest[i] += moved - min(fall, 0.0)
        self.floor[i] -= max(fall, 0.0)
        self.ceiling[i] -= min(fall, 0.0)
        self.since_s[i] += dt_s
        self.unused_s[i] += dt_s
        self.unused_soc[i] += fall
        self.travelled[i] += fabs(fall)

    @cython.cfunc
    @cython.exceptval(check=False)
    def allowed(self, i: Int) -> float:
        """The filter's SOC, unless the voltage rules it out."""
        return float(min(max(self.filter.own[i, SOC], self.floor[i]), self.ceiling[i]))

    @cython.cfunc
    @cython.exceptval(check=False)
    def take(self, i: Int) -> Bool:
        """Use the gauge's reading, unless it has jumped. Say whether the cell's SOC starts anew from it."""
        gauge: Gauge = self.gauge
        self.refer(i)
        band_v: float = 2 * sqrt(self.variance_v)
        lowest: float = gauge.ocv.soc_at(self.voltage_v - band_v, gauge.response.side[i])
        highest: float = gauge.ocv.soc_at(self.voltage_v + band_v, gauge.response.side[i])
        agrees: Bool = lowest <= self.highest[i] + FINEST_SOC and highest >= self.lowest[i] - FINEST_SOC
        anew: Bool = isnan(self.filter.own[i, SOC]) or (self.trusted_s[i] < 0 and not agrees)
        if anew:
            self.restart(i)
        elif agrees:
            self.trusted_s[i] = min(max(self.trusted_s[i], 0.0) + self.since_s[i], PATIENCE_S)
            if self.unused_s[i] >= self.time_constant_s:
                self.use(i)
        elif self.since_s[i] > self.trusted_s[i]:
            self.trusted_s[i] = self.unused_s[i] = 0.0
        else:
            return False
        self.lowest[i], self.highest[i], self.since_s[i] = lowest, highest, 0.0
        return anew

    @cython.cfunc
    @cython.exceptval(check=False)
    def refer(self, i: Int) -> cython.void:
        """Take what has been learned out of the gauge's reading."""
        gauge: Gauge = self.gauge
        self.voltage_v, self.lead = gauge.open_circuit_v - self.filter.own[i, BIAS], gauge.response.lead[i]
        j: Int
        for j in range(OCV_SHIFT, LEAD):
            self.voltage_v -= gauge.slopes[j] * self.filter.shared[j]
        for j in range(LEAD, WARP):
            self.lead -= gauge.slopes[j] * self.filter.shared[j]
        gauge.ocv.soc_at(self.voltage_v, gauge.response.side[i])
        hysteresis_v: float = gauge.ocv.hysteresis_v[gauge.ocv.k] + gauge.hysteresis_sigma_v * fabs(
            self.filter.shared[HYSTERESIS]
        )
        self.variance_v = gauge.variance_v + square(gauge.side_doubt[i] * hysteresis_v * SIDE_SHARE)
        lead_sigma: float = gauge.lead_share * max(fabs(self.lead), gauge.least_lead) + gauge.earlier_lead
        self.variance_soc = square(FINEST_SOC) + square(lead_sigma)

    @cython.cfunc
    @cython.exceptval(check=False)
    def expect(self, i: Int, by_volt: float, by_soc: float) -> float:
        """The filter's variance of this much of the voltage and of the surface's SOC, at the point found."""
        self.set_slopes(by_volt, by_soc)
        return self.filter.expect(i, by_soc, by_volt)

    @cython.cfunc
    @cython.exceptval(check=False)
    def set_slopes(self, by_volt: float, by_soc: float) -> cython.void:
        kalman: ChargeFilter = self.filter
        j: Int
        for j in range(OCV_SHIFT):
            kalman.slopes[j] = 0.0
        for j in range(OCV_SHIFT, WARP):
            kalman.slopes[j] = self.gauge.slopes[j] * (by_volt if j < LEAD else by_soc)
        for j in range(WARP, SHARED):
            kalman.slopes[j] = -by_soc * self.gauge.ocv.found_warp(j - WARP)

    @cython.cfunc
    @cython.exceptval(check=False)
    def bracket(self, i: Int) -> cython.void:
        """Find what the reading says of the SOC by itself."""
        ocv: LearnedOcv = self.gauge.ocv
        side: float = self.gauge.response.side[i]
        self.sigma_v = sqrt(self.expect(i, 1.0, 0.0) + self.variance_v)
        reach_v: float = REACH_SIGMAS * self.sigma_v
        soc_sigma: float = sqrt(self.variance_soc)
        low: float = ocv.soc_at(self.voltage_v - reach_v, side) + self.lead
        high: float = ocv.soc_at(self.voltage_v + reach_v, side) + self.lead
        self.read = on_scale(ocv.soc_at(self.voltage_v, side) + self.lead)
        below: float = self.read - on_scale(low - REACH_SIGMAS * soc_sigma)
        above: float = on_scale(high + REACH_SIGMAS * soc_sigma) - self.read
        self.read_sigma = max(below, above, FINEST_SOC) / 3

    @cython.cfunc
    @cython.exceptval(check=False)
    def confine(self, i: Int, surface_sigma: float) -> cython.void:
        """Find the SOCs that the reading rules out. They allow for a sensor that has just failed.

        On the knee, the ceiling is what stops a cell that is emptier than it was believed to be. So it allows
        for less there, and leans low while the count is unsure. A cell that is set aside too soon then rests,
        which makes its voltage sure.
        """
        ocv: LearnedOcv = self.gauge.ocv
        side: float = self.gauge.response.side[i]
        reach_v: float = REACH_SIGMAS * self.sigma_v + CELL_BIAS_V
        lead_sigma: float = sqrt(self.variance_soc)
        low: float = on_scale(
            ocv.soc_at(self.voltage_v - reach_v, side) + self.lead - REACH_SIGMAS * lead_sigma
        )
        caution: float = self.gauge.caution
        lean_v: float = min(surface_sigma / UNSURE_SOC, 1.0) * min(1.5 * self.sigma_v, LEAN_V)
        room_v: float = caution * (self.sigma_v + CELL_BIAS_V - lean_v) + (1 - caution) * reach_v
        high: float = ocv.soc_at(self.voltage_v + room_v, side) + self.lead
        inset: float = 0.0
        if ocv.found_slope() > KNEE_SLOPE and high < 0.5:
            high += (1 - caution) * REACH_SIGMAS * lead_sigma
            high = on_scale(
                high - self.unproven(LEAD, WARP) - self.unproven(WARP, SHARED) + self.gauge.earlier_lead
            )
        else:
            high = on_scale(
                ocv.soc_at(self.voltage_v + reach_v, side) + self.lead + REACH_SIGMAS * lead_sigma
            )
            inset = INSET * min(sqrt(self.filter.variance(i, SOC)), (high - low) / 2)
        self.floor[i], self.ceiling[i] = low + inset, high - inset

    @cython.cfunc
    @cython.exceptval(check=False)
    def unproven(self, first: Int, end: Int) -> float:
        """Of the extra charge that these shared errors put below the point found, what is in doubt."""
        kalman: ChargeFilter = self.filter
        self.set_slopes(0.0, 1.0)
        extra: float = 0.0
        j: Int
        for j in range(SHARED):
            if not first <= j < end:
                kalman.slopes[j] = 0.0
            extra -= kalman.slopes[j] * kalman.shared[j]
        return min(extra, kalman.expect(0, 0.0, 0.0) / extra) if extra > 0 else 0.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def line_noise(self) -> float:
        ocv: LearnedOcv = self.gauge.ocv
        return self.variance_v + square(ocv.slope) * self.variance_soc + ocv.line_variance

    @cython.cfunc
    @cython.exceptval(check=False)
    def restart(self, i: Int) -> cython.void:
        ocv: LearnedOcv = self.gauge.ocv
        self.bracket(i)
        ocv.fit(
            self.read - self.lead, UNKNOWN_SIGMA, self.voltage_v, self.sigma_v, self.gauge.response.side[i]
        )
        if ocv.bend > MOST_BEND:
            shared: float = FIRST_SOC_SHARE * self.read_sigma
            unlearned: float = square(shared) * self.filter.shared_covariance[FIRST_SOC, FIRST_SOC]
            self.filter.fix(i, SOC, self.read, square(self.read_sigma) - unlearned)
            self.filter.sensitivity[i, SOC, FIRST_SOC] = shared
        else:
            # A reading that is no surprise makes the filter as sure as it allows, and leaves the SOC.
            self.filter.fix(i, SOC, self.read, square(UNKNOWN_SIGMA))
            self.expect(i, 1.0, ocv.slope)
            self.filter.observe(i, 0.0, self.line_noise())
        self.start(i)
        self.trusted_s[i] = -1.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def use(self, i: Int) -> cython.void:
        """Give the reading to the filter: as a voltage where a line can stand for the curve, or as a SOC."""
        ocv: LearnedOcv = self.gauge.ocv
        side: float = self.gauge.response.side[i]
        surface: float = self.filter.own[i, SOC] - self.lead
        ocv.find(1.0, 0.0, surface, side)
        soc_sigma: float = sqrt(self.expect(i, 0.0, 1.0) + self.variance_soc)
        self.bracket(i)
        self.confine(i, soc_sigma)
        ocv.fit(surface, soc_sigma, self.voltage_v, self.sigma_v, side)
        if ocv.bend > MOST_BEND:
            ocv.soc_at(self.voltage_v, side)
            surprise: float = self.read - self.filter.own[i, SOC]
            self.tell(i, surprise, 0.0, 1.0, square(self.read_sigma), MOST_RANGES)
        else:
            self.tell(i, self.voltage_v - ocv.line_v, 1.0, ocv.slope, self.line_noise(), MOST_READINGS)
        self.unused_s[i] = self.unused_soc[i] = 0.0

    @cython.cfunc
    @cython.exceptval(check=False)
    def tell(
        self, i: Int, surprise: float, by_volt: float, by_soc: float, noise: float, most: float
    ) -> cython.void:
        """Readings share their errors. They make the filter as sure as one, and surer only as SOC moves."""
        kalman: ChargeFilter = self.filter
        moved: float = fabs(self.unused_soc[i])
        expected: float = max(self.expect(i, by_volt, by_soc), 1e-12)
        misfit: float = square(surprise) / (expected + noise)
        share: float = min(moved / MISFIT_SWEEPS, 1.0) / kalman.cells
        self.misfit += share * (min(misfit, square(WILD_SIGMAS)) - self.misfit)
        noise *= max(self.misfit, 1.0)

        sigmas: float = surprise / sqrt(expected + noise)
        if fabs(sigmas) < WILD_SIGMAS:
            if self.gauge.running_s < GUESS_S:
                vagueness: float = square(by_soc) * kalman.covariance[i, SOC, SOC] / noise
                if vagueness > 0.5:
                    share = min(self.unused_s[i] / FOLLOW_S, 1.0) * (1 - 0.5 / vagueness)
                    surprise -= kalman.draw(i, surprise, noise / share)
            weight: float = max(1 - noise / expected, 0.0)
            weight += min(moved / FRESH_SOC, 1.0) * max(1 - noise / expected / most, 0.0)
            if weight > 0:
                kalman.observe(i, surprise, noise / min(weight, 1.0))
            if by_volt and kalman.cells > 1:
                blur: float = square(by_soc / CELL_BIAS_V) * kalman.variance(i, SOC)
                kalman.own[i, BIAS] += surprise * min(self.unused_s[i] / BIAS_S, 0.1) / (1 + square(blur))
        self.question(i, sigmas, by_volt * surprise)

    @cython.cfunc
    @cython.exceptval(check=False)
    def question(self, i: Int, sigmas: float, surprise_v: float) -> cython.void:
        """Minutes of surprise show a wrong estimate.

        Straight after a start the cell may have been charged elsewhere. Later, its capacity is in doubt too.
        """
        sigmas = min(max(sigmas, -2 * CONTRARY_SIGMAS), 2 * CONTRARY_SIGMAS)
        self.contrary[i] += (sigmas - self.contrary[i]) * min(self.unused_s[i] / CONTRARY_S, 0.4)
        if fabs(self.contrary[i]) > CONTRARY_SIGMAS:
            off: float = self.allowed(i) - self.filter.own[i, SOC]
            self.filter.widen(i, SOC, 2 * fabs(off) + FINEST_SOC)
            self.filter.widen(i, DRAIN, off * min(self.travelled[i], 1.0))
            self.filter.widen(i, BIAS, min(fabs(surprise_v), CELL_BIAS_V))
            self.contrary[i] = 0.0
