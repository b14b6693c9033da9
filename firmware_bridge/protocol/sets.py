# cython: language_level=3
# unit: protocol
"""Values into sets of frames, and back."""

import os
import struct
import zlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

from firmware_bridge.compiled.native import Int
from firmware_bridge.protocol.collector import Collector, Rejection
from firmware_bridge.protocol.freshness import COUNTER_MODULUS, Freshness
from firmware_bridge.protocol.layout import FRAME_BYTES, Words
from firmware_bridge.protocol.messages import Frame
from firmware_bridge.protocol.shape import CRC_BYTES, VERSION, Shape

T = TypeVar("T")
Arrival = tuple[float, Frame]


def new_sender() -> int:
    """A number for a sender that has just started."""
    return int.from_bytes(os.urandom(2))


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
        shape, tag = self._shape, self.counter & self._shape.tag_mask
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
        self._collector = Collector(shape, self.rejected)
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
        collector: Collector = self._collector
        if not collector.offer(frame):
            self._pass_over(frame)
        return None if collector.whole is None else self._admit(collector.whole)

    def sift(self, arrivals: Iterable[Arrival]) -> tuple[tuple[float, T] | None, list[Arrival]]:
        """Take many frames. Return the last value that they complete, with its time, and the frames that
        have none of `can_ids`."""
        collector: Collector = self._collector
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
        self._collector = Collector(self._shape, self.rejected)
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
