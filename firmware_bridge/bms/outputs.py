"""One signal of a converter's frame: where its value comes from, and how it is rounded to fit."""

import difflib
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import fields
from typing import NamedTuple, Protocol

from cantools.database.can import Signal

from firmware_bridge.bms import j1939
from firmware_bridge.bms.units import conversion
from firmware_bridge.config.converter import Converter, Outgoing
from firmware_bridge.config.pack import Limits
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted
from firmware_bridge.protocol.messages import LoadLimits
from firmware_bridge.summary import NO_ALARM, Alarm, PackSummary

KEY = "bridge.converter"
FLAGS = {str(alarm.name).lower(): alarm for alarm in Alarm} | {"any": ~NO_ALARM}
VALUES = tuple(field.name for field in fields(PackSummary))
_KINDS = {"v": "V", "a": "A", "c": "degC", "w": "W", "ah": "Ah", "kwh": "kWh"}
_KINDS |= dict.fromkeys(("soc", "soh", "spread"), "%")
"""The kind of unit, by the last word of a value's name."""


class Orders(NamedTuple):
    current_a: float
    """Positive for discharge."""
    enabled: bool
    limits: LoadLimits
    summary: PackSummary = PackSummary()


Span = tuple[float, float]
Allowed = Callable[[Orders], tuple[float, Span]]
"""Gives a value, and the span that rounding it must not leave."""


class Output(Protocol):
    def value(self, orders: Orders) -> float | None:
        """In the signal's unit. None if it is not known, and the signal cannot say so."""


class Target(NamedTuple):
    """A signal, with what is needed to convert to it."""

    signal: Signal
    place: str
    is_j1939: bool

    @property
    def span(self) -> Span:
        """The values that it can carry."""
        signal = self.signal
        low, high = -math.inf, math.inf
        if not signal.is_float:
            first = -(2 ** (signal.length - 1)) if signal.is_signed else 0
            end = j1939.first_invalid(signal.length) if self.reserves else first + 2**signal.length
            low, high = sorted(map(self.scaled, (first, end - 1)))
        if signal.minimum is not None and signal.maximum is not None and signal.minimum < signal.maximum:
            return max(low, signal.minimum), min(high, signal.maximum)
        return low, high

    @property
    def reserves(self) -> bool:
        """Whether its highest raw values are J1939's marks."""
        return self.is_j1939 and not (self.signal.is_signed or self.signal.is_float or self.signal.length < 2)

    def scaled(self, raw: float) -> float:
        return raw * self.signal.scale + self.signal.offset

    def conversion(self, unit: str | None, kind: str | None, key: str) -> tuple[float, float]:
        """DBCs often leave out the unit of a voltage, and a limit has no key for it."""
        unit = unit or self.signal.unit or ("V" if kind == "V" else None)
        return (1.0, 0.0) if kind is None else conversion(unit, kind, self.place, key)

    def rounded(self, value: float, span: Span) -> float:
        """To the nearest step within `span`. If there is none, to zero if that is within it."""
        (lowest, highest), signal = span, self.signal
        value = min(max(value, lowest), highest)
        if signal.is_float:
            return value
        step = abs(signal.scale)
        value = signal.offset + step * round((value - signal.offset) / step)
        if highest - lowest >= step:
            value += step * ((value < lowest - 1e-6 * step) - (value > highest + 1e-6 * step))
        elif lowest <= 0 <= highest:
            value = signal.offset + step * round(-signal.offset / step)
        return value


class Order(NamedTuple):
    """A set-point, a limit or a flag that goes with them."""

    signal: str | None
    kind: str | None
    sign: int
    allowed: Allowed
    saturates: bool = False
    """A signal that cannot reach the value is sent as far as it goes. Otherwise it is refused."""
    unit: str | None = None


class OrderOutput:
    def __init__(self, target: Target, order: Order, unit: str | None) -> None:
        self._target, self._allowed = target, order.allowed
        self._per_unit = order.sign / target.conversion(unit, order.kind, KEY)[0]
        self._carried = target.span if order.saturates else (-math.inf, math.inf)

    def value(self, orders: Orders) -> float:
        wanted, span = self._allowed(orders)
        low, high = self._carried
        lowest, highest = sorted(min(max(end * self._per_unit, low), high) for end in span)
        return self._target.rounded(wanted * self._per_unit, (lowest, highest))

    @property
    def span(self) -> Span:
        """What it can send, in amperes or volts."""
        low, high = sorted(end / self._per_unit for end in self._carried)
        return low, high


class ValueOutput:
    """One of the summary's values. It stops at the end of the signal's range, and short of `unknown`."""

    def __init__(self, target: Target, name: str, settings: Outgoing) -> None:
        key, kind = f"{KEY}.summary.{name}", _KINDS.get(name.rpartition("_")[2])
        self._target, self._name = target, name
        self._factor, self._offset = target.conversion(settings.unit, kind, key)
        if settings.positive == "charge":
            if name not in ("current_a", "power_w"):
                raise InputError(f"{key}.positive: only current_a and power_w have a direction")
            self._factor = -self._factor
        if name.endswith("_cell"):
            self._offset = -1.0
        signal, (low, high), raw = target.signal, target.span, settings.unknown
        if raw is None and target.reserves:
            raw = 2**signal.length - 1
        self._unknown = None
        if raw is not None:
            if not -(2 ** (signal.length - 1)) * signal.is_signed <= raw < 2**signal.length:
                raise InputError(f"{target.place}: {key}.unknown does not fit in {signal.length} bits")
            negative = signal.is_signed and not signal.is_float and raw >= 2 ** (signal.length - 1)
            self._unknown = unknown = target.scaled(raw - negative * 2**signal.length)
            low += abs(signal.scale) * math.isclose(unknown, low, rel_tol=1e-12)
            high -= abs(signal.scale) * math.isclose(unknown, high, rel_tol=1e-12)
        self._span = low, high
        self.example = target.rounded(0.0, self._span)

    def value(self, orders: Orders) -> float | None:
        value = getattr(orders.summary, self._name)
        if value is None:
            return self._unknown
        return self._target.rounded((value - self._offset) / self._factor, self._span)


class FlagOutput:
    """On while any of its alarms or warnings is raised."""

    def __init__(self, target: Target, settings: Outgoing, key: str) -> None:
        low, high = target.span
        if not (low <= settings.on <= high and low <= settings.off <= high):
            raise InputError(f"{target.place}: {key}: on and off must be from {low:g} to {high:g}")
        self.watched = {"alarms": NO_ALARM, "warnings": NO_ALARM}
        self._on, self._off = settings.on, settings.off

    def value(self, orders: Orders) -> float:
        summary, watched = orders.summary, self.watched
        raised = summary.alarms & watched["alarms"] or summary.warnings & watched["warnings"]
        return self._on if raised else self._off


def orders_of(config: Converter, limits: Limits) -> Iterator[tuple[str, Order]]:
    """Each key that can carry an order. A limit is the same order wherever it is mapped."""
    (charge_a, discharge_a), (floor_v, ceiling_v) = limits.current_a, limits.pack_voltage_v
    zero_a = config.limits.zero_a if config.limits else 0.0

    def up_to(limit_a: float, most_a: float) -> tuple[float, Span]:
        return math.inf, (0.0, min(max(limit_a, zero_a), most_a))

    def window(orders: Orders) -> Span:
        lowest_v, highest_v = (min(max(end_v, floor_v), ceiling_v) for end_v in orders.limits.voltage_v)
        return lowest_v, highest_v

    def flag(signal: str | None, holds: Callable[[Orders], bool]) -> Order:
        return Order(signal, None, 1, lambda o: (float(holds(o)), (0.0, 1.0)))

    sign = 1 if config.positive == "discharge" else -1
    yield "signal", Order(config.signal, "A", sign, lambda o: (o.current_a, limits.current_a))
    limited: dict[tuple[str, str], Allowed] = {
        ("charge_a", "charge_limit_a"): lambda o: up_to(-o.limits.current_a[0], -charge_a),
        ("discharge_a", "discharge_limit_a"): lambda o: up_to(o.limits.current_a[1], discharge_a),
        ("lowest_v", "low_limit_v"): lambda o: (0.0, window(o)),
        ("highest_v", "high_limit_v"): lambda o: (math.inf, window(o)),
    }
    names = config.limits
    for (key, name), allowed in limited.items():
        kind = _KINDS[key[-1]]
        if names:
            sign = -1 if key == f"{names.negative}_a" else 1
            yield f"limits.{key}", Order(getattr(names, key), kind, sign, allowed, saturates=True)
        for each in config.summary.get(name, ()):
            if not names:
                raise InputError(f"{KEY}.summary.{name}: the bridge knows the limits only with {KEY}.limits")
            yield f"summary.{name}", Order(each.signal, kind, 1, allowed, saturates=True, unit=each.unit)
    if names:
        yield "limits.may_charge", flag(names.may_charge, lambda o: o.limits.current_a[0] < 0)
        yield "limits.may_discharge", flag(names.may_discharge, lambda o: o.limits.current_a[1] > 0)
    yield "enable", flag(config.enable, lambda o: o.enabled)


def refuse_unknown(name: str, known: Collection[str], table: str) -> None:
    if name not in known:
        nearest = difflib.get_close_matches(name[:100], known, n=1)
        hint = f"did you mean {nearest[0]}?" if nearest else f"it has {', '.join(known)}"
        raise InputError(f"{KEY}.{table}: the summary has no {quoted(name)}; {hint}")
