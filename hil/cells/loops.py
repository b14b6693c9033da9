# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
"""The simulated pack's loops over its cells. NumPy would take ten times as long over so few values.

Every array has one value for each cell, which the callers see to.
"""

import math

import cython
import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.compiled.native import ConstDoubles, ConstFlags, Doubles, Int, floor


def through(engaged: ConstFlags, current_a: float) -> Floats:
    """The current in each cell."""
    result = np.empty(engaged.shape[0])
    cell_a: Doubles = result
    for i in range(engaged.shape[0]):
        cell_a[i] = current_a if engaged[i] else 0.0
    return result


def span(values: ConstDoubles, chosen: ConstFlags) -> tuple[float, float]:
    """The lowest and the highest of the chosen values, or (inf, -inf) if there are none."""
    lowest: float = math.inf
    highest: float = -lowest
    for i in range(values.shape[0]):
        if chosen[i]:
            lowest, highest = min(lowest, values[i]), max(highest, values[i])
    return lowest, highest


def in_series(
    cell_v: Doubles, heat_w: Doubles, engaged: ConstFlags, current_a: float, ohm: ConstDoubles
) -> tuple[float, float]:
    """Add what `ohm` does to each cell's voltage and heat. Return the string's voltage, and all the heat."""
    string_v: float = 0.0
    total_w: float = 0.0
    for i in range(engaged.shape[0]):
        if engaged[i]:
            cell_v[i] -= ohm[i] * current_a
            heat_w[i] += ohm[i] * current_a * current_a
            string_v += cell_v[i]
        total_w += heat_w[i]
    return string_v, total_w


def warmed(
    temperature_c: ConstDoubles,
    heat_w: ConstDoubles,
    switch_w: float,
    ambient_c: ConstDoubles,
    conductance_w_per_k: ConstDoubles,
    decay: ConstDoubles,
) -> Floats:
    """Each cell's temperature, once only `decay` is left of its way to where this heat would settle it."""
    result = np.empty(temperature_c.shape[0])
    after_c: Doubles = result
    for i in range(temperature_c.shape[0]):
        settling_c: float = ambient_c[i] + (heat_w[i] + switch_w) / conductance_w_per_k[i]
        after_c[i] = settling_c + decay[i] * (temperature_c[i] - settling_c)
    return result


def sensed(true: ConstDoubles, errors: ConstDoubles, first: Int, step: float) -> Floats:
    """Each value plus its error, from `first` on in `errors`, and rounded to `step` unless that is 0."""
    result = np.empty(true.shape[0])
    read: Doubles = result
    for i in range(true.shape[0]):
        read[i] = true[i] + errors[first + i]
        if step:
            read[i] = floor(read[i] / step + 0.5) * step
    return result


@cython.final
@cython.cclass
class Circuits:
    """The paper's model of each cell. At any instant it is a voltage behind a resistance."""

    ocv_soc: ConstDoubles
    ocv_v: ConstDoubles
    capacity_as: ConstDoubles
    factor: ConstDoubles
    decay: ConstDoubles
    rc_a: Doubles
    rest_v: Doubles
    ohm: Doubles
    rest_w: Doubles
    """The heat with no current."""

    def __init__(self, ocv_soc: ConstDoubles, ocv_v: ConstDoubles, rc_current_a: Doubles) -> None:
        """`rc_current_a` is changed in place."""
        self.ocv_soc, self.ocv_v, self.rc_a = ocv_soc, ocv_v, rc_current_a
        self.rest_v, self.ohm, self.rest_w = np.zeros((3, rc_current_a.shape[0]))

    def resize(self, capacity_as: ConstDoubles, factor: ConstDoubles) -> None:
        """The `factor` is on both resistances."""
        self.capacity_as, self.factor = capacity_as, factor

    def set_decay(self, decay: ConstDoubles) -> None:
        """The share of the RC branch's way to the cell's current that is left after each `advance`."""
        self.decay = decay

    def advance(self, soc: ConstDoubles, cell_a: ConstDoubles, dt_s: float) -> Floats:
        """Return the SOC after `dt_s`."""
        result = np.empty(self.ohm.shape[0])
        after: Doubles = result
        for i in range(self.ohm.shape[0]):
            after[i] = soc[i] - dt_s / self.capacity_as[i] * cell_a[i]
            self.rc_a[i] = cell_a[i] + self.decay[i] * (self.rc_a[i] - cell_a[i])
        return result

    def settle(self, soc: ConstDoubles, r0_ohm: ConstDoubles, r1_ohm: ConstDoubles) -> None:
        for i in range(self.ohm.shape[0]):
            rc_ohm: float = r1_ohm[i] * self.factor[i]
            self.ohm[i] = r0_ohm[i] * self.factor[i]
            self.rest_v[i] = self.ocv_at(soc[i]) - rc_ohm * self.rc_a[i]
            self.rest_w[i] = rc_ohm * (self.rc_a[i] * self.rc_a[i])

    @cython.cfunc
    @cython.exceptval(check=False)
    def ocv_at(self, soc: float) -> float:
        """As `np.interp`, which takes longer to start than this does for a whole pack."""
        low: Int = 0
        high: Int = self.ocv_soc.shape[0] - 1
        if not self.ocv_soc[low] < soc < self.ocv_soc[high]:
            return float(self.ocv_v[low if soc <= self.ocv_soc[low] else high])
        while high - low > 1:
            if self.ocv_soc[(low + high) >> 1] <= soc:
                low = (low + high) >> 1
            else:
                high = (low + high) >> 1
        slope: float = (self.ocv_v[high] - self.ocv_v[low]) / (self.ocv_soc[high] - self.ocv_soc[low])
        return float(slope * (soc - self.ocv_soc[low]) + self.ocv_v[low])

    def add(self, offset_v: ConstDoubles, heat_w: ConstDoubles) -> None:
        for i in range(self.ohm.shape[0]):
            self.rest_v[i] += offset_v[i]
            self.rest_w[i] += heat_w[i]

    def voltage_v(self, cell_a: ConstDoubles) -> Floats:
        result = np.empty(self.ohm.shape[0])
        volts: Doubles = result
        for i in range(self.ohm.shape[0]):
            volts[i] = self.rest_v[i] - self.ohm[i] * cell_a[i]
        return result

    def heat_w(self, cell_a: ConstDoubles) -> Floats:
        result = np.empty(self.ohm.shape[0])
        watts: Doubles = result
        for i in range(self.ohm.shape[0]):
            watts[i] = self.ohm[i] * (cell_a[i] * cell_a[i]) + self.rest_w[i]
        return result
