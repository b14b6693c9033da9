"""The two request sets, from the vehicle to the gateway: one in watts and one in amperes."""

from firmware_bridge.protocol.layout import Series, Words, message
from firmware_bridge.protocol.messages import CurrentRequest, Frame, PowerRequest
from firmware_bridge.protocol.sets import Assembler, Encoder
from firmware_bridge.protocol.shape import Shape

MAX_REQUEST_VALUES = 120

_COUNTS = range(1, MAX_REQUEST_VALUES + 1)
_POWER_SHAPE = Shape("Request", _COUNTS, {"RequestPower": 1})
_POWERS = Series(message("RequestPower"), "Power")
_CURRENT_SHAPE = Shape("CurrentRequest", _COUNTS, {"CurrentRequestValue": 1})
_CURRENTS = Series(message("CurrentRequestValue"), "Current")


class RequestEncoder(Encoder[PowerRequest]):
    def __init__(self, sender: int | None = None) -> None:
        super().__init__(_POWER_SHAPE, sender)

    def encode(self, value: PowerRequest) -> list[Frame]:
        return self._seal(len(value.power_w), [*_POWERS.put(value.power_w), 0])


class RequestAssembler(Assembler[PowerRequest]):
    def __init__(self) -> None:
        super().__init__(_POWER_SHAPE)

    def _decode(self, words: Words, count: int) -> PowerRequest:
        return PowerRequest(tuple(_POWERS.get(words[1:-1], count).tolist()))


class CurrentRequestEncoder(Encoder[CurrentRequest]):
    def __init__(self, sender: int | None = None) -> None:
        super().__init__(_CURRENT_SHAPE, sender)

    def encode(self, value: CurrentRequest) -> list[Frame]:
        return self._seal(len(value.current_a), [*_CURRENTS.put(value.current_a), 0])


class CurrentRequestAssembler(Assembler[CurrentRequest]):
    def __init__(self) -> None:
        super().__init__(_CURRENT_SHAPE)

    def _decode(self, words: Words, count: int) -> CurrentRequest:
        return CurrentRequest(tuple(_CURRENTS.get(words[1:-1], count).tolist()))
