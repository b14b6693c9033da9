"""The estimator's flaws as one short text, for traces and recordings, such as `resistance:5:0.0012`."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

from firmware_bridge.estimator.flaws import KINDS, Flaw
from firmware_bridge.protocol import PackState


def flaw_codes(pack: PackState | None) -> str:
    """Each has its kind, its cell from 1 or none for the whole pack, and its figure."""
    flaws = pack.learned.flaws if pack and pack.learned else ()
    return " ".join(f"{kind}:{'' if cell is None else cell + 1}:{figure:.6g}" for cell, kind, figure in flaws)


@lru_cache(maxsize=16)
def read_flaws(codes: str, cells: int) -> tuple[Flaw, ...]:
    """A code that is not understood, as from a newer packrank, is passed over."""

    def understood() -> Iterator[Flaw]:
        for code in codes.split():
            with suppress(ValueError):
                kind, number, figure = code.split(":")
                flaw = Flaw(int(number) - 1 if number else None, kind, float(figure))
                if kind in KINDS and 0 <= (flaw.cell or 0) < cells and math.isfinite(flaw.figure):
                    yield flaw

    return tuple(understood())
