"""Interval reasoning: which prefixes, at which currents, a plan could still use.

A box never loses a plan that keeps the constraints: whatever is dropped here is dropped by proof.
"""

from dataclasses import dataclass

import numpy as np

from controller.engines.prefixes import Prefixes, string_emf_v
from controller.mpc.bounds import LOWER, UPPER
from controller.mpc.headroom import current_for
from firmware_bridge.arrays import Bools, Floats

ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Box:
    """For each stage and prefix: whether it is allowed, and the range of its current."""

    allowed: Bools
    least_a: Floats
    most_a: Floats

    @property
    def empty(self) -> bool:
        return not self.allowed.any(axis=1).all()

    @property
    def size(self) -> tuple[int, float]:
        """How many prefixes are left, and the sum of their current ranges."""
        return int(self.allowed.sum()), float((self.most_a - self.least_a).sum(where=self.allowed))

    def keeping(self, allowed: Bools) -> "Box":
        return Box(self.allowed & allowed, self.least_a, self.most_a)

    def intersection(self, other: "Box") -> "Box":
        least_a, most_a = np.maximum(self.least_a, other.least_a), np.minimum(self.most_a, other.most_a)
        allowed = self.allowed & other.allowed & (least_a <= most_a + ROUNDING)
        return Box(allowed, least_a, np.maximum(most_a, least_a))


@dataclass(frozen=True, eq=False)
class Reach:
    """A box, with the extremes that its plans can reach. The first axis is (lowest, highest)."""

    box: Box
    cell_current_a: Floats
    """Signed."""
    emf_v: Floats


def whole_box(prefixes: Prefixes) -> Box:
    """Everything that the count floor and the pack's own limits allow."""
    lowest_v, highest_v = prefixes.problem.bounds.pack_voltage_v
    across = np.ones(len(prefixes.columns))
    least_a = np.maximum(prefixes.power_w / highest_v - prefixes.max_slack_a, 0.0)
    most_a = np.minimum(prefixes.power_w / lowest_v, prefixes.rated_a)
    return Box(prefixes.allowed, least_a * across, most_a * across)


def tighten(prefixes: Prefixes, box: Box) -> Reach:
    """Narrow a box by the voltages that its earlier stages can leave behind. The result may be empty."""
    cell_current_a = _cell_current_range(prefixes, box)
    # The most discharge leaves the least voltage.
    rest_v = prefixes.problem.forecast.rest_voltage(cell_current_a[::-1])
    emf_v = string_emf_v(rest_v)
    low_v, high_v = emf_v
    power_w, ohm, slack_a = prefixes.power_w, prefixes.signed_ohm, prefixes.max_slack_a
    limits_v = prefixes.problem.bounds.pack_voltage_v
    discharging = prefixes.direction > 0

    # Current moves the string towards one voltage limit, and must be enough to clear the other.
    ceiling_a = prefixes.ceiling_a(
        np.where(discharging, rest_v[UPPER], rest_v[LOWER]), np.where(discharging, high_v, low_v)
    )
    floor_a = np.where(discharging, low_v - limits_v[UPPER], high_v - limits_v[LOWER]) / ohm
    full_a = current_for(power_w, low_v, ohm)
    curtailed_a = current_for(power_w, high_v + ohm * slack_a, ohm) - slack_a
    possible = Box(box.allowed, np.maximum(curtailed_a, floor_a), np.minimum(full_a, ceiling_a))
    return Reach(box.intersection(possible), cell_current_a, emf_v)


def _cell_current_range(prefixes: Prefixes, box: Box) -> Floats:
    # A cell carries current in any prefix that reaches it, and is sure to only if the shortest does.
    most_a = np.maximum.accumulate((box.most_a * box.allowed)[:, ::-1], axis=1)[:, ::-1]
    surely_engaged = prefixes.engaged(box.allowed.argmax(axis=1))
    least_a = surely_engaged * box.least_a.min(axis=1, where=box.allowed, initial=np.inf, keepdims=True)
    magnitudes = np.array([least_a, most_a])
    return np.where(prefixes.direction > 0, magnitudes, -magnitudes[::-1])
