"""The current set-point, as a signal in the converter's own DBC."""

import math

from cantools.database.can import Signal

from firmware_bridge.bms.dbc import Dbc
from firmware_bridge.bms.units import conversion
from firmware_bridge.config.bms import Converter
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted
from firmware_bridge.protocol.messages import Frame

KEY = "bridge.converter"


class SetPointEncoder:
    """Whatever could stop a frame from being encoded is found here, at the start, and not under load."""

    def __init__(self, config: Converter, current_limits_a: tuple[float, float]) -> None:
        dbc = Dbc(config.dbc)
        target = dbc.find(config.signal, f"{KEY}.signal")
        named = any(isinstance(value, str) for value in config.constants.values())
        self._message = dbc.message(target.message, choices=named)
        self._place = f"{dbc.path}:{target.message}"

        def beside(name: str, key: str) -> Signal:
            found = dbc.find(name, f"{KEY}.{key}", near=target)
            if found.message != target.message:
                raise InputError(f"{self._place}: {KEY}.{key} must be in the message of {KEY}.signal")
            return self._message.get_signal_by_name(found.name)

        self._signal = beside(config.signal, "signal")
        self._enable = beside(config.enable, "enable") if config.enable else None
        self._counter = beside(config.counter, "counter") if config.counter else None
        self._constants = self._selecting_multiplexers()
        self._constants |= {beside(name, "constants").name: v for name, v in config.constants.items()}
        place = f"{self._place}: signal {quoted(target.name)}"
        amperes, _ = conversion(config.unit or self._signal.unit, "A", place, KEY)
        self._per_ampere = (1 if config.positive == "discharge" else -1) / amperes
        self._limits_a = current_limits_a
        self._count = 0
        self._check()

    @property
    def can_id(self) -> int:
        return self._message.frame_id

    def frame(self, current_a: float, enabled: bool) -> Frame:
        """Return the next frame. `current_a` is positive for discharge."""
        values = self._message.gather_signals(self._values(current_a, enabled))
        if self._counter is not None:
            highest = self._counter.maximum or 2**self._counter.length - 1
            self._count = self._count + 1 if self._count < highest else 0
        return Frame(self.can_id, self._message.encode(values), self._message.is_extended_frame)

    def _values(self, current_a: float, enabled: bool) -> dict[str, float | str]:
        values = {**self._constants, self._signal.name: self._quantised(current_a)}
        if self._enable is not None:
            values[self._enable.name] = int(enabled)
        if self._counter is not None:
            values[self._counter.name] = self._count
        return values

    def _quantised(self, current_a: float) -> float:
        """Round to the signal's step, but never past a current limit."""
        lowest, highest = sorted(limit_a * self._per_ampere for limit_a in self._limits_a)
        value = min(max(current_a * self._per_ampere, lowest), highest)
        if self._signal.is_float:
            return value
        step = abs(self._signal.scale)
        value = self._signal.offset + step * round((value - self._signal.offset) / step)
        if not lowest - 1e-6 * step <= value <= highest + 1e-6 * step:
            value -= math.copysign(step, value)
        return value

    def _selecting_multiplexers(self) -> dict[str, float | str]:
        values: dict[str, float | str] = {}
        signal = self._signal
        while (
            signal.multiplexer_signal and signal.multiplexer_ids and signal.multiplexer_signal not in values
        ):
            values[signal.multiplexer_signal] = signal.multiplexer_ids[0]
            signal = self._message.get_signal_by_name(signal.multiplexer_signal)
        return values

    def _check(self) -> None:
        for current_a in (0.0, *self._limits_a):
            try:
                self.frame(current_a, enabled=current_a != 0)
            except Exception as error:  # cantools raises EncodeError, KeyError or OverflowError
                raise InputError(
                    f"{self._place}: cannot encode {current_a:g} A: {quoted(str(error), 200)}. "
                    f"The signal must span limits.current_a, and {KEY}.constants must set all the others"
                ) from error
        self._count = 0
