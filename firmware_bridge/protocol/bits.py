"""Sets of cells as integers, cell 0 in the lowest bit.

A node converts the same few patterns over and over, so the answers are kept.
"""

from functools import lru_cache

import numpy as np

from firmware_bridge.arrays import Bools


def to_bits(cells: Bools) -> int:
    return _packed(np.asarray(cells, bool).tobytes())


def to_bools(bits: int, cells: int) -> Bools:
    """The lowest `cells` bits."""
    return _unpacked(bits, cells).copy()


@lru_cache(maxsize=64)
def _packed(cells: bytes) -> int:
    return int.from_bytes(np.packbits(np.frombuffer(cells, bool), bitorder="little").tobytes(), "little")


@lru_cache(maxsize=64)
def _unpacked(bits: int, cells: int) -> Bools:
    packed = (bits & (1 << cells) - 1).to_bytes((cells + 7) // 8, "little")
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=cells, bitorder="little").view(bool)
