"""The findings in a state set: the cells whose readings are outside the limits, and the estimator's flaws.

A bypassed or resting cell trips nothing until it is far outside, so only a finding tells its owner.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.config.pack import Limits
from firmware_bridge.estimator.flaws import Flaw, finding
from firmware_bridge.findings import Finding
from firmware_bridge.protocol.messages import PackState
from firmware_bridge.protocol.ranges import any_outside


class _Reading(NamedTuple):
    kind: str
    unit: str
    scale: float
    decimals: int
    """As it is written. A reading that would be written the same as its limit is not outside it."""
    advice: tuple[str, str]
    """For a cell under its lower limit, and over its upper one."""

    def written(self, value: float) -> str:
        return f"{self.scale * value:.{self.decimals}f} {self.unit}".replace("-", "−")


_TEMPERATURE = _Reading(
    "temperature",
    "°C",
    1.0,
    1,
    (
        "It carries no current until it is warmer. Warm the pack, or check the cell's sensor.",
        "It carries no current until it has cooled. If it keeps heating, keep clear: it may catch fire.",
    ),
)
_VOLTAGE = _Reading(
    "voltage",
    "V",
    1.0,
    3,
    (
        "Check it with a meter, and charge it soon if the reading is right.",
        "Check it with a meter, and discharge it if the reading is right.",
    ),
)
_SOC = _Reading("soc", "% SOC", 100.0, 0, ("Charge the pack soon.", "Discharge the pack a little."))
SOC_SIGMAS = 3.0
"""An estimated SOC is outside its limits only if it is further out than this many standard deviations."""
UNSAVED = Finding(
    None,
    "storage",
    "The pack node cannot save what it has learned of the cells, and a restart would lose the latest of it. "
    "Its log says why. Make room on its disk, or repair it.",
)


def all_findings(state: PackState, limits: Limits) -> tuple[Finding, ...]:
    """The cells that are outside a limit, and then what the estimator has found."""
    learned = state.learned
    if learned is None:
        return outside_limits(state, limits)
    return outside_limits(state, limits) + _in_words(learned.flaws) + (UNSAVED,) * learned.unsaved


@lru_cache(maxsize=4)
def _in_words(flaws: tuple[Flaw, ...]) -> tuple[Finding, ...]:
    return tuple(map(finding, flaws))


def outside_limits(state: PackState, limits: Limits) -> tuple[Finding, ...]:
    """Temperatures, then voltages, then SOCs, each with the worst cell first."""
    found: tuple[Finding, ...] = ()
    for reading, values, window, sigma in (
        (_TEMPERATURE, state.temperature_c, limits.temperature_c, None),
        (_VOLTAGE, state.voltage_v, limits.cell_voltage_v, None),
        (_SOC, state.soc, limits.soc, state.soc_sigma),
    ):
        if any_outside(np.ascontiguousarray(values, float), window):
            found += tuple(_outside(reading, values, window, sigma))
    return found


def _outside(
    reading: _Reading, values: Floats, limits: tuple[float, float], sigma: Floats | None
) -> Iterator[Finding]:
    low, high = limits
    listed = values.tolist()
    excess = np.maximum(low - values, values - high) - (0.0 if sigma is None else SOC_SIGMAS * sigma)
    for cell in sorted(np.flatnonzero(excess > 0).tolist(), key=lambda cell: -excess[cell]):
        over = listed[cell] > high
        value, limit = reading.written(listed[cell]), reading.written(limits[over])
        if value != limit:
            found = f"Cell {cell + 1} is at {value}, {'over' if over else 'under'} its limit of {limit}."
            yield Finding(cell, reading.kind, f"{found} {reading.advice[over]}", outside_limit=True)
