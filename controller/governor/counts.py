# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""How many cells to engage, where several counts would do. A count changes only for a clear gain."""

import cython

from controller.governor.cells import CHARGE, Cells
from controller.governor.strings import Strings
from firmware_bridge.compiled.native import Bool, Flags, Int, ceil

SPARE_CELLS = cython.declare(cython.double, 0.15)
"""A new count must keep this share of one cell's voltage from both ends of the window."""
BELOW_KNEE_SOC = cython.declare(cython.double, 0.05)
LEVEL_SOC = cython.declare(cython.double, 0.001)
"""Cells that have less than about this left count as level."""


@cython.cfunc
def even_count(strings: Strings, way: Int) -> float:
    """The highest average count at which the cells lined up all reach their end together.

    The cell with the most charge left is then always in, so it is their summed charge over that cell's.
    """
    cells: Cells = strings.cells
    total_as: float = 0.0
    most_as: float = 0.0
    place: Int
    for place in range(strings.length):
        cell: Int = strings.order[place]
        left_soc: float = max((1 - 2 * way) * (cells.soc[cell] - cells.end_soc[way]), 0.0) + LEVEL_SOC
        total_as += left_soc * cells.capacity_as[cell] * cells.soh[cell]
        most_as = max(most_as, left_soc * cells.capacity_as[cell] * cells.soh[cell])
    return total_as / most_as


@cython.cfunc
def low_loss_count(strings: Strings, way: Int, soc_hysteresis: float, present: Int) -> Int:
    """As many cells as balance allows, since a power's ohmic loss falls with the number that share it.

    Cells sit out down to the even count, but only those that have fallen behind.
    """
    cells: Cells = strings.cells
    sign: float = 1 - 2 * way
    lead: float = -2.0
    place: Int
    for place in range(strings.length):
        lead = max(lead, sign * cells.soc[strings.order[place]])
    level: Int = 0
    for place in range(strings.length):
        cell: Int = strings.order[place]
        level += sign * cells.soc[cell] + soc_hysteresis / 2 * cells.engaged[cell] >= lead
    even: float = even_count(strings, way)
    return max(level, present if present - 0.1 < even < present + 1.1 else cython.cast(Int, even))


@cython.cfunc
def filling_count(strings: Strings, present: Int) -> Int:
    """The count that a charge at its limit must now keep to, or 0 while it may still take the most power.

    On many cells the small ones fill first, and in the end too few are left to hold the pack voltage. The
    emptiest cell carries the same current on any count, so giving way in time makes the charge no longer.
    """
    cells: Cells = strings.cells
    fewest: Int = 1
    while strings.current_a[fewest] <= 0:
        fewest += 1
    near_full: float = ceil(cells.pack_v[0] / cells.ocv.at(cells.end_soc[CHARGE] - BELOW_KNEE_SOC))
    return fewest if even_count(strings, CHARGE) < near_full + (1.5 if present <= fewest else 0.5) else 0


@cython.cfunc
def has_room(strings: Strings, way: Int, count: Int, amps: float) -> Bool:
    """Whether a string is well inside the window, both at rest and under `amps`."""
    rest_v: float = strings.rest_v[count]
    loaded_v: float = rest_v - (1 - 2 * way) * strings.ohm[count] * amps
    spare_v: float = SPARE_CELLS * rest_v / count
    return bool(
        min(rest_v, loaded_v) >= strings.cells.pack_v[0] + spare_v
        and max(rest_v, loaded_v) <= strings.cells.pack_v[1] - spare_v
    )


@cython.cfunc
def nearest(length: Int, possible: Flags, good: Flags, target: Int, present: Int) -> Int:
    """The count nearest to `target` that is good or is the present one; else one that is possible; else 0."""
    chosen: Int = 0
    least: Int = 4 * length
    count: Int
    for count in range(1, length + 1):
        if possible[count]:
            cost: Int = max(count - target, target - count) + (
                0 if good[count] or count == present else length
            )
            if cost < least:
                chosen, least = count, cost
    return chosen
