"""Sets of frames: a header with the counter, a body, and a trailer that ends in the CRC of all before it."""

import os
import zlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Generic, TypeVar

import numpy as np

from firmware_bridge.protocol.freshness import COUNTER_MODULUS, Freshness
from firmware_bridge.protocol.layout import FRAME_BYTES, WORD, Words, message
from firmware_bridge.protocol.messages import Frame

VERSION = 1
CRC_BYTES = 4
TAG_MASK = 0xF
"""Every frame of a set begins with the low bits of the counter."""
SETS_IN_FLIGHT = 4

T = TypeVar("T")


def new_sender() -> int:
    """A number for a sender that has just started."""
    return int.from_bytes(os.urandom(2))


class Shape:
    """The frames that make up one kind of set."""

    def __init__(self, name: str, counts: range, body: dict[str, int | None]) -> None:
        """`body` names each message, with how many items a frame holds; None for a frame that comes once."""
        self.name = name
        self.counts = counts
        self.header = message(f"{name}Header")
        self.trailer = message(f"{name}Trailer")
        self.parts = [(self.header, None), *((message(m), n) for m, n in body.items()), (self.trailer, None)]
        self._places: dict[int, list[tuple[int, int]]] = {}

    def places(self, count: int) -> list[tuple[int, int]]:
        """(identifier, index) of each frame in a set of `count` items, in CRC order."""
        if count not in self._places:
            if count not in self.counts:
                raise ValueError(
                    f"a {self.name} set holds {self.counts[0]} to {self.counts[-1]}, not {count}"
                )
            if len(self._places) >= SETS_IN_FLIGHT:
                self._places.clear()
            self._places[count] = [
                (part.can_id, index)
                for part, per_frame in self.parts
                for index in range(-(-count // per_frame) if per_frame else 1)
            ]
        return self._places[count]


class Encoder(ABC, Generic[T]):
    """Turns values into sets, counting them. Keep one for as long as the sender runs."""

    def __init__(self, shape: Shape, sender: int | None = None) -> None:
        self._shape = shape
        self.sender = new_sender() if sender is None else sender
        self.counter = 0
        """The counter of the next set."""

    @abstractmethod
    def encode(self, value: T) -> list[Frame]: ...

    def _seal(self, count: int, *parts: Sequence[int] | Words) -> list[Frame]:
        """Add header, tags and CRC to the words of body and trailer."""
        places, header = self._shape.places(count), self._shape.header
        first = (
            header["Counter"].put(self.counter)
            | header["Sender"].put(self.sender)
            | header["Count"].put(count)
            | header["Version"].put(VERSION)
        )
        words = np.concatenate([np.asarray(part, WORD) for part in ([first], *parts)])
        data = (words | np.uint64(self.counter & TAG_MASK)).astype(WORD, copy=False).tobytes()[:-CRC_BYTES]
        data += zlib.crc32(data).to_bytes(CRC_BYTES, "little")
        self.counter = (self.counter + 1) % COUNTER_MODULUS
        starts = range(0, len(data), FRAME_BYTES)
        return [
            Frame(place[0], data[at : at + FRAME_BYTES]) for place, at in zip(places, starts, strict=True)
        ]


class Rejection(StrEnum):
    LENGTH = "length"
    """A frame with one of the set's identifiers, but not of eight bytes."""
    REPEAT = "repeat"
    """A frame that is held already."""
    INCOMPLETE = "incomplete"
    """A set that was given up unfinished."""
    CRC = "crc"
    VERSION = "version"
    COUNT = "count"
    """An impossible number of cells or values, or an index past the most there can be."""
    STALE = "stale"
    """A whole set whose counter has not moved on."""
    CELL_COUNT = "cell_count"
    """A whole, fresh set for a pack of another size."""


@dataclass
class _Partial:
    tag: int = 0
    frames: dict[tuple[int, int], bytes] = field(default_factory=dict)
    places: list[tuple[int, int]] | None = None
    """Known once the header has come."""


class Assembler(ABC, Generic[T]):
    """Collects frames in any order, and yields a value for each set that is whole, intact and fresh.

    It takes whatever is on the bus without raising, and holds at most four unfinished sets.
    """

    def __init__(self, shape: Shape, cells: int | None = None) -> None:
        self._shape = shape
        self._cells = cells
        self._index = {
            part.can_id: (part["Index"].shift, part["Index"].mask) if per_frame else (0, 0)
            for part, per_frame in shape.parts
        }
        self._last_index = dict(shape.places(shape.counts[-1]))
        self._header_place = (shape.header.can_id, 0)
        self._partials = [_Partial() for _ in range(SETS_IN_FLIGHT)]
        self._freshness = Freshness()
        self.can_ids = frozenset(self._index)
        self.rejected: Counter[Rejection] = Counter()
        self.origin = (0, 0)
        """The sender and counter of the last fresh set."""
        self.other_cell_count: int | None = None
        """The sender's cell count, if its last fresh set was for a pack of another size."""

    @abstractmethod
    def _decode(self, words: Words, count: int) -> T: ...

    def feed(self, frame: Frame) -> T | None:
        """Take one frame, and return the value that it completes, if any."""
        can_id, data, extended = frame
        if can_id not in self._index or extended:
            return None
        if len(data) != FRAME_BYTES:
            self.rejected[Rejection.LENGTH] += 1
            return None
        partial = self._hold(can_id, data)
        if partial is None or partial.places is None or len(partial.frames) < len(partial.places):
            return None
        return self._finish(partial, partial.places)

    def latest(self, frames: Iterable[Frame]) -> T | None:
        """Take many frames, and return the last value that they complete, if any."""
        newest = None
        for frame in frames:
            if (value := self.feed(frame)) is not None:
                newest = value
        return newest

    def snapshot(self) -> list[Any]:
        """All that decides what the next frames yield, in types that msgpack keeps."""
        held = [[can_id, data] for partial in self._partials for (can_id, _), data in partial.frames.items()]
        return [held, self._freshness.snapshot(), self.other_cell_count]

    def restore(self, snapshot: list[Any]) -> None:
        held, freshness, self.other_cell_count = snapshot
        self._freshness.restore(freshness)
        self._partials = [_Partial() for _ in range(SETS_IN_FLIGHT)]
        for can_id, data in held:
            self._hold(can_id, data)

    def _hold(self, can_id: int, data: bytes) -> _Partial | None:
        """Put a frame with the rest of its set, and return that set unless it had the frame already."""
        word = int.from_bytes(data, "little")
        shift, mask = self._index[can_id]
        index, tag = word >> shift & mask, word & TAG_MASK
        if index > self._last_index[can_id]:
            self.rejected[Rejection.COUNT] += 1
            return None
        partial = self._partials[tag % SETS_IN_FLIGHT]
        if partial.tag != tag:
            if partial.frames:
                self.rejected[Rejection.INCOMPLETE] += 1
            partial = self._partials[tag % SETS_IN_FLIGHT] = _Partial(tag)
        place = (can_id, index)
        if partial.frames.get(place) == data:
            self.rejected[Rejection.REPEAT] += 1
            return None
        partial.frames[place] = bytes(data)
        if place == self._header_place:
            partial.places = self._read_header(word)
        return partial

    def _read_header(self, word: int) -> list[tuple[int, int]] | None:
        count = self._shape.header["Count"].get(word)
        if self._shape.header["Version"].get(word) != VERSION:
            self.rejected[Rejection.VERSION] += 1
        elif count not in self._shape.counts:
            self.rejected[Rejection.COUNT] += 1
        else:
            return self._shape.places(count)
        return None

    def _finish(self, partial: _Partial, places: list[tuple[int, int]]) -> T | None:
        try:
            data = b"".join([partial.frames[place] for place in places])
        except KeyError:
            return None
        if zlib.crc32(data[:-CRC_BYTES]) != int.from_bytes(data[-CRC_BYTES:], "little"):
            # The frames stay: the wrong one may be a leftover whose replacement is still to come.
            self.rejected[Rejection.CRC] += 1
            return None
        self._partials[partial.tag % SETS_IN_FLIGHT] = _Partial()
        words = np.frombuffer(data, WORD)
        header, first = self._shape.header, int(words[0])
        origin = (header["Sender"].get(first), header["Counter"].get(first))
        if not self._freshness.admit(*origin):
            self.rejected[Rejection.STALE] += 1
            return None
        self.origin = origin
        count = header["Count"].get(first)
        self.other_cell_count = None if self._cells in (None, count) else count
        if self.other_cell_count is not None:
            self.rejected[Rejection.CELL_COUNT] += 1
            return None
        return self._decode(words, count)
