# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
"""The simulated pack's loops over its cells. NumPy would take ten times as long over so few values.

Every array has one value for each cell, which the callers see to.
"""

import math

import cython
import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.compiled.native import ConstDoubles, ConstFlags, Doubles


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


def drained(soc: ConstDoubles, cell_a: ConstDoubles, capacity_as: ConstDoubles, dt_s: float) -> Floats:
    result = np.empty(soc.shape[0])
    after: Doubles = result
    for i in range(soc.shape[0]):
        after[i] = soc[i] - dt_s / capacity_as[i] * cell_a[i]
    return result


def followed(rc_current_a: ConstDoubles, cell_a: ConstDoubles, decay: ConstDoubles) -> Floats:
    """The current in an RC branch's resistor, once only `decay` is left of its way to `cell_a`."""
    result = np.empty(cell_a.shape[0])
    after_a: Doubles = result
    for i in range(cell_a.shape[0]):
        after_a[i] = cell_a[i] + decay[i] * (rc_current_a[i] - cell_a[i])
    return result


@cython.final
@cython.cclass
class Sources:
    """Cells at one instant, each as a voltage behind a resistance, and the heat that it makes at rest."""

    rest_v: Doubles
    ohm: Doubles
    rest_w: Doubles

    def __init__(self, cells: int) -> None:
        self.rest_v, self.ohm, self.rest_w = np.zeros((3, cells))

    def set(
        self,
        ocv_v: ConstDoubles,
        r0_ohm: ConstDoubles,
        r1_ohm: ConstDoubles,
        factor: ConstDoubles,
        rc_current_a: ConstDoubles,
    ) -> None:
        """The paper's model, with a `factor` on both resistances."""
        for i in range(self.ohm.shape[0]):
            rc_ohm: float = r1_ohm[i] * factor[i]
            self.ohm[i] = r0_ohm[i] * factor[i]
            self.rest_v[i] = ocv_v[i] - rc_ohm * rc_current_a[i]
            self.rest_w[i] = rc_ohm * (rc_current_a[i] * rc_current_a[i])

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
