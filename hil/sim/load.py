"""A drive or charger that sets its own current. It hears the gateway's limits, and follows them late."""

import math
from collections import deque

from controller.control.step import Unit
from firmware_bridge.protocol import LoadLimits
from hil.config import SimConfig
from hil.plant.string import CellString

CLEAR_OF_LIMIT = 0.9
"""Below this share of its limit the load holds power. Nearer, sag could take it past, so it holds current."""


class LeadingLoad:
    def __init__(self, config: SimConfig, pack: CellString, converter_s: float) -> None:
        self._pack, self._obeys = pack, config.plant.load_obeys
        # As late as `load.response_s` allows, of which the converter's own lag is a part.
        lag_s = config.load.response_s - converter_s
        periods = max(math.floor(lag_s / config.control.period_s + 1e-9), 0)
        self._heard = deque([(0.0, 0.0)] * (periods + 1), maxlen=periods + 1)

    def step(self, limits: LoadLimits | None, wanted: float, unit: Unit) -> None:
        """Take one period's limits, and draw what is wanted within them. Silence means zero."""
        self._heard.append(limits.current_a if limits else (0.0, 0.0))
        charge_a, discharge_a = self._heard[0] if self._obeys else (-math.inf, math.inf)
        wanted_a = wanted if unit == "a" else wanted / max(self._pack.operation.pack_voltage_v, 1.0)
        if unit == "w" and CLEAR_OF_LIMIT * charge_a < wanted_a < CLEAR_OF_LIMIT * discharge_a:
            self._pack.set_load(power_w=wanted)
        else:
            self._pack.set_load(current_a=min(max(wanted_a, charge_a), discharge_a))
