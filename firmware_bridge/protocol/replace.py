"""The replace set, from the gateway to the node's estimator. A learned set answers it."""

from firmware_bridge.protocol.layout import Words
from firmware_bridge.protocol.messages import Frame, Replacement
from firmware_bridge.protocol.sets import Assembler, Encoder
from firmware_bridge.protocol.shape import Shape

_SHAPE = Shape("Replace", range(1), {})
_CELL, _TICKET = _SHAPE.trailer["Cell"], _SHAPE.trailer["Ticket"]
TICKETS = _TICKET.mask + 1


class ReplaceEncoder(Encoder[Replacement]):
    def __init__(self, sender: int | None = None) -> None:
        super().__init__(_SHAPE, sender)

    def encode(self, value: Replacement) -> list[Frame]:
        return self._seal(0, [_CELL.put(value.cell) | _TICKET.put(value.ticket)])


class ReplaceAssembler(Assembler[Replacement]):
    def __init__(self) -> None:
        super().__init__(_SHAPE)

    def _decode(self, words: Words, count: int) -> Replacement:
        return Replacement(_CELL.get(words[-1]), _TICKET.get(words[-1]))
