"""A set of frames: a header with the counter, a body, and a trailer that ends in the CRC of all before it."""

from firmware_bridge.protocol.layout import message

VERSION = 1
CRC_BYTES = 4
SETS_IN_FLIGHT = 4


class Shape:
    """The frames that make up one kind of set."""

    tag_mask = 0xF
    """Every frame of a set begins with the low bits of the counter."""

    def __init__(self, name: str, counts: range, body: dict[str, int | None]) -> None:
        """`body` names each message, with how many items a frame holds; None for a frame that comes once."""
        self.name = name
        self.counts = counts
        self.header = message(f"{name}Header")
        self.trailer = message(f"{name}Trailer")
        self.parts = [(self.header, None), *((message(m), n) for m, n in body.items()), (self.trailer, None)]
        self.counter, self.sender, self.count, self.version = (
            self.header[signal] for signal in ("Counter", "Sender", "Count", "Version")
        )
        self._ids: dict[int, list[int]] = {}

    def can_ids(self, count: int) -> list[int]:
        """The identifier of each frame in a set of `count` items, in CRC order."""
        if (can_ids := self._ids.get(count)) is None:
            if count not in self.counts:
                raise ValueError(
                    f"a {self.name} set holds {self.counts[0]} to {self.counts[-1]}, not {count}"
                )
            if len(self._ids) >= SETS_IN_FLIGHT:
                self._ids.clear()
            can_ids = self._ids[count] = [
                part.can_id
                for part, per_frame in self.parts
                for _ in range(-(-count // per_frame) if per_frame else 1)
            ]
        return can_ids
