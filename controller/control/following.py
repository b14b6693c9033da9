# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""What follows from a new state for each cell, in one pass."""

import numpy as np

from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.compiled.native import ConstDoubles, ConstFlags, Doubles, Flags, Int, isfinite
from firmware_bridge.protocol import PackState


def rc_currents(before_a: ConstDoubles, decay: ConstDoubles, engaged: ConstFlags, current_a: float) -> Floats:
    """Each RC branch, after the time in which it falls by `decay`."""
    result = np.empty(len(before_a))
    after_a: Doubles = result
    cell: Int
    for cell in range(min(len(before_a), len(engaged))):
        cell_a: float = current_a if engaged[cell] else 0.0
        after_a[cell] = cell_a + decay[cell] * (before_a[cell] - cell_a)
    return result


def cells_in_play(state: PackState, excluded: frozenset[int]) -> tuple[Bools, float]:
    """Those that are measured, and neither lost nor excluded; and the lowest SOC among them."""
    lost: ConstFlags = state.lost
    soc: ConstDoubles = state.soc
    soh: ConstDoubles = state.soh
    temperature_c: ConstDoubles = state.temperature_c
    if not len(lost) == len(soc) == len(soh) == len(temperature_c):
        raise ValueError("a state has as many of each reading as it has cells")
    result = np.empty(len(soc), bool)
    in_play: Flags = result
    cell: Int
    for cell in range(len(soc)):
        in_play[cell] = not lost[cell] and soh[cell] > 0 and isfinite(soc[cell] + temperature_c[cell])
    if excluded:
        result[list(excluded)] = False
    lowest_soc: float = 1.0
    for cell in range(len(soc)):
        if in_play[cell]:
            lowest_soc = min(lowest_soc, soc[cell])
    return result, lowest_soc
