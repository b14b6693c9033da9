"""Which cells stand out from the others, and which should be taken to an end for evidence.

A cell is held against the quartile on its side, so a pack of mixed cells needs a larger difference than a
matched one. A flaw is named once it is past its threshold by `SIGMAS` of the difference's uncertainty.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.estimator.flaws import Flaw

SIGMAS = 2.0
CLEARS_AT = 0.7
"""A flaw stands until it has fallen to this share of its threshold."""
THRESHOLDS = {
    "resistance": (math.log(1.5), 1.0),
    "voltage_offset": (0.007, 2.0),
    "self_discharge": (0.03 / 30, 0.5),
    "capacity": (-math.log(0.8), 0.2),
    "temperature": (5.0, 0.0),
    "capacity_fade": (0.05, 1.0),
}
"""How far past the quartile (a ratio's logarithm, or V, SOC a day, K or SOH), and for how long.

A wrong SOC can mimic a flaw for a while. A day counts as 1, and so does a whole charge or discharge.
"""
PLAIN_RESISTANCE = math.log(3.0)
"""A resistance that is this far past is named at once..."""
UNTESTED_RESISTANCE = 0.45
"""...but never one whose standard deviation is a larger share of it than this."""
WORN_SOH = 0.68
"""Used cells come with any capacity above this, so there a cell must stand out from all the others."""
MISFIT_V = 0.08
MISFIT = 3.0
PACK_LEAK_PER_DAY = 0.01
WARMTH_S = 1800.0
"""The time over which a cell's temperature is averaged."""
FADE_DAYS = 100.0
"""The time over which a loss of capacity is remembered."""
KNOWN_SOH = 0.007

NEAR_EMPTY, NEAR_FULL = 0.1, 0.98
UNSURE_SOC, UNSURE_SOH = 0.05, 0.03
"""A cell with a larger standard deviation of either lacks evidence."""
WAIT_DAYS = 7.0
"""Ordinary use gets this long to supply it..."""
WISH_DAYS = 3.0
"""...and then the controller gets this long."""
CELLS_PER_WISH = 8


class Evidence(NamedTuple):
    """Each `_sigma` is what sets a cell apart from the others, without the errors that they share."""

    soc: Floats
    soc_sigma: Floats
    """This one alone is the whole uncertainty."""
    r0_ohm: Floats
    """As described."""
    resistance: Floats
    resistance_sigma: Floats
    bias_v: Floats
    bias_sigma_v: Floats
    leak_per_day: Floats
    leak_sigma: Floats
    soh: Floats
    soh_sigma: Floats
    temperature_c: Floats
    misfit_v: float
    """How far the description is from the cells."""
    misfit: float
    """The mean square of the filter's surprises, as a share of what it expected."""
    pack_leak_per_day: float
    pack_leak_sigma: float
    capacity_ah: float


class Diagnosis:
    def __init__(self, cells: int) -> None:
        self.flaws: tuple[Flaw, ...] = ()
        self.table = np.zeros((5 + len(THRESHOLDS), cells))
        """All that outlasts a restart."""
        self.wanted_end: Floats = self.table[0]
        self.earlier_soh, self._warmth_k, self._waited_days, self._last_end = self.table[1:5]
        self._lasted = self.table[5:]
        """For how long each cell has been past each threshold."""
        self._thresholds, self._least_lasted = np.array([*THRESHOLDS.values()]).T[:, :, None]
        self._soc, self._peak_v = np.full(cells, np.nan), np.zeros(cells)
        self.usual_resistance = np.full(cells, np.nan)
        """For each cell that has been named for its resistance, the factor that is usual in the pack."""

    def review(self, dt_s: float, seen: Evidence) -> None:
        """`dt_s` has passed since the last review."""
        self._remember(dt_s, seen)
        self._wish(dt_s / 86400, seen)
        lost_soh = np.where(self.earlier_soh > 0, self.earlier_soh - seen.soh, 0.0)
        # One row for each of THRESHOLDS, in which more is worse. Only an offset may be too low as well.
        values = np.array(
            [
                np.log(seen.resistance),
                seen.bias_v,
                seen.leak_per_day,
                -np.log(seen.soh),
                self._warmth_k,
                lost_soh,
            ]
        )
        sigmas = np.array(
            [
                seen.resistance_sigma / seen.resistance,
                seen.bias_sigma_v / 2,
                seen.leak_sigma,
                seen.soh_sigma / seen.soh,
                0 * lost_soh,
                seen.soh_sigma,
            ]
        )
        ordered, last = np.sort(values), len(lost_soh) - 1
        low, middle, high = (ordered[:, [place]] for place in (last - _upper(last), last // 2, _upper(last)))
        excess = values - high
        excess[1] = np.maximum(excess[1], low[1] - values[1])
        excess[3] = np.where(seen.soh < WORN_SOH, excess[3], values[3] - ordered[3, last - 1])
        doubt = SIGMAS * np.hypot(sigmas, np.sort(sigmas)[:, [last // 2]])
        stands = (self._lasted > self._least_lasted) & (excess > CLEARS_AT * self._thresholds)
        past = stands | (excess > self._thresholds + doubt)
        past[0] &= stands[0] | (sigmas[0] < UNTESTED_RESISTANCE)
        # An offset that is fading was only the filter's first account of a knee.
        past[1] &= stands[1] | (excess[1] >= CLEARS_AT * self._peak_v)
        self._peak_v = past[1] * np.maximum(self._peak_v, excess[1])
        self._lasted += max(dt_s, 1.0) / 86400 + np.sort(np.fmax(abs(seen.soc - self._soc), 0.0))[last // 2]
        self._lasted[0, excess[0] > PLAIN_RESISTANCE] += 1.0
        self._lasted *= past
        self._soc = seen.soc.copy()
        named = self._lasted > self._least_lasted

        usual = math.exp(middle[0, 0])
        self.usual_resistance = np.where(named[0], usual, np.nan)
        self.flaws = tuple(_of_the_pack(seen, {flaw.kind for flaw in self.flaws}))
        if named.any():
            figures = values - middle
            figures[0], figures[3] = (seen.resistance - usual) * seen.r0_ohm, seen.soh
            figures[2] *= 30
            kinds = list(THRESHOLDS)
            self.flaws += tuple(
                Flaw(cell, kinds[row], float(figures[row, cell]))
                for cell, row in np.argwhere(named.T).tolist()
            )

    def _remember(self, dt_s: float, seen: Evidence) -> None:
        read = np.isfinite(seen.temperature_c)
        if read.any():
            warmth_k = np.where(read, seen.temperature_c - seen.temperature_c[read].mean(), 0.0)
            # No single reading may name a cell.
            most_k = 4 * THRESHOLDS["temperature"][0]
            change_k = np.clip(warmth_k - self._warmth_k, -most_k, most_k)
            self._warmth_k += change_k * min(dt_s / WARMTH_S, 0.2)
        share = np.where(self.earlier_soh > 0, min(dt_s / 86400 / FADE_DAYS, 1.0), seen.soh_sigma < KNOWN_SOH)
        self.earlier_soh += (seen.soh - self.earlier_soh) * share

    def _wish(self, days: float, seen: Evidence) -> None:
        """Either end tells a cell's SOC, and the other one then tells its capacity."""
        sure = seen.soc_sigma < UNSURE_SOC
        self._last_end[sure & (seen.soc > NEAR_FULL)] = 1.0
        self._last_end[sure & (seen.soc < NEAR_EMPTY)] = -1.0
        lacking = ~sure | (seen.soh_sigma > UNSURE_SOH)
        self._waited_days[:] = lacking * (self._waited_days + days)
        self.wanted_end *= lacking
        if not lacking.any():
            return
        wished = self.wanted_end != 0
        end = np.where((sure | (self.wanted_end < 0)) & (self._last_end > 0), -1.0, 1.0)
        # A cell that ordinary use leaves out need not wait, since the others show that ends are reached.
        left_out = (np.median(seen.soh_sigma) < UNSURE_SOH / 2) & (end * (seen.soc - 0.5) < 0)
        left_out &= (seen.soh_sigma > UNSURE_SOH) & (self._waited_days >= 0)
        due = ~wished & (left_out | (self._waited_days >= WAIT_DAYS))
        room = -(-len(due) // CELLS_PER_WISH) - np.count_nonzero(wished)
        chosen = np.flatnonzero(due)[np.argsort(-self._waited_days[due], kind="stable")[:room]]
        self._waited_days[chosen] = self._waited_days[wished & (end != self.wanted_end)] = 0.0
        self.wanted_end[wished], self.wanted_end[chosen] = end[wished], end[chosen]
        lapsed = wished & (self._waited_days > WISH_DAYS)
        self.wanted_end[lapsed], self._waited_days[lapsed] = 0.0, -WAIT_DAYS


def _upper(last: int) -> int:
    """The place of the upper quartile. It is never the last, which could then not stand out."""
    return 3 * last // 4 if last > 1 else last


def _of_the_pack(seen: Evidence, standing: set[str]) -> Iterator[Flaw]:
    if max(seen.misfit_v / MISFIT_V, seen.misfit / MISFIT) > (CLEARS_AT if "description" in standing else 1):
        yield Flaw(None, "description", seen.misfit_v)
    most = PACK_LEAK_PER_DAY + SIGMAS * seen.pack_leak_sigma
    if abs(seen.pack_leak_per_day) > (
        CLEARS_AT * PACK_LEAK_PER_DAY if "current_offset" in standing else most
    ):
        yield Flaw(None, "current_offset", seen.pack_leak_per_day * seen.capacity_ah / 24)
