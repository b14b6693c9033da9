"""The command set, from the gateway to the pack node."""

from firmware_bridge.config.pack import MAX_CELLS
from firmware_bridge.protocol.bits import to_bits, to_bools
from firmware_bridge.protocol.layout import Words, message
from firmware_bridge.protocol.messages import Command, Frame
from firmware_bridge.protocol.sets import Assembler, Encoder
from firmware_bridge.protocol.shape import Shape

CELLS_PER_FRAME = 56

_BODY = {"CommandCurrent": None, "CommandPower": None, "CommandSwitches": CELLS_PER_FRAME}
_SHAPE = Shape("Command", range(2, MAX_CELLS + 1), _BODY)
_CURRENT, _POWER = message("CommandCurrent")["Current"], message("CommandPower")["Power"]
_INDEX, _ENGAGED = (message("CommandSwitches")[name] for name in ("Index", "Engaged"))
_CONNECT, _RESET = _SHAPE.trailer["Connect"], _SHAPE.trailer["Reset"]


class CommandEncoder(Encoder[Command]):
    """The sender's number is each command's own."""

    def __init__(self) -> None:
        super().__init__(_SHAPE, 0)

    def encode(self, value: Command) -> list[Frame]:
        self.sender = value.sender
        cells, pattern = len(value.engaged), to_bits(value.engaged)
        words = [_CURRENT.put_value(value.current_a), _POWER.put_value(value.power_w)]
        for index, first in enumerate(range(0, cells, CELLS_PER_FRAME)):
            words.append(_INDEX.put(index) | _ENGAGED.put(pattern >> first & _ENGAGED.mask))
        words.append(_CONNECT.put(bool(value.connect)) | _RESET.put(bool(value.reset)))
        return self._seal(cells, words)


class CommandAssembler(Assembler[Command]):
    def __init__(self, cells: int | None = None) -> None:
        super().__init__(_SHAPE, cells)

    def _decode(self, words: Words, count: int) -> Command:
        _, current, power, *blocks, trailer = words
        pattern = sum(_ENGAGED.get(block) << index * CELLS_PER_FRAME for index, block in enumerate(blocks))
        return Command(
            connect=bool(_CONNECT.get(trailer)),
            engaged=to_bools(pattern, count),
            current_a=_CURRENT.get_value(current),
            power_w=_POWER.get_value(power),
            reset=bool(_RESET.get(trailer)),
            sender=self.origin[0],
        )
