"""Something that a pack's owner should know about one cell, or about the whole pack."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    cell: int | None
    """The cell's index, from 0. None for the whole pack."""
    kind: str
    text: str
    """What was found and what to do about it, in whole sentences. Here cells count from 1."""
    outside_limit: bool = False
    """The cell is outside a limit now, so the pack is not healthy. Any other finding is a warning."""

    def to_dict(self) -> dict[str, int | str | None]:
        """As summaries and telemetry give it, with cells counted from 1."""
        return vars(self) | {"cell": None if self.cell is None else self.cell + 1}
