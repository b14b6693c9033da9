"""What is fitted by least squares, and what is believed of each value before any log is seen."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

SOC_KNOTS = (0.0, 0.1, 0.2, 0.35, 0.6, 0.85, 1.0)
MIDDLE = 0.6
"""Where the resistances have their stated values."""


class Belief(NamedTuple):
    """A log-normal prior: the value is `typical`, give or take a factor of `spread`."""

    typical: float
    spread: float
    lowest: float
    highest: float

    def value(self, deviations: float) -> float:
        return float(self.typical * self.spread**deviations)

    def deviations(self, value: float) -> float:
        return math.log(value / self.typical, self.spread)


def _by_soc(name: str) -> dict[str, Belief]:
    """Each is the ratio to its neighbour towards the middle, so that the curve is flat where no log goes."""
    return {f"{name}@{soc}": Belief(1.0, 1.35, 0.3, 6.0) for soc in SOC_KNOTS if soc != MIDDLE}


BELIEFS = {
    "r0_ohm_ah": Belief(0.06, 3.0, 1e-3, 3.0),
    "r1_ohm_ah": Belief(0.04, 2.5, 1e-3, 3.0),
    "r2_ohm_ah": Belief(0.06, 2.5, 1e-4, 0.5),
    "rc1_s": Belief(12.0, 2.0, 1.0, 80.0),
    "rc2_s": Belief(150.0, 2.0, 40.0, 1000.0),
    "r2_bend_v": Belief(0.025, 2.0, 0.008, 1.0),
    "diffusion_lag_s": Belief(200.0, 2.5, 5.0, 1500.0),
    "diffusion_time_s": Belief(500.0, 2.0, 50.0, 1500.0),
    "lag_when_full": Belief(0.3, 3.0, 0.01, 3.0),
    "hysteresis_soc": Belief(0.05, 2.5, 0.002, 0.3),
    "r0_activation_k": Belief(2200.0, 1.5, 200.0, 9000.0),
    "rc_activation_k": Belief(3000.0, 1.5, 200.0, 9000.0),
    "diffusion_activation_k": Belief(3000.0, 1.5, 200.0, 9000.0),
    **_by_soc("r0"),
    **_by_soc("r1"),
}


def cell_keys(values: Mapping[str, float], capacity_ah: float) -> dict[str, Any]:
    """The keys of [cell] that a value for each of `BELIEFS` makes."""
    r0_ohm, r1_ohm, r2_ohm = (values[f"r{n}_ohm_ah"] / capacity_ah for n in range(3))
    as_they_are = ("r2_bend_v", "hysteresis_soc", "diffusion_lag_s", "diffusion_time_s")
    return {
        "capacity_ah": capacity_ah,
        "r0_ohm": r0_ohm,
        "r1_ohm": r1_ohm,
        "c1_farad": values["rc1_s"] / r1_ohm,
        "r2_ohm": r2_ohm,
        "c2_farad": values["rc2_s"] / r2_ohm,
        **{key: value for key, value in values.items() if key in as_they_are or key.endswith("_k")},
        "r0_by_soc": _factors(values, "r0"),
        "r1_by_soc": _factors(values, "r1"),
        "diffusion_by_soc": ((MIDDLE, 1.0), (0.95, values["lag_when_full"])),
    }


def _factors(values: Mapping[str, float], name: str) -> tuple[tuple[float, float], ...]:
    middle = SOC_KNOTS.index(MIDDLE)
    ratios = [values.get(f"{name}@{soc}", 1.0) for soc in SOC_KNOTS]
    factors = [*np.cumprod(ratios[middle::-1])[:0:-1], *np.cumprod(ratios[middle:])]
    return tuple(zip(SOC_KNOTS, map(float, factors), strict=True))
