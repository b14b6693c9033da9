"""A BMS's frames in, its latest readings out. One with no valid value young enough is NaN."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple, cast

import numpy as np
from cantools.database import DecodeError
from cantools.database.can import Message, Signal

from firmware_bridge.arrays import Floats
from firmware_bridge.bms import mapping
from firmware_bridge.bms.dbc import Dbc
from firmware_bridge.bms.mapping import Source
from firmware_bridge.bms.units import conversion
from firmware_bridge.config.bms import Bms, Current, Reading, Sweep
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted
from firmware_bridge.protocol.messages import Frame


class Quantity(StrEnum):
    """Named as in [bridge.bms]."""

    VOLTAGE = "voltage"
    TEMPERATURE = "temperature"
    CURRENT = "current"
    PACK_VOLTAGE = "pack_voltage"
    LINK_VOLTAGE = "link_voltage"
    SOC = "soc"
    SOH = "soh"


_UNITS = {Quantity.TEMPERATURE: "degC", Quantity.CURRENT: "A", Quantity.SOC: "%", Quantity.SOH: "%"}


class Sample(NamedTuple):
    quantity: Quantity
    position: int
    value: float


class _Latest:
    """The last value of each of several signals, and when it came."""

    def __init__(self, count: int) -> None:
        self.value = np.full(count, np.nan)
        self.time_s = np.full(count, -np.inf)


class _Channel:
    """One quantity. The last good reading stands until it is too old, so one bad frame stops nothing."""

    def __init__(self, count: int, valid_when: int | None) -> None:
        self.values, self.flags, self.good = _Latest(count), _Latest(count), _Latest(count)
        self.valid_when = valid_when
        self.max_age_s = math.inf

    def accept(self, position: int, now_s: float) -> bool:
        value = self.values.value[position]
        flagged_valid = self.valid_when is None or (
            self.flags.value[position] == self.valid_when
            and now_s - self.flags.time_s[position] <= self.max_age_s
        )
        if math.isnan(value) or not flagged_valid:
            return False
        self.good.value[position], self.good.time_s[position] = value, now_s
        return True

    def read(self, now_s: float) -> Floats:
        return np.where(now_s - self.good.time_s <= self.max_age_s, self.good.value, np.nan)


class _Route(NamedTuple):
    """Where one signal's value goes. `quantity` is None for a flag."""

    latest: _Latest
    position: int
    quantity: Quantity | None
    selector: tuple[str, int] | None
    factor: float = 1.0
    offset: float = 0.0
    lowest: float = -math.inf
    highest: float = math.inf


@dataclass
class _Layout:
    message: Message
    routes: dict[str, list[_Route]] = field(default_factory=lambda: defaultdict(list))


class BmsReader:
    """Values are in V, A (positive for discharge), °C and fractions. Times are on any monotonic clock."""

    def __init__(self, config: Bms, cells: int) -> None:
        dbc = Dbc(config.dbc)
        self.delay_s = config.delay_s
        self._sensor_of_cell = mapping.sensor_of_cell(config.temperature, cells)
        self._channels: dict[Quantity, _Channel] = {}
        readings: dict[Quantity, Reading] = {q: getattr(config, q) for q in Quantity if getattr(config, q)}
        found = {q: _find(dbc, q, reading, config, cells) for q, reading in readings.items()}
        layouts = _parse(dbc, [source for values, flags in found.values() for source in values + flags])
        for quantity, (values, flags) in found.items():
            self._channels[quantity] = _connect(dbc, layouts, quantity, readings[quantity], values, flags)
        self._layouts = {(x.message.frame_id, x.message.is_extended_frame): x for x in layouts.values()}
        if len(self._layouts) < len(layouts):
            raise InputError(
                f"{dbc.path}: two of the messages at lines {sorted(layouts)} share an identifier"
            )

    def __contains__(self, quantity: Quantity) -> bool:
        return quantity in self._channels

    @property
    def can_ids(self) -> frozenset[int]:
        return frozenset(can_id for can_id, _ in self._layouts)

    def feed(self, frame: Frame, now_s: float) -> list[Sample]:
        """Take in any frame, and return the valid readings that it brought."""
        layout = self._layouts.get((frame.can_id, frame.extended))
        if layout is None:
            return []
        try:
            decoded = layout.message.decode_simple(frame.data, decode_choices=False, allow_truncated=True)
        except DecodeError:  # a multiplexer value for cells that this pack lacks
            return []
        arrived = []
        for name, value in cast("dict[str, float]", decoded).items():
            for route in layout.routes.get(name, ()):
                if route.selector is None or decoded.get(route.selector[0]) == route.selector[1]:
                    in_range = math.isfinite(value) and route.lowest <= value <= route.highest
                    route.latest.value[route.position] = (
                        value * route.factor + route.offset if in_range else np.nan
                    )
                    route.latest.time_s[route.position] = now_s
                    if route.quantity is not None:
                        arrived.append((route.quantity, route.position))
        return [
            Sample(quantity, position, float(self._channels[quantity].good.value[position]))
            for quantity, position in arrived
            if self._channels[quantity].accept(position, now_s)
        ]

    @property
    def current_max_age_s(self) -> float:
        return self._channels[Quantity.CURRENT].max_age_s

    def taken_s(self, quantity: Quantity) -> float:
        """The earliest that the BMS can have taken its latest readings of `quantity`."""
        return float(self._channels[quantity].good.time_s.min()) - self.delay_s

    def per_cell(self, quantity: Quantity, now_s: float) -> Floats:
        values = self._channels[quantity].read(now_s)
        return values[self._sensor_of_cell] if quantity is Quantity.TEMPERATURE else values

    def value(self, quantity: Quantity, now_s: float) -> float:
        return float(self._channels[quantity].read(now_s)[0])

    def missing(self, now_s: float) -> list[str]:
        """Say, for each quantity with a NaN, what is wrong with the first such reading."""
        problems = []
        for quantity, channel in self._channels.items():
            for position in np.flatnonzero(np.isnan(channel.read(now_s)))[:1]:
                age_s = now_s - channel.values.time_s[position]
                if math.isinf(age_s):
                    cause = "never received"
                elif age_s > channel.max_age_s:
                    cause = f"older than {channel.max_age_s:g} s"
                elif math.isnan(channel.values.value[position]):
                    cause = "outside its range in the DBC"
                else:
                    cause = "not flagged valid"
                number = f" {position + 1}" if len(channel.values.value) > 1 else ""
                problems.append(f"{quantity}{number}: {cause}")
        return problems


def _find(
    dbc: Dbc, quantity: Quantity, reading: Reading, config: Bms, cells: int
) -> tuple[list[Source], list[Source]]:
    key = f"bridge.bms.{quantity}"
    count = cells if isinstance(reading, Sweep) else 1
    if quantity is Quantity.TEMPERATURE:
        count = mapping.sensor_count(config.temperature, cells)
    distinct = quantity in (Quantity.VOLTAGE, Quantity.SOC)
    values = mapping.value_sources(dbc, reading, count, f"{key}.signal", distinct=distinct)
    flags = mapping.sources(dbc, reading, reading.valid, count, f"{key}.valid") if reading.valid else []
    return values, flags


def _parse(dbc: Dbc, sources: list[Source]) -> dict[int, _Layout]:
    used: dict[int, set[str]] = defaultdict(set)
    for source in sources:
        used[source.signal.message] |= {source.signal.name, *(source.index or ())[:1]}
    return {line: _Layout(dbc.message(line, names)) for line, names in used.items()}


def _connect(
    dbc: Dbc,
    layouts: dict[int, _Layout],
    quantity: Quantity,
    reading: Reading,
    values: list[Source],
    flags: list[Source],
) -> _Channel:
    channel = _Channel(len(values), reading.valid_when)
    sign = -1 if isinstance(reading, Current) and reading.positive == "charge" else 1
    frames = set()
    for position, source in enumerate(values):
        line, name = source.signal
        signal = layouts[line].message.get_signal_by_name(name)
        place = f"{dbc.path}:{line}: signal {quoted(name)}"
        unit = reading.unit or signal.unit
        factor, offset = conversion(unit, _UNITS.get(quantity, "V"), place, f"bridge.bms.{quantity}")
        route = _Route(
            channel.values, position, quantity, source.index, sign * factor, offset, *_range(signal)
        )
        layouts[line].routes[name].append(route)
        frames.add((line, source.index, *(signal.multiplexer_ids or ())[:1]))
    for position, source in enumerate(flags):
        route = _Route(channel.flags, position, None, source.index)
        layouts[source.signal.message].routes[source.signal.name].append(route)
    channel.max_age_s = mapping.max_age_s(reading, len(frames))
    return channel


def _range(signal: Signal) -> tuple[float, float]:
    """cantools checks no range on decoding, yet a value beyond it is the usual sign for "not available"."""
    if signal.minimum is None or signal.maximum is None or signal.minimum >= signal.maximum:
        return -math.inf, math.inf
    rounding = 0.0 if signal.is_float else abs(signal.scale) / 2
    return signal.minimum - rounding, signal.maximum + rounding
