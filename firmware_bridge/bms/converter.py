"""What the converter is told, as signals of its own DBC: a current set-point, limits, the pack's summary."""

from collections.abc import Iterator
from typing import NamedTuple

from cantools.database.can import Message, Signal

from firmware_bridge.bms.dbc import Dbc, Place, SignalRef, multiplexers
from firmware_bridge.bms.outputs import (
    FLAGS,
    KEY,
    VALUES,
    FlagOutput,
    OrderOutput,
    Output,
    Target,
    ValueOutput,
    orders_of,
    refuse_unknown,
)
from firmware_bridge.bms.outputs import Orders as Orders
from firmware_bridge.config.converter import Converter
from firmware_bridge.config.pack import Limits
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted
from firmware_bridge.protocol.messages import Frame, LoadLimits


class _Text(NamedTuple):
    number: int

    def value(self, orders: Orders) -> float:
        return self.number


class _Page:
    """One frame: a message, under one setting of its multiplexers."""

    def __init__(self, message: Message, selection: dict[str, int], length: int) -> None:
        self.message = message
        self.fixed: dict[str, float | str] = dict(selection)
        self.outputs: dict[str, Output] = {}
        self.counter: Signal | None = None
        self.count = 0
        self._length = length

    def frame(self, orders: Orders) -> Frame | None:
        """None while it would have to pass off some value for one that is not known."""
        values = dict(self.fixed)
        for name, output in self.outputs.items():
            if (value := output.value(orders)) is None:
                return None
            values[name] = value
        if self.counter is not None:
            values[self.counter.name] = self.count
            highest = self.counter.maximum or 2**self.counter.length - 1
            self.count = self.count + 1 if self.count < highest else 0
        message = self.message
        # Not strict, as "unknown" may lie outside a signal's range. `check` has seen to the rest.
        data = message.encode(message.gather_signals(values), strict=False)
        return Frame(message.frame_id, data.ljust(self._length, b"\0"), message.is_extended_frame)

    def check(self, orders: Orders) -> None:
        """Raise whatever cantools has against it. The summary's values are within range by construction."""
        values = self.fixed | ({self.counter.name: 0} if self.counter else {})
        for name, output in self.outputs.items():
            values[name] = output.example if isinstance(output, ValueOutput) else output.value(orders) or 0
        self.message.encode(self.message.gather_signals(values))


class ConverterEncoder:
    """Whatever could stop a frame from being encoded is found here, at the start, and not under load."""

    def __init__(self, config: Converter, limits: Limits) -> None:
        self._dbc = Dbc(config.dbc)
        self._named = any(isinstance(value, str) for value in config.constants.values())
        self._length = 8 if config.pad else 0
        self._pages: dict[tuple[Place, tuple[tuple[str, int], ...]], _Page] = {}
        self._keys: dict[SignalRef, str] = {}
        self.spans: dict[str, tuple[float, float]] = {}
        """For each key with an order, what its signal can carry."""
        for found, key, output in self._outputs(config, limits):
            if self._keys.setdefault(found, key) != key:
                raise InputError(f"{self._target(found).place}: both {self._keys[found]} and {key} set it")
            for page in self._pages_with(found) or [self._new_page(found)]:
                page.outputs[found.name] = output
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
        return [frame for page in self._pages.values() if (frame := page.frame(orders))]

    def _outputs(self, config: Converter, limits: Limits) -> Iterator[tuple[SignalRef, str, Output]]:
        for key, order in orders_of(config, limits):
            if order.signal is not None:
                found = self._find(order.signal, key)
                unit = order.unit or (config.unit if order.kind == "A" else None)
                output = OrderOutput(self._target(found), order, unit)
                self.spans[key] = output.span
                yield found, key, output
        for name, tables in config.summary.items():
            refuse_unknown(name, VALUES, "summary")
            for table in () if (key := f"summary.{name}") in self.spans else tables:
                found = self._find(table.signal, key)
                yield found, key, ValueOutput(self._target(found), name, table)
        flags: dict[SignalRef, FlagOutput] = {}
        for group, mapped in (("alarms", config.alarms), ("warnings", config.warnings)):
            for name, tables in mapped.items():
                refuse_unknown(name, FLAGS, group)
                for table in tables:
                    found = self._find(table.signal, key := f"{group}.{name}")
                    if found not in flags:
                        flags[found] = FlagOutput(self._target(found), table, f"{KEY}.{key}")
                        yield found, key, flags[found]
                    flags[found].watched[group] |= FLAGS[name]
        for name, text in config.texts.items():
            found = self._find(name, "texts")
            yield found, "texts", _Text(_as_number(text, self._target(found)))

    def _find(self, name: str, key: str) -> SignalRef:
        return self._dbc.find(name, f"{KEY}.{key}", near={place for place, _ in self._pages})

    def _message(self, place: Place) -> Message:
        return self._dbc.message(place, choices=self._named, raw_multiplexers=True)

    def _target(self, found: SignalRef) -> Target:
        signal = self._message(found.message).get_signal_by_name(found.name)
        place = f"{found.message}: signal {quoted(found.name)}"
        return Target(signal, place, self._dbc.is_j1939(found.message))

    def _pages_with(self, found: SignalRef) -> list[_Page]:
        needed = multiplexers(self._message(found.message), self._target(found).signal)
        return [
            page
            for (place, _), page in self._pages.items()
            if place == found.message and all(page.fixed.get(name) in ids for name, ids in needed.items())
        ]

    def _new_page(self, found: SignalRef) -> _Page:
        message = self._message(found.message)
        selection = {name: ids[0] for name, ids in multiplexers(message, self._target(found).signal).items()}
        page = _Page(message, selection, self._length)
        return self._pages.setdefault((found.message, tuple(selection.items())), page)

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
                    page.check(orders)
                except Exception as error:  # cantools raises EncodeError, KeyError or OverflowError
                    raise InputError(
                        f"{place}: cannot encode {orders.current_a:g} A: {quoted(str(error), 200)}. "
                        f"The signals must span [limits], and {KEY}.constants must set all the others"
                    ) from error
            unknown = [name for name, output in page.outputs.items() if output.value(idle) is None]
            if unknown and any(isinstance(each, OrderOutput | FlagOutput) for each in page.outputs.values()):
                raise InputError(
                    f"{place}: this frame must go out even when nothing is known of the pack, "
                    f"so {KEY}.{self._keys[SignalRef(place, unknown[0])]} needs `unknown`"
                )
        for key, (low, high) in self.spans.items():
            if key.endswith("_a") and not low <= 0 < high:
                raise InputError(
                    f"{KEY}.{key}: its signal runs from {low:g} A to {high:g} A, and must reach zero; "
                    f"if it takes negative numbers, set {KEY}.limits.negative"
                )


def _as_number(text: str, target: Target) -> int:
    signal = target.signal
    size, spare_bits = divmod(signal.length, 8)
    if spare_bits or signal.is_float or (signal.scale, signal.offset) != (1, 0):
        raise InputError(f"{target.place}: {KEY}.texts needs an unscaled signal of whole bytes")
    if len(text) > size or not text.isascii():
        raise InputError(f"{target.place}: takes up to {size} ASCII characters, not {quoted(text)}")
    return int.from_bytes(text.ljust(size).encode(), "big" if signal.byte_order == "big_endian" else "little")
