"""A current that a voltage limit holds back may fall at once, but rises only gradually.

On the knee of its curve, a real cell's voltage answers a change of current with ten times what its
description says. A current that took up all the room which it seemed to have would overshoot, be cut, and
swing like that to the end.
"""

from typing import NamedTuple

import numpy as np

from controller.config import Config
from controller.governor.supply import Supply
from controller.mpc.model import PackModel

RISE_SHARE = (0.02, 0.1)
"""Of the way to what the pack seems able to give or take, in each step. A charge rises sooner, since at the
pace of a discharge it would take a seventh longer."""


def knee_v(config: Config, model: PackModel) -> float:
    """Halfway from a half-full cell's voltage to its limit. Once every cell reads more, a taper is over."""
    return (float(model.ocv(np.array(0.5))) + config.limits.cell_voltage_v[0]) / 2


class Taper(NamedTuple):
    """What the last step gave, positive for discharge, and the place in `Limit` of what held it back."""

    power_w: float
    current_a: float
    cause: int

    @property
    def flow(self) -> int:
        return int(self.current_a < 0)

    def allows(self, most: Supply) -> tuple[float, float]:
        """The magnitudes of a power and a current."""
        power_w, current_a, share = abs(self.power_w), abs(self.current_a), RISE_SHARE[self.flow]
        return (
            power_w + share * max(most.power_w - power_w, 0.0),
            current_a + share * max(most.current_a - current_a, 0.0),
        )
