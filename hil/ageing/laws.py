"""Semi-empirical ageing laws.

Capacity is 1 - Qcal - Qcyc, and resistance is 1 + Rcal + Rcyc. Each term is k x^p, where k depends on the
stress, and x is days for the calendar terms and full equivalent cycles for the cycle terms.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Floats

KELVIN = 273.15
DAY_S = 86_400.0


class Storage(NamedTuple):
    """Moments in the life of cells, whether they rest or work. The arrays have one shape."""

    soc: Floats
    voltage_v: Floats
    """The open-circuit voltage."""
    temperature_c: Floats


class Cycles(NamedTuple):
    """The cycles that rainflow counting found. Each array has one value for each cycle."""

    depth: Floats
    """The swing of SOC, from 0 to 1."""
    soc: Floats
    """The middle of that swing."""
    voltage_v: Floats
    """The root mean square of the open-circuit voltage over the swing."""
    c_rate: Floats
    """The cell's current while it flows, over its capacity when new. Rests do not count."""
    temperature_c: Floats


class AgeingLaw(ABC):
    """Each method returns k for the capacity lost and k for the resistance gained, as shares of a new cell's.

    A negative k counts as zero.
    """

    calendar_exponents = (0.5, 1.0)
    """p for capacity and for resistance, with x in days."""
    cycle_exponents = (0.5, 1.0)
    """Likewise, with x in full equivalent cycles of the new cell's capacity."""
    caveat = "The ageing law is your own, so the years are as good as its fit to your cells."
    """What the law cannot know, for the report."""

    @abstractmethod
    def calendar(self, storage: Storage) -> tuple[Floats | float, Floats | float]:
        """What the first day in these conditions would do to a new cell."""

    @abstractmethod
    def cycling(self, cycles: Cycles) -> tuple[Floats | float, Floats | float]:
        """What the first full equivalent cycle of this kind would do to a new cell."""


class Lfp(AgeingLaw):
    """Naumann et al., doi:10.1016/j.est.2018.01.019 and doi:10.1016/j.jpowsour.2019.227666."""

    caveat = (
        "The law is Naumann's, fitted to one 3 Ah LFP cell, the Sony US26650FTC1. Its cycling was tested "
        "only at 25 °C and above. Another cell may last much longer or shorter, so trust the comparison "
        "more than the years."
    )

    def calendar(self, storage: Storage) -> tuple[Floats, Floats]:
        warmth = (1 / (25 + KELVIN) - 1 / (storage.temperature_c + KELVIN)) / 8.3144598
        above_half = storage.soc - 0.5
        capacity = 1.2571e-5 * np.exp(17126 * warmth) * (2.8575 * above_half**3 + 0.60225)
        resistance = 3.4194e-10 * np.exp(71827 * warmth) * (-3.3903 * above_half**2 + 1.5604)
        return capacity * DAY_S**0.5, resistance * DAY_S

    def cycling(self, cycles: Cycles) -> tuple[Floats, Floats]:
        capacity = 0.01 * (0.0630 * cycles.c_rate + 0.0971) * (4.0253 * (cycles.depth - 0.6) ** 3 + 1.0923)
        resistance = 0.01 * (-0.0020 * cycles.c_rate + 0.0021) * (6.8477 * (cycles.depth - 0.5) ** 3 + 0.9182)
        return capacity, resistance


class Nmc(AgeingLaw):
    """Schmalstieg et al., doi:10.1016/j.jpowsour.2014.02.012."""

    calendar_exponents = (0.75, 0.75)
    caveat = (
        "The law is Schmalstieg's, fitted to one 2 Ah NMC cell of 2014, the Sanyo UR18650E, which was cycled "
        "only at 35 °C and 1 C. Today's cells often last several times longer, so trust the comparison more "
        "than the years."
    )
    CYCLE_AH = 2 * 2.15
    """The paper counts the charge that its cell passed, in both directions."""

    def calendar(self, storage: Storage) -> tuple[Floats, Floats]:
        kelvin = storage.temperature_c + KELVIN
        capacity = (7.543 * storage.voltage_v - 23.75) * 1e6 * np.exp(-6976 / kelvin)
        resistance = (5.270 * storage.voltage_v - 16.32) * 1e5 * np.exp(-5986 / kelvin)
        return capacity, resistance

    def cycling(self, cycles: Cycles) -> tuple[Floats, Floats]:
        capacity = 7.348e-3 * (cycles.voltage_v - 3.667) ** 2 + 7.6e-4 + 4.081e-3 * cycles.depth
        resistance = 2.153e-4 * (cycles.voltage_v - 3.725) ** 2 - 1.521e-5 + 2.798e-4 * cycles.depth
        return capacity * self.CYCLE_AH**0.5, resistance * self.CYCLE_AH
