# cython: language_level=3
"""Sets of frames: a header with the counter, a body, and a trailer that ends in the CRC of all before it."""

import os
import struct
import zlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from enum import StrEnum
from typing import Any, Generic, TypeVar

import cython

from firmware_bridge.compiled.native import Int
from firmware_bridge.protocol.freshness import COUNTER_MODULUS, Freshness
from firmware_bridge.protocol.layout import FRAME_BYTES, Message, Words, message
from firmware_bridge.protocol.messages import Frame

VERSION = 1
CRC_BYTES = 4
TAG_MASK = 0xF
"""Every frame of a set begins with the low bits of the counter."""
SETS_IN_FLIGHT = 4
INDICES = 1 << 16
"""A frame's place in a set is one number: its identifier times this, plus its index."""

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
        self.counter, self.sender, self.count, self.version = (
            self.header[signal] for signal in ("Counter", "Sender", "Count", "Version")
        )
        self._places: dict[int, list[int]] = {}

    def places(self, count: int) -> list[int]:
        """The place of each frame in a set of `count` items, in CRC order."""
        if (places := self._places.get(count)) is None:
            if count not in self.counts:
                raise ValueError(
                    f"a {self.name} set holds {self.counts[0]} to {self.counts[-1]}, not {count}"
                )
            if len(self._places) >= SETS_IN_FLIGHT:
                self._places.clear()
            places = self._places[count] = [
                part.can_id * INDICES + index
                for part, per_frame in self.parts
                for index in range(-(-count // per_frame) if per_frame else 1)
            ]
        return places


class Encoder(ABC, Generic[T]):
    """Turns values into sets, counting them. Keep one for as long as the sender runs."""

    def __init__(self, shape: Shape, sender: int | None = None) -> None:
        self._shape = shape
        self.sender = new_sender() if sender is None else sender
        self.counter = 0
        """The counter of the next set."""

    @abstractmethod
    def encode(self, value: T) -> list[Frame]: ...

    def _seal(self, count: int, words: list[int]) -> list[Frame]:
        """Add header, tags and CRC to the words of body and trailer."""
        shape, tag = self._shape, self.counter & TAG_MASK
        places = shape.places(count)
        header = shape.counter.put(self.counter) | shape.sender.put(self.sender)
        header |= shape.count.put(count) | shape.version.put(VERSION)
        data: bytes = struct.pack(f"<{len(places)}Q", header, *[word | tag for word in words])[:-CRC_BYTES]
        data += zlib.crc32(data).to_bytes(CRC_BYTES, "little")
        self.counter = (self.counter + 1) % COUNTER_MODULUS
        at: Int = 0
        frames = []
        for place in places:
            # Frame's own constructor would take as long as all the rest.
            frames.append(tuple.__new__(Frame, (place // INDICES, data[at : at + FRAME_BYTES], False)))
            at += FRAME_BYTES
        return frames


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


@cython.cclass
class _Partial:
    tag: Int
    frames: dict[int, bytes]
    places: list[int] | None
    """Known once the header has come."""

    def __init__(self, tag: Int = 0) -> None:
        self.tag, self.frames, self.places = tag, {}, None


@cython.cclass
class _Part:
    """How the frames with one identifier are numbered. The index lies within their first two bytes."""

    first_place: Int
    shift: Int
    mask: Int
    last_index: Int

    def __init__(self, frame: Message, per_frame: int | None, most: int) -> None:
        self.first_place, self.shift, self.mask, self.last_index = frame.can_id * INDICES, 0, 0, 0
        if per_frame:
            self.shift, self.mask = frame["Index"].shift, frame["Index"].mask
            self.last_index = (most - 1) // per_frame


@cython.final
@cython.cclass
class _Collector:
    """Holds the frames of at most four unfinished sets."""

    _shape: Shape
    _rejected: Counter[Rejection]
    parts = cython.declare(dict, visibility="readonly")
    _partials: list[_Partial]
    _header_place: Int
    _tag_mask: Int
    _in_flight: Int

    def __init__(self, shape: Shape, rejected: Counter[Rejection]) -> None:
        self._shape, self._rejected = shape, rejected
        self.parts = {part.can_id: _Part(part, size, shape.counts[-1]) for part, size in shape.parts}
        self._partials = [_Partial() for _ in range(SETS_IN_FLIGHT)]
        self._header_place = shape.header.can_id * INDICES
        self._tag_mask, self._in_flight = TAG_MASK, SETS_IN_FLIGHT

    def held(self) -> list[list[Any]]:
        partial: _Partial
        frames = []
        for partial in self._partials:
            frames += [[place // INDICES, data] for place, data in partial.frames.items()]
        return frames

    @cython.ccall
    def hold(self, part: _Part, data: bytes) -> _Partial | None:
        """Put a frame with the rest of its set, and return that set if it may now be whole."""
        if len(data) != FRAME_BYTES:
            self._rejected[Rejection.LENGTH] += 1
            return None
        low: Int = data[0]
        high: Int = data[1]
        index: Int = (high << 8 | low) >> part.shift & part.mask
        if index > part.last_index:
            self._rejected[Rejection.COUNT] += 1
            return None
        tag: Int = low & self._tag_mask
        partial: _Partial = self._partials[tag % self._in_flight]
        if partial.tag != tag:
            if partial.frames:
                self._rejected[Rejection.INCOMPLETE] += 1
            partial = self._partials[tag % self._in_flight] = _Partial(tag)
        place: int = part.first_place + index
        if (held := partial.frames.get(place)) is not None and held == data:
            self._rejected[Rejection.REPEAT] += 1
            return None
        partial.frames[place] = data
        if part.first_place == self._header_place:
            partial.places = self._read_header(int.from_bytes(data, "little"))
        return None if partial.places is None or len(partial.frames) < len(partial.places) else partial

    def take(self, partial: _Partial) -> Words | None:
        """The words of a set that is whole and intact, which is then forgotten."""
        try:
            data = b"".join([partial.frames[place] for place in partial.places or ()])
        except KeyError:
            return None
        if zlib.crc32(data[:-CRC_BYTES]) != int.from_bytes(data[-CRC_BYTES:], "little"):
            # The frames stay: the wrong one may be a leftover whose replacement is still to come.
            self._rejected[Rejection.CRC] += 1
            return None
        self._partials[partial.tag % self._in_flight] = _Partial()
        return struct.unpack(f"<{len(data) // FRAME_BYTES}Q", data)

    def _read_header(self, word: int) -> list[int] | None:
        count = self._shape.count.get(word)
        if self._shape.version.get(word) != VERSION:
            self._rejected[Rejection.VERSION] += 1
        elif count not in self._shape.counts:
            self._rejected[Rejection.COUNT] += 1
        else:
            return self._shape.places(count)
        return None


class Assembler(ABC, Generic[T]):
    """Collects frames in any order, and yields a value for each set that is whole, intact and fresh.

    It takes whatever is on the bus without raising.
    """

    def __init__(self, shape: Shape, cells: int | None = None) -> None:
        self._shape = shape
        self._cells = cells
        self._freshness = Freshness()
        self.can_ids = frozenset(part.can_id for part, _ in shape.parts)
        self.rejected: Counter[Rejection] = Counter()
        self._collector = _Collector(shape, self.rejected)
        self.origin = (0, 0)
        """The sender and counter of the last fresh set."""
        self.other_cell_count: int | None = None
        """The sender's cell count, if its last fresh set was for a pack of another size."""

    @abstractmethod
    def _decode(self, words: Words, count: int) -> T: ...

    def _pass_over(self, frame: Frame) -> None:
        """Called with each frame that is no part of this kind of set."""

    def feed(self, frame: Frame) -> T | None:
        """Take one frame, and return the value that it completes, if any."""
        collector: _Collector = self._collector
        part = collector.parts.get(frame[0])
        if part is None or frame[2]:
            self._pass_over(frame)
            return None
        data = frame[1]
        partial = collector.hold(part, data if type(data) is bytes else bytes(data))
        if partial is None or (words := collector.take(partial)) is None:
            return None
        return self._admit(words)

    def latest(self, frames: Iterable[Frame]) -> T | None:
        """Take many frames, and return the last value that they complete, if any."""
        newest = None
        for frame in frames:
            if (value := self.feed(frame)) is not None:
                newest = value
        return newest

    def snapshot(self) -> list[Any]:
        """All that decides what the next frames yield, in types that msgpack keeps."""
        return [self._collector.held(), self._freshness.snapshot(), self.other_cell_count]

    def restore(self, snapshot: list[Any]) -> None:
        held, freshness, self.other_cell_count = snapshot
        self._freshness.restore(freshness)
        self._collector = _Collector(self._shape, self.rejected)
        for can_id, data in held:
            self._collector.hold(self._collector.parts[can_id], data)

    def _admit(self, words: Words) -> T | None:
        shape = self._shape
        origin = (shape.sender.get(words[0]), shape.counter.get(words[0]))
        if not self._freshness.admit(*origin):
            self.rejected[Rejection.STALE] += 1
            return None
        self.origin = origin
        count = shape.count.get(words[0])
        self.other_cell_count = None if self._cells in (None, count) else count
        if self.other_cell_count is not None:
            self.rejected[Rejection.CELL_COUNT] += 1
            return None
        return self._decode(words, count)
