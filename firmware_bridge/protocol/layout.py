# cython: language_level=3
# unit: protocol
"""The DBC's frames as shifts and masks: a frame is one little-endian 64-bit word."""

import math
from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import cython
import numpy as np
from numpy.typing import ArrayLike

from firmware_bridge.arrays import Floats
from firmware_bridge.compiled.native import ConstDoubles, Doubles, Int, Unsigneds, floor, isnan
from firmware_bridge.protocol.dbc import SignalEntry, read_dbc

FRAME_BYTES = 8
OPTIONAL_SETS = ("CurrentRequest", "Limits", "Detail", "Learned", "Replace")

Words = Sequence[int]


@cython.final
@cython.cclass
class Signal:
    """An unsigned little-endian signal, worth `(raw + zero) / per_unit`.

    Dividing by a whole number gives the closest float to a decimal, so 3.6 V comes back as 3.6 exactly.
    """

    shift = cython.declare(Int, visibility="readonly")
    mask = cython.declare(Int, visibility="readonly")
    per_unit = cython.declare(Int, visibility="readonly")
    zero = cython.declare(Int, visibility="readonly")
    names = cython.declare(dict, visibility="readonly")
    quantity = cython.declare(cython.bint, visibility="readonly")
    _top: Int

    def __init__(self, entry: SignalEntry) -> None:
        self.shift, self.mask, self.names = entry.start, (1 << entry.length) - 1, entry.names
        self.per_unit = round(1 / entry.scale)
        self.zero = round(entry.offset * self.per_unit)
        self.quantity = self.names.get(self.mask) == "not_measured"  # all ones then stands for NaN
        self._top = self.mask - self.quantity

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and highest value."""
        return self.zero / self.per_unit, (self.zero + self._top) / self.per_unit

    @cython.ccall
    def put(self, raw: Int) -> cython.ulonglong:
        bits: cython.ulonglong = raw & self.mask
        return bits << self.shift

    @cython.ccall
    def get(self, word: cython.ulonglong) -> Int:
        return word >> self.shift & self.mask

    def put_name(self, name: object) -> int:
        for raw, known in self.names.items():
            if known == name:
                return self.put(raw)
        raise ValueError(f"{name!r} is not one of {', '.join(self.names.values())}")

    def get_name(self, word: cython.ulonglong) -> str:
        return str(self.names.get(self.get(word), "unknown"))

    @cython.ccall
    def put_value(self, value: float) -> cython.ulonglong:
        """A value out of range becomes the nearest end of it, which no real pack reaches."""
        if isnan(value):
            return self.put(self.mask)
        steps: float = min(max(float(value) * self.per_unit, self.zero), self.zero + self._top)
        nearest: Int = int(floor(steps))
        rest: float = steps - nearest
        if rest > 0.5 or (rest == 0.5 and nearest & 1):
            nearest += 1
        return self.put(nearest - self.zero)

    def put_at_most(self, value: float) -> int:
        """Round down, as for an upper limit."""
        word: cython.ulonglong = self.put_value(value)
        return word - self.put(1) if word and self.get_value(word) > value else word

    def put_at_least(self, value: float) -> int:
        word: cython.ulonglong = self.put_value(value)
        return word + self.put(1) if self.get_value(word) < value and self.get(word) < self._top else word

    @cython.ccall
    def get_value(self, word: cython.ulonglong) -> float:
        raw: Int = self.get(word)
        return math.nan if raw > self._top else (raw + self.zero) / self.per_unit


@dataclass(frozen=True, eq=False)
class Message:
    name: str
    can_id: int
    sender: str
    receiver: str
    signals: Mapping[str, Signal]

    def __getitem__(self, name: str) -> Signal:
        return self.signals[name]


@cython.cclass
class Series:
    """A run of values in the numbered frames of a message, with one in each of the named signals."""

    _index: Signal
    _signals: list[Signal]

    def __init__(self, frame: Message, *names: str) -> None:
        self._index, self._signals = frame["Index"], [frame[name] for name in names]

    def put(self, values: ArrayLike) -> list[int]:
        """The frames' words. Places past the last value are not measured."""
        given: ConstDoubles = np.ascontiguousarray(values, float)
        count: Int = len(given)
        width: Int = len(self._signals)
        frame: Int
        place: Int
        signal: Signal
        words = []
        for frame in range((count + width - 1) // width):
            word: cython.ulonglong = self._index.put(frame)
            place = frame * width
            for signal in self._signals:
                word |= signal.put_value(given[place]) if place < count else signal.put(signal.mask)
                place += 1
            words.append(word)
        return words

    def get(self, words: Words, count: Int) -> Floats:
        result = np.empty(count)
        values: Doubles = result
        given: Unsigneds = array("Q", words)
        width: Int = len(self._signals)
        first: Int
        frame: Int
        for first in range(width):
            signal: Signal = self._signals[first]
            for frame in range((count - first + width - 1) // width):
                values[frame * width + first] = signal.get_value(given[frame])
        return result


@cache
def messages() -> Mapping[str, Message]:
    """Every frame of the protocol, by name."""
    found = {}
    for name, (can_id, sender, receiver, entries) in read_dbc().items():
        signals = {signal: Signal(entry) for signal, entry in entries.items()}
        found[name] = Message(name, can_id, sender, receiver, signals)
    return found


def message(name: str) -> Message:
    return messages()[name]


def can_ids() -> frozenset[int]:
    """Every identifier that the protocol uses."""
    return frozenset(found.can_id for found in messages().values())


def optional_ids(*sets: str) -> frozenset[int]:
    """The identifiers that a pack can do without, or those of the named `sets` among them."""
    wanted = sets or OPTIONAL_SETS
    return frozenset(found.can_id for name, found in messages().items() if name.startswith(wanted))
