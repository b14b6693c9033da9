"""What may be wrong before anything has been learned, and how fast it may change.

Every figure is one standard deviation. Those of the description are for a preset that was scaled from a
datasheet, and the setting `description_error` scales them.
"""

from enum import IntEnum

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.config.cell import Cell
from firmware_bridge.config.estimator import Estimator


class Own(IntEnum):
    """Each cell's own states."""

    SOC = 0
    """It may pass 0 or 1, which is how a wrong capacity shows."""
    DRAIN = 1
    """1 / SOH, in which counting charge is linear."""
    BIAS = 2
    """The volts by which its reading is too high."""
    LEAK = 3
    """The SOC that it loses in a day."""


class Shared(IntEnum):
    """The errors that all the cells of a pack share."""

    CURRENT_OFFSET = 0
    LEAK = 1
    FIRST_SOC = 2
    """Cells whose SOC was first read off a plateau are all wrong in much the same way."""
    FIRST_SOH = 3
    """Cells of one pack have aged much alike."""
    # These move the voltage.
    OCV_SHIFT = 4
    HYSTERESIS = 5
    FIRST_BRANCH = 6
    SECOND_BRANCH = 7
    COLD_BRANCHES = 8
    # These move the SOC at which a voltage is found.
    LEAD = 9
    QUICK_LEAD = 10
    COLD_LEAD = 11
    WARP = 12
    """The first of those of `warps`."""


OFFSET_C_RATE = 0.005
PACK_LEAK_PER_DAY = 0.007
"""The SOC that every cell loses behind the current sensor."""
CELL_LEAK_PER_DAY = 0.006
CELL_BIAS_V = 0.008
COUNTING_PER_SWEEP = 0.002
AGEING_PER_SWEEP = 0.002
"""These two are random walks of SOC and SOH. A sweep is one whole charge or discharge."""

FIRST_SOC_SHARE = 0.9
"""How much of the doubt of a SOC that was read off a plateau the cells share."""

FIRST_SOH_SHARE = 1.2
"""The doubt of the whole pack's SOH, as a factor on each cell's own."""
OCV_SHIFT_V = 0.025
HYSTERESIS_V = 0.008
POLARISATION_SHARE = 0.6
"""Of the voltage across each RC branch, and of the surface's lead."""
QUICK_LEAD_SHARE = 0.6
"""Diffusion may be quicker than described. This is that part's share of the lead's doubt."""
UNDESCRIBED_LAG_S = 400.0
"""What stands in for the diffusion of a cell that is described without any."""
EMPTY_SOC = 0.008
"""Makers call a cell empty at different voltages."""
KNEE_SOC = 0.07
"""How much more charge than described may lie below the knee at the end of a plateau..."""
KNEE_WIDTH = 0.07
KNEE_TAIL = 0.015
"""...of which some lies below the table's last voltage."""
PLATEAU_V = 0.15
"""A curve that rises by no more than this from 20 to 80 % has all of that doubt, and a steeper one less."""
WIGGLES = {0.0: 0.0, 0.02: 0.002, 0.05: 0.004, 0.09: 0.008, 0.15: 0.015, 0.25: 0.02, 0.4: 0.02, 0.55: 0.02}
WIGGLES |= {0.7: 0.02, 0.85: 0.015, 0.95: 0.008, 1.0: 0.0}
"""How far the rest of the curve may lie to one side, at each of these SOCs."""

SHARED = Shared.WARP + len(WIGGLES)

RENEWAL_DAYS = np.full(SHARED, 3000.0)
"""In this time, a shared error wanders by as much as it was in doubt at first."""
RENEWAL_DAYS[: Shared.WARP] = 300.0
RENEWAL_DAYS[Shared.CURRENT_OFFSET] = 100.0
RENEWAL_DAYS[[Shared.FIRST_SOC, Shared.FIRST_SOH]] = np.inf
BIAS_RENEWAL_DAYS = 30.0
LEAK_RENEWAL_DAYS = 200.0


def first_resistance_sigma(settings: Estimator) -> float:
    """A datasheet gives only an impedance, or a limit."""
    return settings.resistance_error * (1 + settings.description_error)


def warps(cell: Cell, soc: Floats) -> Floats:
    """How far each error of the OCV curve's shape moves the points at `soc`. A row for each point."""
    soc = soc.clip(0, 1)
    rise_v = np.ptp(np.interp([0.2, 0.8], *np.array(cell.ocv_table).T))
    knee = KNEE_SOC * PLATEAU_V / max(rise_v, PLATEAU_V)
    knots, sizes = list(WIGGLES), np.diag(list(WIGGLES.values()))
    return np.column_stack(
        [
            EMPTY_SOC * (1 - soc),
            knee * -np.expm1(-(soc + KNEE_TAIL) / KNEE_WIDTH) * (1 - soc) ** 2,
            *(np.interp(soc, knots, size) for size in sizes[1:-1]),
        ]
    )


def shared_drift(days: float) -> tuple[Floats, Floats]:
    """The share of each shared error that is left after `days`, and the variance that it gains."""
    added = -np.expm1(-days / RENEWAL_DAYS)
    kept = np.sqrt(1 - added)
    # The description is drawn back to what was given, since the voltage cannot show where empty lies.
    kept[: Shared.WARP] = 1.0
    return kept, added


def own_drift(days: float) -> Floats:
    """The variance that each of a cell's own states gains."""
    per_day = [0, 0, CELL_BIAS_V**2 / BIAS_RENEWAL_DAYS, CELL_LEAK_PER_DAY**2 / LEAK_RENEWAL_DAYS]
    return np.array([days * variance for variance in per_day])
