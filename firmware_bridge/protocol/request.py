"""The request set, from the vehicle to the gateway."""

from firmware_bridge.protocol.layout import Words, message
from firmware_bridge.protocol.messages import Frame, PowerRequest
from firmware_bridge.protocol.sets import Assembler, Encoder, Shape

MAX_REQUEST_VALUES = 120


def _shape() -> Shape:
    return Shape("Request", range(1, MAX_REQUEST_VALUES + 1), {"RequestPower": 1})


class RequestEncoder(Encoder[PowerRequest]):
    def __init__(self, sender: int | None = None) -> None:
        super().__init__(_shape(), sender)

    def encode(self, value: PowerRequest) -> list[Frame]:
        index, power = message("RequestPower")["Index"], message("RequestPower")["Power"]
        words = [index.put(step) | power.put_value(watts) for step, watts in enumerate(value.power_w)]
        return self._seal(len(words), [*words, 0])


class RequestAssembler(Assembler[PowerRequest]):
    def __init__(self) -> None:
        super().__init__(_shape())

    def _decode(self, words: Words, count: int) -> PowerRequest:
        return PowerRequest(tuple(map(message("RequestPower")["Power"].get_value, words[1:-1].tolist())))
