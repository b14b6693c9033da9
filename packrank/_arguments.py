"""What a caller passes, as checked arrays. A refusal names the argument, the place and the likely slip."""

from collections.abc import Iterable
from numbers import Integral
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError


def per_cell(name: str, given: ArrayLike, cells: int, span: tuple[float, float], unit: str) -> Floats:
    """One value for each cell, or one for all. NaN stands for a reading that is missing."""
    values = _numbers(name, given)
    values = each_cell(name, values, cells) if values.ndim else np.full(cells, values)
    if (outside := (values < span[0]) | (values > span[1])).any():
        cell = int(outside.argmax())
        raise InputError(
            f"{name}[{cell}] is {values[cell]:g}; it must be {unit}, from {span[0]:g} to {span[1]:g}"
        )
    return values


def each_cell(name: str, given: ArrayLike, cells: int) -> Floats:
    values = _numbers(name, given)
    if values.shape != (cells,):
        count = f"{' × '.join(map(str, values.shape))} values" if values.ndim else "one value"
        raise InputError(f"{name} has {count}, but the pack has {cells} cells")
    return values


def preview(name: str, given: ArrayLike) -> list[float]:
    values = np.atleast_1d(_numbers(name, given))
    if values.ndim > 1 or not values.size or not (np.abs(values) <= 1e9).all():
        raise InputError(f"{name} must be a finite number, or a flat list of them with one for each period")
    return [float(value) for value in values]


def number(name: str, given: float) -> float:
    value = _numbers(name, given)
    if value.ndim or not np.isfinite(value):
        raise InputError(f"{name} must be one finite number")
    return float(value)


def indices(name: str, given: Iterable[int], cells: int) -> frozenset[int]:
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(i, Integral) and not isinstance(i, bool) and 0 <= int(i) < cells for i in listed):
        raise InputError(f"{name} takes the indices of cells, from 0 to {cells - 1}")
    return frozenset(map(int, listed))


def file_path(name: str, given: str | PathLike[str]) -> Path:
    if not isinstance(given, str | PathLike):
        raise InputError(f"{name} must name a file, not be a {type(given).__name__}")
    return Path(given).expanduser()


def _numbers(name: str, given: ArrayLike) -> Floats:
    if given is None:
        raise InputError(f"{name} is None; a reading that is missing is NaN")
    try:
        return np.array(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error
