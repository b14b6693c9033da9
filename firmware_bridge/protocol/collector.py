# cython: language_level=3
# unit: protocol
"""Frames, in any order and from any sender, into sets that are whole and intact."""

import struct
import sys
import zlib
from array import array
from collections import Counter
from enum import StrEnum
from typing import Any

import cython
import numpy as np

from firmware_bridge.compiled.native import Bool, Flags, Int, Unsigneds
from firmware_bridge.protocol.layout import Message
from firmware_bridge.protocol.messages import Frame
from firmware_bridge.protocol.shape import CRC_BYTES, SETS_IN_FLIGHT, VERSION, Shape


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
class Collector:
    """Holds the frames of at most four unfinished sets."""

    _shape: Shape
    _rejected: Counter[Rejection]
    _parts: list[_Part]
    _partials: list[_Partial]
    _tag_mask: Int
    whole: Any
    """The words of the set that the last frame made whole and intact, or None."""

    def __init__(self, shape: Shape, rejected: Counter[Rejection]) -> None:
        self._shape, self._rejected, self._tag_mask = shape, rejected, shape.tag_mask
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
