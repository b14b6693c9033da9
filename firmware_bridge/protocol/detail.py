"""The detail set: what a node may add to a state set, under the same sender and counter.

Losing it never loosens anything. The last uncertainties stand for as long as their sender runs, and a limit
that was given and then stops counts as zero.
"""

import math
from typing import Any

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.config.pack import MAX_CELLS
from firmware_bridge.protocol.freshness import COUNTER_MODULUS
from firmware_bridge.protocol.layout import Series, Words, message
from firmware_bridge.protocol.messages import Frame, PackState
from firmware_bridge.protocol.sets import Assembler, Encoder
from firmware_bridge.protocol.shape import Shape

SIGMAS_PER_FRAME = 5
SIGMAS_PER_SET = 60
"""The most on average: a larger pack sends its uncertainties less often, to spare the bus."""
LIMITS_LAST_SETS = 3
NO_LIMITS = (math.inf, math.inf)

_SHAPE = Shape("Detail", range(MAX_CELLS + 1), {"DetailLimits": None, "DetailSigmas": SIGMAS_PER_FRAME})
_CHARGE, _DISCHARGE = (message("DetailLimits")[name] for name in ("Charge", "Discharge"))
_SIGMA = message("DetailSigmas")["Sigma0"]
_SIGMAS = Series(message("DetailSigmas"), *(f"Sigma{k}" for k in range(SIGMAS_PER_FRAME)))


class DetailEncoder(Encoder[PackState]):
    def __init__(self) -> None:
        super().__init__(_SHAPE, 0)

    def encode(self, value: PackState) -> list[Frame]:
        """No frames if there is nothing to tell."""
        due = self.counter % -(-len(value.soc) // SIGMAS_PER_SET) == 0
        sigma = value.soc_sigma if due and value.soc_sigma is not None else ()
        if not len(sigma) and value.current_limit_a is None:
            return []
        charge_a, discharge_a = value.current_limit_a or (-math.inf, math.inf)
        limits = 0
        for signal, most_a in (_CHARGE, -charge_a), (_DISCHARGE, discharge_a):
            limits |= signal.put_at_most(math.nan if most_a == math.inf else max(0.0, most_a))
        rounded_up = np.ceil(np.multiply(sigma, _SIGMA.per_unit)) / _SIGMA.per_unit
        return self._seal(len(sigma), [limits, *_SIGMAS.put(rounded_up), 0])


class DetailAssembler(Assembler[None]):
    """Yields nothing by itself: it keeps what it hears for the state sets."""

    def __init__(self) -> None:
        super().__init__(_SHAPE)
        self._sender: int | None = None
        self._soc_sigma: Floats | None = None
        self._most_a: tuple[float, ...] = NO_LIMITS
        """For charge and for discharge, as magnitudes."""

    def beside(
        self, sender: int, counter: int, cells: int
    ) -> tuple[Floats | None, tuple[float, float] | None]:
        """`soc_sigma` and `current_limit_a` for the state set with this sender, counter and size."""
        if sender != self._sender:
            return None, None
        sigma = self._soc_sigma if self._soc_sigma is not None and len(self._soc_sigma) == cells else None
        if self._most_a == NO_LIMITS:
            return sigma, None
        fresh = (counter - self.origin[1] + LIMITS_LAST_SETS) % COUNTER_MODULUS <= 2 * LIMITS_LAST_SETS
        charge_a, discharge_a = self._most_a if fresh else map(_withdrawn, self._most_a)
        return sigma, (-charge_a, discharge_a)

    def snapshot(self) -> list[Any]:
        sigma = None if self._soc_sigma is None else self._soc_sigma.tolist()
        return [super().snapshot(), self._sender, self.origin[1], sigma, list(self._most_a)]

    def restore(self, snapshot: list[Any]) -> None:
        sets, self._sender, counter, sigma, most_a = snapshot
        super().restore(sets)
        self.origin = (self._sender or 0, counter)
        self._soc_sigma, self._most_a = None if sigma is None else np.array(sigma), tuple(most_a)

    def _decode(self, words: Words, count: int) -> None:
        if self.origin[0] != self._sender:
            self._sender, self._soc_sigma, self._most_a = self.origin[0], None, NO_LIMITS
        charge_a, discharge_a = _CHARGE.get_value(words[1]), _DISCHARGE.get_value(words[1])
        self._most_a = (
            _withdrawn(self._most_a[0]) if math.isnan(charge_a) else charge_a,
            _withdrawn(self._most_a[1]) if math.isnan(discharge_a) else discharge_a,
        )
        if count:  # one that was not measured counts as the largest
            self._soc_sigma = np.fmin(_SIGMAS.get(words[2:-1], count), _SIGMA.span[1])


def _withdrawn(most_a: float) -> float:
    """What stands in for a limit that no longer comes."""
    return most_a if most_a == math.inf else 0.0
