# cython: language_level=3
# unit: protocol
"""A quick look at a state set's readings, for the usual case in which none is out of range."""

from collections.abc import Sequence

from firmware_bridge.compiled.native import ConstDoubles, Int


def any_outside(values: ConstDoubles, limits: Sequence[float]) -> bool:
    """A NaN is not outside."""
    lowest: float = limits[0]
    highest: float = limits[1]
    cell: Int
    for cell in range(len(values)):  # noqa: SIM110 (compiled, a loop is far quicker)
        if values[cell] < lowest or values[cell] > highest:
            return True
    return False
