# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""What the datasheet allows a cell: its rated currents, its cold limits and its derating curves."""

from typing import Any

import cython
import numpy as np

from controller.mpc.cell import Curve, curve_through
from controller.mpc.tolerances import FAR
from firmware_bridge.compiled.native import Bool, ConstDoubles, Int


@cython.final
@cython.cclass
class Ratings:
    """Straight from `[limits]`, with no margin. Currents are magnitudes, and tables go by flow."""

    rated_a: ConstDoubles
    coldest_c: ConstDoubles
    hottest_c: ConstDoubles
    _by_temperature: list[Curve]
    _by_soc: list[Curve]
    _has_curves: Bool
    _limits: Any

    def __init__(self, limits: Any) -> None:
        self._limits, self.rated_a = limits, np.abs(limits.current_a)[[1, 0]]
        self.coldest_c, self.hottest_c = np.array([limits.temperature_c, limits.charge_window_c]).T.copy()
        by_temperature = (limits.discharge_a_by_temperature_c, limits.charge_a_by_temperature_c)
        self._by_temperature = [curve_through(points or [(0.0, FAR)]) for points in by_temperature]
        by_soc = (limits.discharge_a_by_soc, limits.charge_a_by_soc)
        self._by_soc = [curve_through(points or [(0.0, FAR)]) for points in by_soc]
        self._has_curves = any((*by_temperature, *by_soc))

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Ratings, (self._limits,)

    @cython.cfunc
    @cython.inline
    def at_temperature(self, flow: Int, temperature_c: float) -> float:
        if not self.coldest_c[flow] <= temperature_c <= self.hottest_c[flow]:
            return 0.0
        return self.derated(flow, temperature_c)

    @cython.cfunc
    @cython.inline
    def derated(self, flow: Int, temperature_c: float) -> float:
        """The curve alone."""
        return self._by_temperature[flow].at(temperature_c) if self._has_curves else FAR

    @cython.cfunc
    @cython.inline
    def at_soc(self, flow: Int, soc: float) -> float:
        return self._by_soc[flow].at(soc) if self._has_curves else FAR
