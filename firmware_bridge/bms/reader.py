"""A BMS's frames in, its latest readings out. One with no valid value young enough is NaN."""

import math
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.bms import mapping
from firmware_bridge.bms.conditions import Conditions
from firmware_bridge.bms.dbc import Dbc
from firmware_bridge.bms.decoder import Decoder, Source
from firmware_bridge.bms.units import conversion
from firmware_bridge.config.bms import Bms, Current, Reading, Sweep, Voltages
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
    CHARGE_LIMIT = "charge_limit"
    DISCHARGE_LIMIT = "discharge_limit"


_UNITS = {
    Quantity.TEMPERATURE: "degC",
    Quantity.CURRENT: "A",
    Quantity.CHARGE_LIMIT: "A",
    Quantity.DISCHARGE_LIMIT: "A",
    Quantity.SOC: "%",
    Quantity.SOH: "%",
}


class Sample(NamedTuple):
    quantity: Quantity
    position: int
    value: float
    held_s: float = 0.0
    """How long the BMS kept it for its turn in the sweep."""


class _Slot:
    """One reading. The last good value stands until it is too old, so one bad frame stops nothing."""

    def __init__(self, quantity: Quantity, position: int, source: Source, valid_when: int | None) -> None:
        self.quantity, self.position, self.source = quantity, position, source
        self.factor, self.offset, self.held_s, self.max_age_s = 1.0, 0.0, 0.0, math.inf
        self.hot = math.inf
        """Above this, a value counts whatever its flag says: a BMS may well take a runaway for an outlier."""
        self.value, self.good_s = math.nan, -math.inf
        self.valid_when = valid_when
        self.flag, self.flag_s = math.nan, -math.inf
        self.heard, self.heard_s = math.nan, -math.inf

    def take(self, value: float, now_s: float) -> bool:
        self.heard, self.heard_s = value * self.factor + self.offset, now_s
        valid = self.valid_when is None or (
            self.flag == self.valid_when and now_s - self.flag_s <= self.max_age_s
        )
        if math.isnan(value) or not (valid or self.heard > self.hot):
            return False
        self.value, self.good_s = self.heard, now_s
        return True

    def read(self, now_s: float) -> float:
        return self.value if now_s <= self.good_s + self.max_age_s else math.nan


class BmsReader:
    """Values are in V, A (positive for discharge), °C and fractions. Times are on any monotonic clock."""

    def __init__(self, config: Bms, cells: int, hot_c: float = math.inf) -> None:
        """A temperature above `hot_c` is believed even if it is flagged invalid."""
        dbc = Dbc(config.dbc, config.j1939)
        self.delay_s = config.delay_s
        self.alarms = Conditions(dbc, config.alarm, "bridge.bms.alarm", config.source_address)
        self.doubts: list[str] = []
        """What in the mapping loads, but is probably wrong."""
        self._sensor_of_cell = np.array(mapping.sensor_of_cell(config.temperature, cells))
        self._slots: dict[Quantity, list[_Slot]] = {}
        readings: dict[Quantity, Reading] = {q: getattr(config, q) for q in Quantity if getattr(config, q)}
        flagged: list[tuple[_Slot, Source]] = []
        for quantity, reading in readings.items():
            values, flags = _find(dbc, quantity, reading, config, cells)
            slots = [_Slot(quantity, n, source, reading.valid_when) for n, source in enumerate(values)]
            self._slots[quantity] = slots
            flagged += zip(slots, flags, strict=False)
        self._all = [slot for slots in self._slots.values() for slot in slots]
        self._flagged = [slot for slot, _ in flagged]
        self._decoder = Decoder(dbc, [flag for _, flag in flagged] + [slot.source for slot in self._all])
        for quantity, reading in readings.items():
            self._calibrate(quantity, reading)
        for slot in self._slots[Quantity.TEMPERATURE]:
            slot.hot = hot_c
        self.can_ids = self._decoder.can_ids | self.alarms.can_ids

    def __contains__(self, quantity: Quantity) -> bool:
        return quantity in self._slots

    def feed(self, frame: Frame, now_s: float) -> list[Sample]:
        """Take in any frame, and return the valid readings that it brought."""
        if frame.can_id in self.alarms.can_ids:
            self.alarms.feed(frame, now_s)
        flags, samples = len(self._flagged), []
        for number, value in sorted(self._decoder.read(frame)):  # which puts the flags first
            if number < flags:
                slot = self._flagged[number]
                slot.flag, slot.flag_s = value, now_s
            elif (slot := self._all[number - flags]).take(value, now_s):
                samples.append(Sample(slot.quantity, slot.position, slot.value, slot.held_s))
        return samples

    @property
    def current_max_age_s(self) -> float:
        return self._slots[Quantity.CURRENT][0].max_age_s

    @property
    def longest_held_s(self) -> float:
        return max(slot.held_s for slot in self._all)

    def expires_s(self, now_s: float) -> float:
        """The last moment at which every reading that is good now still is."""
        ends_s = [end_s for slot in self._all if (end_s := slot.good_s + slot.max_age_s) >= now_s]
        return min(ends_s, default=math.inf)

    def taken_s(self, quantity: Quantity) -> float:
        """The earliest that the BMS can have taken its latest value of a quantity that has only one."""
        return self._slots[quantity][0].good_s - self.delay_s

    def values(self, quantity: Quantity, now_s: float) -> Floats:
        return np.array([slot.read(now_s) for slot in self._slots[quantity]])

    def per_cell(self, quantity: Quantity, now_s: float) -> Floats:
        values = self.values(quantity, now_s)
        return values[self._sensor_of_cell] if quantity is Quantity.TEMPERATURE else values

    def value(self, quantity: Quantity, now_s: float) -> float:
        return self._slots[quantity][0].read(now_s)

    def missing(self, now_s: float) -> list[str]:
        """Say, for each quantity with a NaN, what is wrong with the first such reading."""
        problems = []
        for quantity, slots in self._slots.items():
            if slot := next((slot for slot in slots if math.isnan(slot.read(now_s))), None):
                number = f" {slot.position + 1}" if len(slots) > 1 else ""
                problems.append(f"{quantity}{number}: {self._cause(slot, now_s)}")
        return problems

    def _cause(self, slot: _Slot, now_s: float) -> str:
        if math.isinf(slot.heard_s):
            return self._decoder.never_received(slot.source)
        if now_s > slot.heard_s + slot.max_age_s:
            return f"older than {slot.max_age_s:g} s"
        return self._decoder.no_value(slot.source) if math.isnan(slot.heard) else "not flagged valid"

    def _calibrate(self, quantity: Quantity, reading: Reading) -> None:
        key, slots = f"bridge.bms.{quantity}", self._slots[quantity]
        frames: dict[object, int] = {}
        for slot in slots:
            source, signal = slot.source, self._decoder.signal(slot.source)
            place = f"{source.signal.message}: signal {quoted(signal.name)}"
            unit = reading.unit or signal.unit
            slot.factor, slot.offset = conversion(unit, _UNITS.get(quantity, "V"), place, key)
            never_negative = not signal.is_signed and min(signal.scale, signal.offset, slot.offset) >= 0
            two_sided = quantity in (Quantity.CURRENT, Quantity.TEMPERATURE) and not signal.is_float
            if two_sided and never_negative and reading.signed is None and slot is slots[0]:
                self.doubts.append(
                    f"{place} is declared unsigned, so a value below zero would read as a huge one; "
                    f"set {key}.signed to true if it is two's complement, or else to false"
                )
            if isinstance(reading, Current):
                slot.factor *= -1 if reading.positive == "charge" else 1
                slot.offset -= reading.offset_a
            frame = (source.signal.message, source.page, *(signal.multiplexer_ids or ())[:1])
            turn = frames.setdefault(frame, len(frames))
            if isinstance(reading, Voltages) and reading.snapshot:
                slot.held_s = turn * (reading.frame_period_s or 0.0)
        for slot in slots:
            slot.max_age_s = mapping.max_age_s(reading, len(frames))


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
    address = mapping.source_address(reading, config.source_address)
    return (
        [source._replace(signed=reading.signed, source_address=address, measured=True) for source in values],
        [source._replace(source_address=address) for source in flags],
    )
