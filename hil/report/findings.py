"""What the estimator found during the part of a run that a page shows."""

from firmware_bridge.estimator.flaws import Flaw, finding
from hil.report.steps import Block

MOST_SPELT_OUT = 12


class Findings:
    def __init__(self) -> None:
        self._seen: dict[tuple[int | None, str], tuple[float, Flaw]] = {}
        """For each cell and kind: when it was first found, and its last figure."""
        self._standing: tuple[Flaw, ...] = ()

    def add(self, block: Block) -> None:
        for time_s, flaws in zip(block["time_s"].tolist(), block.flaws, strict=True):
            if flaws != self._standing:
                self._standing = flaws
                for flaw in flaws:
                    key = flaw.cell, flaw.kind
                    self._seen[key] = self._seen.get(key, (time_s,))[0], flaw

    def sentences(self) -> list[str]:
        """Worded as in `simulate`'s summary. Those that stand at the end come first."""
        seen = sorted(self._seen.values(), key=lambda each: each[1] not in self._standing)
        lines = [
            f"From {first_s:,.0f} s{'' if flaw in self._standing else ', for a time'}: {finding(flaw).text}"
            for first_s, flaw in seen[:MOST_SPELT_OUT]
        ]
        more = len(seen) - len(lines)
        return lines + [f"And {more} more finding{'s' * (more > 1)}."] * bool(more)
