# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: governor
"""How many cells to engage, where several counts would do. A count changes only for a clear gain."""

import cython

from controller.governor.cells import Cells
from controller.governor.strings import Strings
from firmware_bridge.compiled.native import Bool, Flags, Int

SPARE_CELLS = cython.declare(cython.double, 0.15)
"""A new count must keep this share of one cell's voltage from both ends of the window."""


@cython.cfunc
def low_loss_count(strings: Strings, way: Int, soc_hysteresis: float, present: Int) -> Int:
    """As many cells as balance allows, since a power's ohmic loss falls with the number that share it.

    If the cell with the most charge left is always in, all run out together at an average count of their
    summed charge over that cell's. Cells sit out down to that count, but only those that have fallen behind.
    """
    cells: Cells = strings.cells
    sign: float = 1 - 2 * way
    total_as: float = 0.0
    most_as: float = 1e-9
    lead: float = -2.0
    place: Int
    cell: Int
    for place in range(strings.length):
        cell = strings.order[place]
        left_as: float = (
            sign * (cells.soc[cell] - cells.edge_soc[way, cell]) * cells.capacity_as[cell] * cells.soh[cell]
        )
        total_as += max(left_as, 0.0)
        most_as = max(most_as, left_as)
        lead = max(lead, sign * cells.soc[cell])
    level: Int = 0
    for place in range(strings.length):
        cell = strings.order[place]
        level += sign * cells.soc[cell] + soc_hysteresis / 2 * cells.engaged[cell] >= lead
    even: float = total_as / most_as
    return max(level, present if present - 0.1 < even < present + 1.1 else cython.cast(Int, even))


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
