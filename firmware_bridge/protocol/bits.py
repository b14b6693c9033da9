# cython: language_level=3
# unit: protocol
"""Sets of cells as integers, cell 0 in the lowest bit."""

import numpy as np

from firmware_bridge.arrays import Bools
from firmware_bridge.compiled.native import Int


def to_bits(cells: Bools) -> int:
    flags: bytes = np.asarray(cells, bool).tobytes()
    packed: bytearray = bytearray((len(flags) + 7) // 8)
    cell: Int
    for cell in range(len(flags)):
        if flags[cell]:
            packed[cell >> 3] |= 1 << (cell & 7)
    return int.from_bytes(packed, "little")


def to_bools(bits: int, cells: int) -> Bools:
    """The lowest `cells` bits."""
    packed: bytes = (bits & (1 << cells) - 1).to_bytes((cells + 7) // 8, "little")
    flags: bytearray = bytearray(cells)
    cell: Int
    for cell in range(len(flags)):
        flags[cell] = packed[cell >> 3] >> (cell & 7) & 1
    return np.frombuffer(flags, bool)
