"""The two request sets, from the vehicle to the gateway: one in watts and one in amperes."""

from collections.abc import Sequence

from firmware_bridge.protocol.layout import Words, message
from firmware_bridge.protocol.messages import CurrentRequest, Frame, PowerRequest
from firmware_bridge.protocol.sets import Assembler, Encoder, Shape

MAX_REQUEST_VALUES = 120


class _Preview(Shape):
    """A set with one frame for each period."""

    def __init__(self, name: str, body: str, quantity: str) -> None:
        super().__init__(name, range(1, MAX_REQUEST_VALUES + 1), {body: 1})
        self._index, self._quantity = message(body)["Index"], message(body)[quantity]

    def words(self, values: Sequence[float]) -> list[int]:
        return [self._index.put(step) | self._quantity.put_value(value) for step, value in enumerate(values)]

    def values(self, words: Words) -> tuple[float, ...]:
        return tuple(map(self._quantity.get_value, words[1:-1].tolist()))


_POWER = ("Request", "RequestPower", "Power")
_CURRENT = ("CurrentRequest", "CurrentRequestValue", "Current")


class RequestEncoder(Encoder[PowerRequest]):
    def __init__(self, sender: int | None = None) -> None:
        self._preview = _Preview(*_POWER)
        super().__init__(self._preview, sender)

    def encode(self, value: PowerRequest) -> list[Frame]:
        return self._seal(len(value.power_w), [*self._preview.words(value.power_w), 0])


class RequestAssembler(Assembler[PowerRequest]):
    def __init__(self) -> None:
        self._preview = _Preview(*_POWER)
        super().__init__(self._preview)

    def _decode(self, words: Words, count: int) -> PowerRequest:
        return PowerRequest(self._preview.values(words))


class CurrentRequestEncoder(Encoder[CurrentRequest]):
    def __init__(self, sender: int | None = None) -> None:
        self._preview = _Preview(*_CURRENT)
        super().__init__(self._preview, sender)

    def encode(self, value: CurrentRequest) -> list[Frame]:
        return self._seal(len(value.current_a), [*self._preview.words(value.current_a), 0])


class CurrentRequestAssembler(Assembler[CurrentRequest]):
    def __init__(self) -> None:
        self._preview = _Preview(*_CURRENT)
        super().__init__(self._preview)

    def _decode(self, words: Words, count: int) -> CurrentRequest:
        return CurrentRequest(self._preview.values(words))
