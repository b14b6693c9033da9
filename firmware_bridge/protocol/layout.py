"""The DBC's frames as shifts and masks.

cantools reads the DBC, but packing is done here: a frame is one little-endian 64-bit word, so all the frames
of a message can be packed at once by NumPy.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.arrays import Floats

if TYPE_CHECKING:
    import cantools.database.can

DBC_PATH = Path(__file__).with_name("packrank.dbc")
FRAME_BYTES = 8
OPTIONAL_SETS = ("CurrentRequest", "Limits", "Detail")
WORD = np.dtype("<u8")

Words = NDArray[np.uint64]


@dataclass(frozen=True)
class Signal:
    """An unsigned little-endian signal, worth `(raw + zero) / per_unit`.

    Dividing by a whole number gives the closest float to a decimal, so 3.6 V comes back as 3.6 exactly.
    """

    shift: int
    mask: int
    per_unit: int
    zero: int
    names: Mapping[int, str]

    @classmethod
    def from_dbc(cls, signal: "cantools.database.can.Signal") -> Self:
        per_unit = round(1 / signal.scale)
        names = {raw: str(name) for raw, name in (signal.choices or {}).items()}
        return cls(signal.start, (1 << signal.length) - 1, per_unit, round(signal.offset * per_unit), names)

    @property
    def quantity(self) -> bool:
        """Whether this is a physical quantity, for which all ones stands for NaN."""
        return self.names.get(self.mask) == "not_measured"

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and highest value of a quantity."""
        return self.zero / self.per_unit, (self.zero + self.mask - 1) / self.per_unit

    def put(self, raw: int) -> int:
        return (raw & self.mask) << self.shift

    def get(self, word: int) -> int:
        return word >> self.shift & self.mask

    def put_name(self, name: str) -> int:
        for raw, known in self.names.items():
            if known == name:
                return self.put(raw)
        raise ValueError(f"{name!r} is not one of {', '.join(self.names.values())}")

    def get_name(self, word: int) -> str:
        return self.names.get(self.get(word), "unknown")

    def put_value(self, value: float) -> int:
        """A value out of range becomes the nearest end of it, which no real pack reaches."""
        if math.isnan(value):
            return self.put(self.mask)
        steps = min(max(float(value) * self.per_unit, self.zero), self.zero + self.mask - 1)
        return self.put(round(steps) - self.zero)

    def put_at_most(self, value: float) -> int:
        """Round down, as for an upper limit."""
        word = self.put_value(value)
        return word - self.put(1) if word and self.get_value(word) > value else word

    def put_at_least(self, value: float) -> int:
        word = self.put_value(value)
        return word + self.put(1) if self.get_value(word) < min(value, self.span[1]) else word

    def get_value(self, word: int) -> float:
        raw = self.get(word)
        return math.nan if raw == self.mask else (raw + self.zero) / self.per_unit


class Quantities:
    """`put_value` and `get_value` for several signals in many frames at once: a row for each signal."""

    def __init__(self, *signals: Signal) -> None:
        self._shift = np.array([[s.shift] for s in signals], WORD)
        self._mask = np.array([[s.mask] for s in signals], WORD)
        self._per_unit = np.array([[s.per_unit] for s in signals], float)
        self._zero = np.array([[s.zero] for s in signals], float)
        self._lowest = np.array([[s.span[0]] for s in signals])
        self._highest = np.array([[s.span[1]] for s in signals])
        self._not_measured = self._mask.astype(float)

    def put(self, values: Floats) -> Words:
        held = np.minimum(np.maximum(values, self._lowest), self._highest)
        raw = np.fmin(np.rint(held * self._per_unit) - self._zero, self._not_measured)
        words: Words = np.bitwise_or.reduce(raw.astype(WORD) << self._shift)
        return words

    def get(self, words: Words) -> Floats:
        raw = words >> self._shift & self._mask
        values: Floats = (raw + self._zero) / self._per_unit
        values[raw == self._mask] = np.nan
        return values


@dataclass(frozen=True, eq=False)
class Message:
    name: str
    can_id: int
    signals: Mapping[str, Signal]

    def __getitem__(self, name: str) -> Signal:
        return self.signals[name]


@cache
def database() -> "cantools.database.can.Database":
    """The shipped DBC. cantools is imported on first use, as commands that touch no bus do not need it."""
    from cantools.database.can import Database

    loaded = Database(strict=True)
    loaded.add_dbc_file(DBC_PATH)
    return loaded


@cache
def message(name: str) -> Message:
    found = database().get_message_by_name(name)
    return Message(name, found.frame_id, {s.name: Signal.from_dbc(s) for s in found.signals})


def can_ids() -> frozenset[int]:
    """Every identifier that the protocol uses."""
    return frozenset(found.frame_id for found in database().messages)


def optional_ids() -> frozenset[int]:
    """The identifiers that a pack can do without, where another device on its bus has them."""
    return frozenset(found.frame_id for found in database().messages if found.name.startswith(OPTIONAL_SETS))
