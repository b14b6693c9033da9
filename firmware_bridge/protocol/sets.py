# cython: language_level=3
"""Sets of frames: a header with the counter, a body, and a trailer that ends in the CRC of all before it."""

import os
import struct
import sys
import zlib
from abc import ABC, abstractmethod
from array import array
from collections import Counter
from collections.abc import Iterable
from enum import StrEnum
from typing import Any, Generic, TypeVar

import cython
import numpy as np

from firmware_bridge.compiled.native import Bool, Flags, Int, Unsigneds
from firmware_bridge.protocol.freshness import COUNTER_MODULUS, Freshness
from firmware_bridge.protocol.layout import FRAME_BYTES, Message, Words, message
from firmware_bridge.protocol.messages import Frame

VERSION = 1
CRC_BYTES = 4
TAG_MASK = 0xF
"""Every frame of a set begins with the low bits of the counter."""
SETS_IN_FLIGHT = 4

T = TypeVar("T")
Arrival = tuple[float, Frame]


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
        self._ids: dict[int, list[int]] = {}

    def can_ids(self, count: int) -> list[int]:
        """The identifier of each frame in a set of `count` items, in CRC order."""
        if (can_ids := self._ids.get(count)) is None:
            if count not in self.counts:
                raise ValueError(
                    f"a {self.name} set holds {self.counts[0]} to {self.counts[-1]}, not {count}"
                )
            if len(self._ids) >= SETS_IN_FLIGHT:
                self._ids.clear()
            can_ids = self._ids[count] = [
                part.can_id
                for part, per_frame in self.parts
                for _ in range(-(-count // per_frame) if per_frame else 1)
            ]
        return can_ids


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
        can_ids = shape.can_ids(count)
        header = shape.counter.put(self.counter) | shape.sender.put(self.sender)
        header |= shape.count.put(count) | shape.version.put(VERSION)
        data: bytes = struct.pack(f"<{len(can_ids)}Q", header, *[word | tag for word in words])[:-CRC_BYTES]
        data += zlib.crc32(data).to_bytes(CRC_BYTES, "little")
        self.counter = (self.counter + 1) % COUNTER_MODULUS
        at: Int = 0
        frames = []
        for can_id in can_ids:
            # Frame's own constructor would take as long as all the rest.
            frames.append(tuple.__new__(Frame, (can_id, data[at : at + FRAME_BYTES], False)))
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


@cython.final
@cython.cclass
class _Partial:
    """The frames of one set so far, each in the slot that it would have in the largest set."""

    tag: Int
    words: Unsigneds
    held: Flags
    size: Int
    count: Int
    """The header's number of items; -1 until a good one has come."""
    needed: Int

    def __init__(self, slots: int) -> None:
        self.words, self.held = array("Q", [0]) * slots, np.zeros(slots, bool)
        self.begin(0)

    @cython.cfunc
    def begin(self, tag: Int) -> None:
        self.tag, self.size, self.count = tag, 0, -1
        self.held[:] = False


@cython.final
@cython.cclass
class _Part:
    """How the frames with one identifier are numbered."""

    can_id: Int
    first_slot: Int
    slots: Int
    per_frame: Int
    shift: Int
    mask: Int

    def __init__(self, frame: Message, per_frame: int | None, most: int, first_slot: Int) -> None:
        self.can_id, self.first_slot, self.per_frame = frame.can_id, first_slot, per_frame or 0
        self.shift, self.mask = (frame["Index"].shift, frame["Index"].mask) if per_frame else (0, 0)
        self.slots = self.frames(most)

    @cython.cfunc
    def frames(self, count: Int) -> Int:
        return (count + self.per_frame - 1) // self.per_frame if self.per_frame else 1


@cython.final
@cython.cclass
class _Collector:
    """Holds the frames of at most four unfinished sets."""

    _shape: Shape
    _rejected: Counter[Rejection]
    _parts: list[_Part]
    _partials: list[_Partial]
    _tag_mask: Int
    whole: Any
    """The words of the set that the last frame made whole and intact, or None."""

    def __init__(self, shape: Shape, rejected: Counter[Rejection]) -> None:
        self._shape, self._rejected, self._tag_mask = shape, rejected, TAG_MASK
        self._parts = []
        slots: Int = 0
        for frame, per_frame in shape.parts:
            part: _Part = _Part(frame, per_frame, shape.counts[-1], slots)
            self._parts.append(part)
            slots += part.slots
        self._partials = [_Partial(slots) for _ in range(SETS_IN_FLIGHT)]

    def held(self) -> list[list[Any]]:
        partial: _Partial
        part: _Part
        slot: Int
        frames = []
        for partial in self._partials:
            for part in self._parts:
                for slot in range(part.first_slot, part.first_slot + part.slots):
                    if partial.held[slot]:
                        frames.append([part.can_id, struct.pack("<Q", partial.words[slot])])
        return frames

    @cython.ccall
    def offer(self, frame: Frame) -> Bool:
        """Whether the frame belongs to this kind of set."""
        self.whole = None
        # Read as a plain tuple, which takes half the time of its names.
        number, data, extended = cython.cast(tuple, frame) if isinstance(frame, tuple) else tuple(frame)
        can_id: Int = -1 if extended else number
        part: _Part
        for part in self._parts:
            if part.can_id == can_id:
                self._hold(part, data if type(data) is bytes else bytes(data))
                return True
        return False

    @cython.cfunc
    def _hold(self, part: _Part, data: bytes) -> None:
        if len(data) != 8:
            self._rejected[Rejection.LENGTH] += 1
            return
        word: cython.ulonglong = 0
        at: Int
        for at in range(8):
            byte: cython.ulonglong = data[at]
            word |= byte << 8 * at
        index: Int = word >> part.shift & part.mask
        if index >= part.slots:
            self._rejected[Rejection.COUNT] += 1
            return
        tag: Int = word & self._tag_mask
        partial: _Partial = self._partials[tag % len(self._partials)]
        if partial.tag != tag:
            if partial.size:
                self._rejected[Rejection.INCOMPLETE] += 1
            partial.begin(tag)
        slot: Int = part.first_slot + index
        if partial.held[slot] and partial.words[slot] == word:
            self._rejected[Rejection.REPEAT] += 1
            return
        partial.size += 0 if partial.held[slot] else 1
        partial.words[slot], partial.held[slot] = word, True
        if slot == 0:
            self._read_header(partial)
        if partial.count >= 0 and partial.size >= partial.needed:
            self._complete(partial)

    @cython.cfunc
    def _complete(self, partial: _Partial) -> None:
        words = array("Q", [0]) * partial.needed
        in_order: Unsigneds = words
        at: Int = 0
        part: _Part
        slot: Int
        for part in self._parts:
            for slot in range(part.first_slot, part.first_slot + part.frames(partial.count)):
                if not partial.held[slot]:
                    return
                in_order[at] = partial.words[slot]
                at += 1
        data = words.tobytes() if sys.byteorder == "little" else struct.pack(f"<{at}Q", *words)
        if zlib.crc32(data[:-CRC_BYTES]) != int.from_bytes(data[-CRC_BYTES:], "little"):
            # The frames stay: the wrong one may be a leftover whose replacement is still to come.
            self._rejected[Rejection.CRC] += 1
            return
        partial.begin(0)
        self.whole = words

    @cython.cfunc
    def _read_header(self, partial: _Partial) -> None:
        count, partial.count = self._shape.count.get(partial.words[0]), -1
        if self._shape.version.get(partial.words[0]) != VERSION:
            self._rejected[Rejection.VERSION] += 1
        elif count not in self._shape.counts:
            self._rejected[Rejection.COUNT] += 1
        else:
            partial.count, partial.needed = count, len(self._shape.can_ids(count))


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
        if not collector.offer(frame):
            self._pass_over(frame)
        return None if collector.whole is None else self._admit(collector.whole)

    def sift(self, arrivals: Iterable[Arrival]) -> tuple[tuple[float, T] | None, list[Arrival]]:
        """Take many frames. Return the last value that they complete, with its time, and the frames that
        have none of `can_ids`."""
        collector: _Collector = self._collector
        newest, others = None, []
        for arrival in arrivals:
            received_s, frame = arrival
            if collector.offer(frame):
                if collector.whole is not None and (value := self._admit(collector.whole)) is not None:
                    newest = (received_s, value)
            elif frame.can_id in self.can_ids:
                self._pass_over(frame)
            else:
                others.append(arrival)
        return newest, others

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
            self._collector.offer(Frame(can_id, data))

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
