"""Sets of cells as integers, cell 0 in the lowest bit."""

import numpy as np

from firmware_bridge.arrays import Bools


def to_bits(cells: Bools) -> int:
    return int.from_bytes(np.packbits(cells, bitorder="little").tobytes(), "little")


def to_bools(bits: int, cells: int) -> Bools:
    """The lowest `cells` bits."""
    packed = (bits & (1 << cells) - 1).to_bytes((cells + 7) // 8, "little")
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=cells, bitorder="little").view(bool)
