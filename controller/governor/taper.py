"""A discharge that a voltage limit holds back may fall at once, but rises only gradually.

On the knee of its curve, a real cell's voltage answers a change of current with ten times what its
description says. A current that took up all the room which it seemed to have would overshoot, be cut, and
swing like that to the end. A charge is left to follow its ceiling, since this would make it a seventh longer.
"""

from typing import NamedTuple

import numpy as np

from controller.config import Config
from controller.governor.supply import Supply
from controller.mpc.model import PackModel

RISE_SHARE = 0.02
"""Of the way to what the pack seems able to hold, in each step."""


def knee_v(config: Config, model: PackModel) -> float:
    """Halfway from a half-full cell's voltage to its limit. Once every cell reads more, a taper is over."""
    return (float(model.ocv(np.array(0.5))) + config.limits.cell_voltage_v[0]) / 2


class Taper(NamedTuple):
    """What the last step gave, and the place in `Limit` of what held it back."""

    power_w: float
    current_a: float
    cause: int

    def allows(self, most: Supply) -> tuple[float, float]:
        """A power and a current."""
        return (
            self.power_w + RISE_SHARE * max(most.power_w - self.power_w, 0.0),
            self.current_a + RISE_SHARE * max(most.current_a - self.current_a, 0.0),
        )
