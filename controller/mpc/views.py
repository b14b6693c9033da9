# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Arrays from outside, for compiled code. It checks no index, so their lengths are checked here."""

from typing import Any

import cython
import numpy as np

from firmware_bridge.compiled.native import ConstDoubles, ConstDoubles2, ConstFlags, Int

_contiguous, _FLOAT, _BOOL = np.ascontiguousarray, np.dtype(float), np.dtype(bool)


@cython.cfunc
def doubles(values: Any, size: Int) -> ConstDoubles:
    view: ConstDoubles = _contiguous(values, _FLOAT)
    _expect(view.shape[0], size)
    return view


@cython.cfunc
def flags(values: Any, size: Int) -> ConstFlags:
    view: ConstFlags = _contiguous(values, _BOOL)
    _expect(view.shape[0], size)
    return view


@cython.cfunc
def pairs(values: Any, size: Int) -> ConstDoubles2:
    """A row of lowest values and a row of highest."""
    view: ConstDoubles2 = _contiguous(values, _FLOAT)
    _expect(view.shape[0], 2)
    _expect(view.shape[1], size)
    return view


@cython.cfunc
def _expect(found: Int, size: Int) -> None:
    if found != size:
        raise ValueError(f"an array has {found} values where {size} are needed")
