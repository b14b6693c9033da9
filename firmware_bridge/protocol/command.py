"""The command set, from the gateway to the pack node."""

from firmware_bridge.config.pack import MAX_CELLS
from firmware_bridge.protocol.bits import to_bits, to_bools
from firmware_bridge.protocol.layout import Words, message
from firmware_bridge.protocol.messages import Command, Frame
from firmware_bridge.protocol.sets import Assembler, Encoder, Shape

CELLS_PER_FRAME = 56


def _shape() -> Shape:
    body = {"CommandCurrent": None, "CommandPower": None, "CommandSwitches": CELLS_PER_FRAME}
    return Shape("Command", range(2, MAX_CELLS + 1), body)


class CommandEncoder(Encoder[Command]):
    """The sender's number is each command's own."""

    def __init__(self) -> None:
        super().__init__(_shape(), 0)

    def encode(self, value: Command) -> list[Frame]:
        self.sender = value.sender
        switches, trailer = message("CommandSwitches"), self._shape.trailer
        cells, pattern = len(value.engaged), to_bits(value.engaged)
        words = [
            message("CommandCurrent")["Current"].put_value(value.current_a),
            message("CommandPower")["Power"].put_value(value.power_w),
            *(
                switches["Index"].put(index) | switches["Engaged"].put(pattern >> first)
                for index, first in enumerate(range(0, cells, CELLS_PER_FRAME))
            ),
            trailer["Connect"].put(bool(value.connect)) | trailer["Reset"].put(bool(value.reset)),
        ]
        return self._seal(cells, words)


class CommandAssembler(Assembler[Command]):
    def __init__(self, cells: int | None = None) -> None:
        super().__init__(_shape(), cells)

    def _decode(self, words: Words, count: int) -> Command:
        header, current, power, *blocks, trailer = words.tolist()
        engaged = message("CommandSwitches")["Engaged"]
        pattern = sum(engaged.get(block) << index * CELLS_PER_FRAME for index, block in enumerate(blocks))
        return Command(
            connect=bool(self._shape.trailer["Connect"].get(trailer)),
            engaged=to_bools(pattern, count),
            current_a=message("CommandCurrent")["Current"].get_value(current),
            power_w=message("CommandPower")["Power"].get_value(power),
            reset=bool(self._shape.trailer["Reset"].get(trailer)),
            sender=self._shape.header["Sender"].get(header),
        )
