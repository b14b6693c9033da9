"""Chosen signals out of frames. cantools parses their layout; only these few are then cut from each frame."""

import itertools
import math
import struct
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from cantools.database.can import Signal

from firmware_bridge.bms import j1939
from firmware_bridge.bms.dbc import Dbc, Layout, Place, SignalRef, multiplexers
from firmware_bridge.errors import InputError
from firmware_bridge.protocol.messages import Frame

_FLOATS = {16: "<e", 32: "<f", 64: "<d"}


class Source(NamedTuple):
    signal: SignalRef
    page: tuple[str, int] | None = None
    """The reading is in the frames whose signal of this name has this value."""
    signed: bool | None = None
    source_address: int | None = None
    measured: bool = False
    """It is a quantity, and no flag or state, whose every value the mapping gives a meaning."""


class _Field:
    def __init__(
        self, signal: Signal, signed: bool | None = None, *, scaled: bool = True, j1939_range: bool = False
    ) -> None:
        signed = signal.is_signed if signed is None else signed
        reserves = j1939_range and not (signed or signal.is_float)
        self._first_invalid = j1939.first_invalid(signal.length) if reserves else math.inf
        self._big_endian = signal.byte_order == "big_endian"
        first = signal.start ^ 7 if self._big_endian else signal.start
        self._first, self._end = first, first + signal.length
        self._mask = (1 << signal.length) - 1
        self._sign = 1 << signal.length - 1 if signed else 0
        self._float = struct.Struct(_FLOATS[signal.length]) if signal.is_float else None
        self._scale, self._offset = (float(signal.scale), float(signal.offset)) if scaled else (1.0, 0.0)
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
        if raw >= self._first_invalid:
            return math.nan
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
        self._dbc = dbc
        self._messages = {place: dbc.layout(place, names) for place, names in used.items()}
        self._frames: dict[tuple[int, bool], dict[tuple[_Field, ...], _Pages]] = {}
        owners: dict[tuple[int, bool], Place] = {}
        selectors: dict[tuple[Place, str, bool], _Field] = {}
        for number, source in enumerate(sources):
            place, message = source.signal.message, self._messages[source.signal.message]
            identity = self.can_id(source), message.is_extended_frame
            if owners.setdefault(identity, place) != place:
                raise InputError(f"{place}: this message and that at {owners[identity]} share an identifier")
            choices = self._choices(message, source)
            # An index is a number like any other, but it is a multiplexer's raw value that selects.
            keys = [(place, name, name in (source.page or ())) for name in choices]
            for key in keys:
                selectors.setdefault(key, _Field(message.get_signal_by_name(key[1]), scaled=key[2]))
            pages = self._frames.setdefault(identity, {}).setdefault(
                tuple(map(selectors.__getitem__, keys)), {}
            )
            field = _Field(self.signal(source), source.signed, j1939_range=self._has_j1939_range(source))
            for page in itertools.product(*choices.values()):
                pages.setdefault(page, []).append((number, field))
        for (can_id, _), place in owners.items():
            for alias in j1939.at_every_priority(can_id) if dbc.is_j1939(place) else ():
                if alias not in dbc.extended_ids:  # or the DBC says that it is another message
                    self._frames.setdefault((alias, True), self._frames[can_id, True])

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
        if hint and not self._dbc.is_j1939(source.signal.message):
            hint += ", and if at another priority, bridge.bms.j1939"
        return f"never received (identifier {can_id:#x}{hint})"

    def no_value(self, source: Source) -> str:
        """Why `read` gave NaN."""
        marked = 'marked "not available" or "error", or ' if self._has_j1939_range(source) else ""
        return f"{marked}outside its range in the DBC"

    def read(self, frame: Frame) -> list[tuple[int, float]]:
        """Return (position among the sources, value) for each that `frame` carries. NaN is out of range."""
        found, data = [], frame.data
        for selectors, pages in self._frames.get((frame.can_id, frame.extended), {}).items():
            for number, field in pages.get(tuple([field.number(data) for field in selectors]), ()):
                if (value := field.number(data)) is not None:
                    found.append((number, field.checked(value)))
        return found

    def _has_j1939_range(self, source: Source) -> bool:
        return source.measured and self._dbc.is_j1939(source.signal.message)

    def _choices(self, message: Layout, source: Source) -> dict[str, Sequence[int]]:
        choices = multiplexers(message, self.signal(source))
        return choices | {source.page[0]: [source.page[1]]} if source.page else choices
