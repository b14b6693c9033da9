"""The damage that each cell of a pack has gathered, and the capacity and resistance that follow from it."""

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from hil.ageing.laws import AgeingLaw, Lfp, Nmc
from hil.ageing.stress import History, damage, exponents
from hil.cells.outside import users_class
from hil.config import SimConfig

LAWS: dict[str, type[AgeingLaw]] = {"lfp": Lfp, "nmc": Nmc}
HALF_FULL_V = {"lfp": (3.1, 3.45), "nmc": (3.45, 4.0)}
"""Where a half-full cell of each chemistry rests."""
LOWEST_SOH = 0.02
"""A cell with no capacity at all could not be simulated."""
RATES_STREAM = 1
"""Keeps the rates of ageing independent of what else is drawn from `plant.seed`."""


def chemistry(config: SimConfig) -> str | None:
    """The built-in law that suits the cell's open-circuit voltage, if one does."""
    resting_v = np.interp(0.5, *np.array(config.cell.ocv_table).T)
    return next((name for name, (low, high) in HALF_FULL_V.items() if low <= resting_v < high), None)


def load_law(config: SimConfig) -> AgeingLaw:
    name = config.plant.ageing.model or chemistry(config)
    if name is None:
        raise InputError("plant.ageing.model: by its voltage this cell is neither LFP nor NMC; name a law")
    kind = LAWS.get(name) or users_class(name, AgeingLaw, "plant.ageing.model")  # type: ignore[type-abstract]
    try:
        law = kind()
    except Exception as error:
        raise InputError(f"plant.ageing.model: {kind.__name__}() raised {error!r}") from error
    for key in ("calendar_exponents", "cycle_exponents"):
        match getattr(law, key):
            case (float() | int() as first, float() | int() as second) if (
                0.1 <= first <= 5 and 0.1 <= second <= 5
            ):
                pass
            case _:
                raise InputError(
                    f"plant.ageing.model: {kind.__name__}.{key} must be two numbers from 0.1 to 5"
                )
    return law


def scatter(config: SimConfig, spread: float, stream: int) -> Floats:
    """A log-normal factor for each cell. Their mean is exactly 1, so draws differ only in their spread."""
    normal = np.random.default_rng([config.plant.seed, stream]).standard_normal(config.pack.cells)
    factors: Floats = np.exp(spread * normal)
    return factors / float(factors.mean())


def ambient_c(config: SimConfig) -> Floats:
    """The air round each cell."""
    return config.pack.ambient_c + config.plant.ageing.gradient_c * np.linspace(-0.5, 0.5, config.pack.cells)


class Wear:
    """Used cells go on from the age at which the law would have taken what they have lost on average.

    Half of that loss is put down to time, and half to cycling. The cells keep their differences.
    """

    def __init__(self, config: SimConfig, soh: Floats) -> None:
        self.law = load_law(config)
        self.ocv_table = np.array(config.cell.ocv_table)
        self.damage = np.zeros((4, len(soh)))
        """Since the start. `hil.ageing.stress` says what it is."""
        self._exponents = exponents(self.law)
        self.rates = scatter(config, config.plant.ageing.spread, RATES_STREAM)
        lost = max(1 - float(soh.mean()), 0.0)
        self._earlier = np.array([[lost / 2], [0], [lost / 2], [0]]) ** (1 / self._exponents)
        self._soh_when_new = soh + lost

    def damage_of(self, history: History, soh: Floats) -> Floats:
        """What this history does to these cells, each at its own rate."""
        return self.rates * damage(self.law, self.ocv_table, history, soh)

    def soh(self, further: Floats | float = 0.0) -> Floats:
        """Each cell's SOH, now or after `further` damage."""
        soh: Floats = self._soh_when_new - self._terms(further)[0::2].sum(axis=0)
        return soh.clip(LOWEST_SOH)

    def resistance(self, further: Floats | float = 0.0) -> Floats:
        """Likewise its resistance, as a factor on what it was at the start."""
        factor: Floats = 1 + self._terms(further)[1::2].sum(axis=0)
        return factor

    def days_until(self, soh: Floats | float, daily: Floats) -> Floats:
        """When each cell is down to `soh`, at this damage a day."""
        early: Floats = np.zeros(len(self.rates))
        late = early + 1e6
        for _ in range(40):
            middle = (early + late) / 2
            alive = self.soh(middle * daily) > soh
            early, late = np.where(alive, middle, early), np.where(alive, late, middle)
        return late

    def _terms(self, further: Floats | float) -> Floats:
        terms: Floats = (self._earlier + self.damage + further) ** self._exponents
        return terms
