"""Chosen signals out of frames. cantools parses their layout; only these few are then cut from each frame."""

import itertools
import math
import struct
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from cantools.database.can import Message, Signal

from firmware_bridge.bms.dbc import Dbc, Place, SignalRef, multiplexers
from firmware_bridge.errors import InputError
from firmware_bridge.protocol.messages import Frame

_FLOATS = {16: "<e", 32: "<f", 64: "<d"}


class Source(NamedTuple):
    signal: SignalRef
    page: tuple[str, int] | None = None
    """The reading is in the frames whose signal of this name has this value."""
    signed: bool | None = None
    source_address: int | None = None


class _Field:
    def __init__(self, signal: Signal, signed: bool | None = None) -> None:
        signed = signal.is_signed if signed is None else signed
        self._big_endian = signal.byte_order == "big_endian"
        first = signal.start ^ 7 if self._big_endian else signal.start
        self._first, self._end = first, first + signal.length
        self._mask = (1 << signal.length) - 1
        self._sign = 1 << signal.length - 1 if signed else 0
        self._float = struct.Struct(_FLOATS[signal.length]) if signal.is_float else None
        self._scale, self._offset = float(signal.scale), float(signal.offset)
        self._lowest, self._highest = -math.inf, math.inf
        low, high = signal.minimum, signal.maximum
        # A range that was written for the wrong sign says nothing.
        if low is not None and high is not None and low < high and signed == signal.is_signed:
            rounding = 0.0 if signal.is_float else abs(signal.scale) / 2
            self._lowest, self._highest = low - rounding, high + rounding

    def number(self, data: bytes) -> float | None:
        """None if the frame is too short to hold it."""
        spare = 8 * len(data) - self._end
        if spare < 0:
            return None
        if self._big_endian:
            raw = int.from_bytes(data, "big") >> spare & self._mask
        else:
            raw = int.from_bytes(data, "little") >> self._first & self._mask
        if self._float:
            value: float = self._float.unpack(raw.to_bytes(self._float.size, "little"))[0]
        else:
            value = raw - 2 * (raw & self._sign)
        return value * self._scale + self._offset

    def checked(self, value: float) -> float:
        """A value beyond the DBC's range is the usual sign for "not available"."""
        return value if self._lowest <= value <= self._highest and math.isfinite(value) else math.nan


_Pages = dict[tuple[float | None, ...], list[tuple[int, _Field]]]
"""For each setting of some multiplexers and indices, the sources that a frame then carries."""


class Decoder:
    def __init__(self, dbc: Dbc, sources: Sequence[Source]) -> None:
        used: dict[Place, set[str]] = defaultdict(set)
        for source in sources:
            used[source.signal.message] |= {source.signal.name, *(source.page or ())[:1]}
        self._messages = {place: dbc.message(place, names) for place, names in used.items()}
        self._frames: dict[tuple[int, bool], dict[tuple[_Field, ...], _Pages]] = {}
        owners: dict[tuple[int, bool], Place] = {}
        selectors: dict[tuple[Place, str], _Field] = {}
        for number, source in enumerate(sources):
            place, message = source.signal.message, self._messages[source.signal.message]
            identity = self.can_id(source), message.is_extended_frame
            if owners.setdefault(identity, place) != place:
                raise InputError(f"{place}: this message and that at {owners[identity]} share an identifier")
            choices = self._choices(message, source)
            for name in choices:
                selectors.setdefault((place, name), _Field(message.get_signal_by_name(name)))
            fields = tuple(selectors[place, name] for name in choices)
            pages = self._frames.setdefault(identity, {}).setdefault(fields, {})
            for page in itertools.product(*choices.values()):
                pages.setdefault(page, []).append((number, _Field(self.signal(source), source.signed)))

    @property
    def can_ids(self) -> frozenset[int]:
        return frozenset(can_id for can_id, _ in self._frames)

    def signal(self, source: Source) -> Signal:
        return self._messages[source.signal.message].get_signal_by_name(source.signal.name)

    def can_id(self, source: Source) -> int:
        message = self._messages[source.signal.message]
        if message.is_extended_frame and source.source_address is not None:
            return message.frame_id & ~0xFF | source.source_address
        return message.frame_id

    def never_received(self, source: Source) -> str:
        can_id = self.can_id(source)
        hint = "; if it comes from another J1939 address, set source_address" if can_id > 0x7FF else ""
        return f"never received (identifier {can_id:#x}{hint})"

    def read(self, frame: Frame) -> list[tuple[int, float]]:
        """Return (position among the sources, value) for each that `frame` carries. NaN is out of range."""
        found, data = [], frame.data
        for selectors, pages in self._frames.get((frame.can_id, frame.extended), {}).items():
            for number, field in pages.get(tuple([field.number(data) for field in selectors]), ()):
                if (value := field.number(data)) is not None:
                    found.append((number, field.checked(value)))
        return found

    def _choices(self, message: Message, source: Source) -> dict[str, Sequence[int]]:
        choices = multiplexers(message, self.signal(source))
        return choices | {source.page[0]: [source.page[1]]} if source.page else choices
