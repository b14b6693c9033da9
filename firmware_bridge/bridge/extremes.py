"""For a BMS that reports only its hottest and coldest sensor, so that any cell may be at either."""

import math

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.config.pack import Limits
from firmware_bridge.node import curves

COLD_C = 10.0
"""Farther than this from its limit, the coldest is never shown, as people and planner want the hottest."""
NEAR_C = 5.0
"""This close to a limit on all current, an extreme outranks one that only forbids charging."""


def held_to_both(limits: Limits, sensors_c: Floats) -> tuple[float, float, float]:
    """Return the temperature to give every cell, and the most charge and discharge current for both ends.

    The currents hold the end that is not shown to its own limits.
    """
    known_c = sensors_c[~np.isnan(sensors_c)]
    if len(known_c) < len(sensors_c):
        too_hot = known_c[known_c > limits.temperature_c[1]]
        return max(too_hot.tolist(), default=math.nan), 0.0, 0.0
    coldest_c, hottest_c = float(known_c.min()), float(known_c.max())

    def room_c(window_c: tuple[float, float]) -> tuple[float, float]:
        return coldest_c - window_c[0], window_c[1] - hottest_c

    below_c, above_c = room_c(limits.temperature_c)
    too_hot_now = above_c < 0
    if min(below_c, above_c) > NEAR_C:
        below_c, above_c = room_c(limits.charge_window_c)
    cold_governs = below_c < min(above_c, COLD_C) and not too_hot_now
    shown_c, other_c = (coldest_c, hottest_c) if cold_governs else (hottest_c, coldest_c)
    return (
        shown_c,
        _allowed_a(other_c, limits.charge_window_c, limits.charge_a_by_temperature_c),
        _allowed_a(other_c, limits.temperature_c, limits.discharge_a_by_temperature_c),
    )


def _allowed_a(at_c: float, window_c: tuple[float, float], curve: tuple[tuple[float, float], ...]) -> float:
    if not window_c[0] <= at_c <= window_c[1]:
        return 0.0
    return curves.at(curve, at_c) if curve else math.inf
