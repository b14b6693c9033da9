# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
"""The prices of the `energy` objective. docs/explanation/method.md derives them.

The price on a cell's charge stands for all that the horizon cannot see. It follows the cell's *lag*: how much
nearer it is to its end than the cell that will last longest. A cell sits out when its lag has grown by a
*band*, and comes back when that is gone. The band is as wide as makes such a *turn* worth its transitions.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import cython
import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.arrays import Ints as Indices
from firmware_bridge.compiled.native import ConstDoubles, ConstFlags, Doubles2, Int, ceil, fabs, sqrt

if TYPE_CHECKING:
    from controller.config.control import Control
    from controller.mpc.bounds import Bounds
    from controller.mpc.model import CellStates, PackModel

FREE_LAG = cython.declare(cython.double, 0.75)
"""In bands: the lag at which charge is free. Above a half, so that level cells are all worth engaging."""
LEAST_SPARE = cython.declare(cython.double, 0.02)
"""The share of its cells that a pack is taken to have spare if it has none, so that prices stay finite."""
LONGEST_TURN_S = cython.declare(cython.double, 3600.0)
"""A request is not expected to last longer than this, so a trickle cannot pay for a transition."""
UNSERVED_SHARE = cython.declare(cython.double, 0.5)
"""What a joule costs that a pack at its limit does not serve now, beside one that is stranded for good. So
power gives way to a cell at half the lag that would strand charge; the rest is for bands and for errors."""
WISH_SHARE = cython.declare(cython.double, 0.25)
"""Of its energy: what the charge of a cell costs, or earns, while the estimator wants it taken to an end.
That outweighs any transition, and is less than serving the request is worth."""
POWER_FIRST = (1e9, 1e9)
"""The price of unserved energy beside which no other price counts."""


class Prices(NamedTuple):
    """In joules. Tables of two are for discharge and for charge."""

    switch_j: float
    charge_v: Floats
    """For each coulomb through each cell."""
    unserved: tuple[float, float]
    """For each joule of the request that is not served."""
    nominal_a: list[float]
    """For each stage, the magnitude of the current that is priced: that which the request takes at..."""
    nominal_v: float
    """...this voltage. So a string gains nothing by a current that is smaller only because it serves less."""
    reserve_a: tuple[float, float] = (0.0, 0.0)
    """What a load that leads may want at any moment."""

    def take(self, cells: Indices) -> "Prices":
        return self._replace(charge_v=self.charge_v.take(cells, axis=1))


@cython.final
@cython.cclass
class Pricer:
    _switch_j: float
    _period_s: float
    _capacity_as: ConstDoubles
    _end_soc: ConstDoubles
    """Where the first of its two limits stops a cell at rest."""
    _fewest: ConstDoubles
    """How many cells a string needs there."""
    _no_wish: ConstDoubles
    _cell_v: float
    _top_v: float

    def __init__(self, control: "Control", model: "PackModel", bounds: "Bounds", count: int | None) -> None:
        """With a `count`, every string has that many cells."""
        self._switch_j, self._period_s = control.switch_j, control.period_s
        self._capacity_as, self._no_wish = 3600 * model.capacity_ah, np.zeros(model.cells)
        by_voltage = np.interp(bounds.cell_voltage_v[:, 0], model.ocv_v, model.ocv_soc)
        end_soc = by_voltage.clip(*bounds.soc[:, 0])
        self._end_soc = end_soc
        self._cell_v, self._top_v = float(model.ocv(np.array(0.5))), bounds.pack_voltage_v[1]
        end_v = np.minimum(model.ocv(end_soc), self._cell_v)
        self._fewest = np.array([count or ceil(bounds.pack_voltage_v[0] / v) for v in end_v], float)

    def nominal_v(self, cells: Int) -> float:
        """Of the longest string of so many half-full cells."""
        return min(max(cells, 1) * self._cell_v, self._top_v)

    def prices(
        self,
        state: "CellStates",
        in_play: ConstFlags,
        current_a: Sequence[float],
        nominal_v: float,
        soc_sigma: Floats | None = None,
        wanted_end: Floats | None = None,
        whole_horizon: bool = True,
    ) -> Prices:
        """For these nominal currents, which are positive for discharge. A linear price holds for about a
        turn, so unless the `whole_horizon` is asked for, the stages after that are left out."""
        soc: ConstDoubles = state.soc
        soh: ConstDoubles = state.soh
        size: Int = len(self._capacity_as)
        wish: ConstDoubles = self._no_wish if wanted_end is None else wanted_end
        if not len(soc) == len(soh) == len(in_play) == len(wish) == size:
            raise ValueError(f"the state is not that of {size} cells")
        table = np.zeros((2, size))
        charge_v: Doubles2 = table
        total_as: float = 0.0
        largest_as: float = 0.0
        for i in range(size):
            if in_play[i]:
                total_as += self._capacity_as[i] * soh[i]
                largest_as = max(largest_as, self._capacity_as[i] * soh[i])
        largest_as = max(largest_as, 1e-9)
        transition_soc: float = self._switch_j / (self._cell_v * largest_as)
        variance: float = _mean_square(soc_sigma, in_play) if soc_sigma is not None else 0.0

        nominal_a: list[float] = []
        unserved = [0.0, 0.0]
        horizon_as: float = 0.0
        first: Int = 1 if current_a[0] < 0 else 0
        for turn in range(2):
            flow: Int = 1 - first if turn else first
            lead_as: float = 0.0
            for i in range(size):
                if in_play[i] and not wish[i]:
                    charge_v[flow, i] = max((1 - 2 * flow) * (soc[i] - self._end_soc[flow]), 0.0)
                    lead_as = max(lead_as, charge_v[flow, i] * self._capacity_as[i] * soh[i])
            lead_soc: float = lead_as / largest_as
            spare: float = max(1 - self._fewest[flow] * largest_as / max(total_as, 1e-9), LEAST_SPARE)
            band: float = sqrt((2 * transition_soc * spare + variance) * (lead_soc + transition_soc))
            turn_as = band * largest_as
            for each in current_a if flow == first else ():
                amps: float = fabs(each)
                if nominal_a and not whole_horizon and horizon_as + amps * self._period_s > turn_as:
                    break
                nominal_a.append(amps)
                horizon_as += amps * self._period_s
            # What is decided now is expected to stand for a turn, so the horizon counts for that much.
            longest = LONGEST_TURN_S / (len(nominal_a) * self._period_s)
            weight: float = max(min(turn_as / max(horizon_as, 1e-9), longest), 1.0)
            per_soc_v: float = weight * 2 * self._switch_j / (band * turn_as)
            for i in range(size):
                charge_v[flow, i] = per_soc_v * (lead_soc - charge_v[flow, i] - FREE_LAG * band)
                if wish[i]:
                    charge_v[flow, i] = (1 - 2 * flow) * wish[i] * WISH_SHARE * weight * self._cell_v
            unserved[flow] = weight * UNSERVED_SHARE
        return Prices(self._switch_j, table, (unserved[0], unserved[1]), nominal_a, nominal_v)


@cython.cfunc
def _mean_square(values: ConstDoubles, counted: ConstFlags) -> float:
    total = cells = 0.0
    for i in range(min(len(values), len(counted))):
        if counted[i] and values[i] > 0:
            total, cells = total + values[i] * values[i], cells + 1
    return total / max(cells, 1.0)
