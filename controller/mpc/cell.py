# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""One cell's equations (paper, section II-A). Current is positive for discharge."""

import cython
import numpy as np

from controller.mpc.tolerances import FAR
from firmware_bridge.compiled.native import ConstDoubles, Int


@cython.cfunc
def decay(time: float, time_constant: float) -> float:
    """exp(-time / time_constant), in plain arithmetic: libm's last digit depends on the processor."""
    if time >= 40 * time_constant:
        return 0.0
    x, halvings = -time / time_constant, 0
    while x < -1 / 64.0:
        x, halvings = x / 2, halvings + 1
    less_one = x * (1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7))))))
    for _ in range(halvings):
        less_one *= 2 + less_one
    return 1 + less_one


@cython.final
@cython.cclass
class Curve:
    """A table, linear between its points and level beyond them. It remembers the segment last used."""

    socs: ConstDoubles
    volts: ConstDoubles
    point: Int
    """The first beyond that segment."""
    from_soc: float
    to_soc: float
    from_v: float
    slope: float

    @cython.cfunc
    def load(self, socs: ConstDoubles, volts: ConstDoubles) -> None:
        if not 0 < socs.shape[0] == volts.shape[0]:
            raise ValueError("an OCV table needs a voltage for each SOC")
        self.socs, self.volts = socs, volts
        self.from_soc = self.to_soc = 0.0

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=True)
    def at(self, soc: float) -> float:
        if not self.from_soc <= soc < self.to_soc:
            self._find(soc)
        return self.slope * (soc - self.from_soc) + self.from_v

    @cython.cfunc
    def _find(self, soc: float) -> None:
        points = self.socs.shape[0]
        low, high = 0, points
        while low < high:
            middle = (low + high) // 2
            if self.socs[middle] <= soc:
                low = middle + 1
            else:
                high = middle
        self.point = low
        self.from_soc = self.socs[low - 1] if low > 0 else -FAR
        self.to_soc = self.socs[low] if low < points else FAR
        self.from_v = self.volts[max(low - 1, 0)]
        self.slope = (self.volts[min(low, points - 1)] - self.from_v) / (self.to_soc - self.from_soc)

    @cython.cfunc
    def current_for(self, drop_v: float, soc: float, soc_per_amp: float, ohm: float) -> float:
        """The current at which `ohm`, and the curve's own change from `soc`, add up to `drop_v`.

        An ampere lowers the SOC by `soc_per_amp`, which is negative for a charge.
        """
        from_v: float = self.at(soc)
        point: Int = self.point - 1 if soc_per_amp > 0 else self.point
        step: Int = -1 if soc_per_amp > 0 else 1
        so_far_v: float = 0.0
        amps: float = 0.0
        while 0 <= point < self.socs.shape[0]:
            to_point_a: float = (soc - self.socs[point]) / soc_per_amp
            at_point_v: float = step * (self.volts[point] - from_v) + ohm * to_point_a
            if at_point_v > drop_v:
                amps += (to_point_a - amps) * (drop_v - so_far_v) / max(at_point_v - so_far_v, 1 / FAR)
                return amps
            point, amps, so_far_v = point + step, to_point_a, at_point_v
        return amps + (drop_v - so_far_v) / max(ohm, 1 / FAR)

    @cython.cfunc
    def best_slope(self, low_soc: float, near_soc: float, high_soc: float, side: float) -> float:
        """The chord's or the tangent's, whichever gives `intercept` the closer line at `near_soc`."""
        low_v = self.at(low_soc)
        if high_soc <= self.to_soc:
            return self.slope
        chord = (self.at(high_soc) - low_v) / (high_soc - low_soc)
        self.at(near_soc)
        tangent = self.slope
        by_chord = self.intercept(chord, low_soc, high_soc, side) + chord * near_soc
        by_tangent = self.intercept(tangent, low_soc, high_soc, side) + tangent * near_soc
        return tangent if side * by_tangent < side * by_chord else chord

    @cython.cfunc
    def intercept(self, slope: float, low_soc: float, high_soc: float, side: float) -> float:
        """Of the nearest line of this slope that is above (1) or below (-1) the curve between two SOCs."""
        furthest = side * (self.at(high_soc) - slope * high_soc)
        beyond = self.point
        furthest = max(furthest, side * (self.at(low_soc) - slope * low_soc))
        for point in range(self.point, beyond):
            furthest = max(furthest, side * (self.volts[point] - slope * self.socs[point]))
        return side * furthest


@cython.cfunc
def curve_through(points: object) -> Curve:
    """From pairs, whose first values do not fall."""
    curve: Curve = Curve()
    table = np.array(points, float).T.copy()
    curve.load(table[0], table[1])
    return curve


@cython.final
@cython.cclass
class Cell:
    """A cell's parameters for one period, its limits, and its state at the start of the horizon."""

    index: Int
    """In the problem."""
    position: Int
    """In the pack."""
    ocv: Curve
    offset_v: float
    r0_ohm: float
    r1_ohm: float
    switch_ohm: float
    soc_per_amp: float
    rc_decay: float
    thermal_decay: float
    kelvin_per_w: float
    ambient_c: float
    health_cost: float
    """What engaging it for one stage adds to the paper's objective."""

    lowest_v: float
    highest_v: float
    lowest_soc: float
    highest_soc: float
    coldest_c: float
    hottest_c: float

    soc: float
    soh: float
    rc_a: float
    temperature_c: float
    was_engaged: cython.bint
    dwelling: cython.bint

    def __init__(self) -> None:
        self.ocv = Curve()

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=True)
    def rest_v(self, soc: float, rc_a: float) -> float:
        """The terminal voltage at the instant the current stops."""
        return self.ocv.at(soc) + self.offset_v - self.r1_ohm * rc_a

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def rc_after(self, rc_a: float, current_a: float) -> float:
        return current_a + self.rc_decay * (rc_a - current_a)

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def temperature_after(self, temperature_c: float, rc_a: float, engaged: float, string_a: float) -> float:
        """The string's current heats the cell's switch even when the cell is bypassed."""
        heat_w = (self.r0_ohm * engaged + self.switch_ohm) * string_a * string_a + self.r1_ohm * rc_a * rc_a
        settling_c = self.ambient_c + heat_w * self.kelvin_per_w
        return settling_c + self.thermal_decay * (temperature_c - settling_c)

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def ceiling_a(self, rest_v: float, direction: float) -> float:
        """The current, as a magnitude, that takes the voltage from `rest_v` to the limit ahead."""
        return (rest_v - self.lowest_v if direction > 0 else self.highest_v - rest_v) / self.r0_ohm
