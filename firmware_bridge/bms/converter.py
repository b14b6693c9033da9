"""What the converter is told, as signals of its own DBC: a current set-point, limits, or both."""

import math
from collections.abc import Callable
from typing import NamedTuple

from cantools.database.can import Message, Signal

from firmware_bridge.bms.dbc import Dbc, Place, SignalRef, multiplexers
from firmware_bridge.bms.units import conversion
from firmware_bridge.config.bms import Converter
from firmware_bridge.config.pack import Limits
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted
from firmware_bridge.protocol.messages import Frame, LoadLimits

KEY = "bridge.converter"


class Orders(NamedTuple):
    current_a: float
    """Positive for discharge."""
    enabled: bool
    limits: LoadLimits


Span = tuple[float, float]
_Allowed = Callable[[Orders], tuple[float, Span]]
"""Gives a value, and the span that rounding it must not leave."""


class _Output(NamedTuple):
    signal: Signal
    per_unit: float
    allowed: _Allowed

    def value(self, orders: Orders) -> float:
        wanted, span = self.allowed(orders)
        lowest, highest = sorted(end * self.per_unit for end in span)
        value = min(max(wanted * self.per_unit, lowest), highest)
        if self.signal.is_float:
            return value
        step = abs(self.signal.scale)
        value = self.signal.offset + step * round((value - self.signal.offset) / step)
        if highest - lowest >= step:
            value += step * ((value < lowest - 1e-6 * step) - (value > highest + 1e-6 * step))
        elif lowest <= 0 <= highest:
            value = self.signal.offset + step * round(-self.signal.offset / step)
        return value


class _Page:
    """One frame: a message, under one setting of its multiplexers."""

    def __init__(self, message: Message, selection: dict[str, int]) -> None:
        self.message = message
        self.fixed: dict[str, float | str] = dict(selection)
        self.outputs: list[_Output] = []
        self.counter: Signal | None = None
        self.count = 0

    def frame(self, orders: Orders) -> Frame:
        values = self.fixed | {output.signal.name: output.value(orders) for output in self.outputs}
        if self.counter is not None:
            values[self.counter.name] = self.count
            highest = self.counter.maximum or 2**self.counter.length - 1
            self.count = self.count + 1 if self.count < highest else 0
        message = self.message
        data = message.encode(message.gather_signals(values))
        return Frame(message.frame_id, data, message.is_extended_frame)


class ConverterEncoder:
    """Whatever could stop a frame from being encoded is found here, at the start, and not under load."""

    def __init__(self, config: Converter, limits: Limits) -> None:
        self._dbc = Dbc(config.dbc)
        self._named = any(isinstance(value, str) for value in config.constants.values())
        self._pages: dict[tuple[Place, tuple[tuple[str, int], ...]], _Page] = {}
        for key, (name, kind, sign, allowed) in _outputs(config, limits).items():
            if name is not None:
                found = self._find(name, key)
                signal = self._message(found.message).get_signal_by_name(found.name)
                unit = (config.unit if kind == "A" else None) or signal.unit
                place = f"{found.message}: signal {quoted(found.name)}"
                factor = 1.0 if kind is None else _factor(unit, kind, place)
                for page in self._pages_with(found) or [self._new_page(found.message, signal)]:
                    page.outputs.append(_Output(signal, sign / factor, allowed))
        for name, value in config.constants.items():
            for page, signal in self._beside(name, "constants"):
                page.fixed[signal.name] = value
        for page, signal in self._beside(config.counter, "counter") if config.counter else ():
            page.counter = signal
        self._check(limits)

    @property
    def can_ids(self) -> frozenset[int]:
        return frozenset(page.message.frame_id for page in self._pages.values())

    def frames(self, orders: Orders) -> list[Frame]:
        return [page.frame(orders) for page in self._pages.values()]

    def _find(self, name: str, key: str) -> SignalRef:
        return self._dbc.find(name, f"{KEY}.{key}", near={place for place, _ in self._pages})

    def _message(self, place: Place) -> Message:
        return self._dbc.message(place, choices=self._named, raw_multiplexers=True)

    def _pages_with(self, found: SignalRef) -> list[_Page]:
        message = self._message(found.message)
        needed = multiplexers(message, message.get_signal_by_name(found.name))
        return [
            page
            for (place, _), page in self._pages.items()
            if place == found.message and all(page.fixed.get(name) in ids for name, ids in needed.items())
        ]

    def _new_page(self, place: Place, signal: Signal) -> _Page:
        message = self._message(place)
        selection = {name: ids[0] for name, ids in multiplexers(message, signal).items()}
        return self._pages.setdefault((place, tuple(selection.items())), _Page(message, selection))

    def _beside(self, name: str, key: str) -> list[tuple[_Page, Signal]]:
        found = self._find(name, key)
        pages = [page for (place, _), page in self._pages.items() if place == found.message]
        if not pages:
            raise InputError(f"{found.message}: {KEY}.{key} must be in a message that is sent")
        return [(page, page.message.get_signal_by_name(found.name)) for page in pages]

    def _check(self, limits: Limits) -> None:
        idle = Orders(0.0, False, LoadLimits((0.0, 0.0), limits.pack_voltage_v))
        widest = LoadLimits(limits.current_a, limits.pack_voltage_v)
        for (place, _), page in self._pages.items():
            for orders in (idle, *(Orders(current_a, True, widest) for current_a in limits.current_a)):
                try:
                    page.frame(orders)
                except Exception as error:  # cantools raises EncodeError, KeyError or OverflowError
                    raise InputError(
                        f"{place}: cannot encode {orders.current_a:g} A: {quoted(str(error), 200)}. "
                        f"The signals must span [limits], and {KEY}.constants must set all the others"
                    ) from error
            page.count = 0


def _factor(unit: str | None, kind: str, place: str) -> float:
    """DBCs often leave a voltage's unit out, and there is no key for it."""
    return conversion(unit or ("V" if kind == "V" else None), kind, place, KEY)[0]


def _outputs(config: Converter, limits: Limits) -> dict[str, tuple[str | None, str | None, int, _Allowed]]:
    """For each key: its signal, its kind of unit, its sign, and its value."""
    (charge_a, discharge_a), (floor_v, ceiling_v) = limits.current_a, limits.pack_voltage_v

    def up_to(limit_a: float, most_a: float) -> tuple[float, Span]:
        return math.inf, (0.0, min(max(limit_a, 0.0), most_a))

    def window(orders: Orders) -> Span:
        lowest_v, highest_v = (min(max(end_v, floor_v), ceiling_v) for end_v in orders.limits.voltage_v)
        return lowest_v, highest_v

    sign = 1 if config.positive == "discharge" else -1
    outputs: dict[str, tuple[str | None, str | None, int, _Allowed]] = {
        "signal": (config.signal, "A", sign, lambda o: (o.current_a, limits.current_a))
    }
    if names := config.limits:
        charge, discharge = (-1 if names.negative == way else 1 for way in ("charge", "discharge"))
        outputs |= {
            "limits.charge_a": (
                names.charge_a,
                "A",
                charge,
                lambda o: up_to(-o.limits.current_a[0], -charge_a),
            ),
            "limits.discharge_a": (
                names.discharge_a,
                "A",
                discharge,
                lambda o: up_to(o.limits.current_a[1], discharge_a),
            ),
            "limits.lowest_v": (names.lowest_v, "V", 1, lambda o: (0.0, window(o))),
            "limits.highest_v": (names.highest_v, "V", 1, lambda o: (math.inf, window(o))),
        }
    return outputs | {"enable": (config.enable, None, 1, lambda o: (float(o.enabled), (0.0, 1.0)))}
