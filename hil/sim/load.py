"""A drive or charger that sets its own current. It hears the gateway's limits, and follows them late."""

import math
from collections import deque
from collections.abc import Iterable

from controller.control.step import Unit
from firmware_bridge.protocol import Frame, LimitsAssembler
from hil.config import SimConfig
from hil.plant import SimulatedPack

CLEAR_OF_LIMIT = 0.9
"""Below this share of its limit the load holds power. Nearer, sag could take it past, so it holds current."""


class LeadingLoad:
    def __init__(self, config: SimConfig, pack: SimulatedPack) -> None:
        self._pack, self._obeys = pack, config.plant.load_obeys
        self._assembler = LimitsAssembler()
        # As late as `load.response_s` allows, of which the converter's own lag is a part.
        lag_s = config.load.response_s - pack.timing.converter_delay_s - pack.timing.converter_ramp_s
        periods = max(math.floor(lag_s / config.control.period_s + 1e-9), 0)
        self._heard = deque([(0.0, 0.0)] * (periods + 1), maxlen=periods + 1)

    def step(self, frames: Iterable[Frame], wanted: float, unit: Unit) -> None:
        """Take one period's frames, and draw what is wanted within the limits. Silence means zero."""
        if self._pack.inverter:
            self._pack.inverter(wanted, unit)
            return
        limits = self._assembler.latest(frames)
        self._heard.append(limits.current_a if limits else (0.0, 0.0))
        charge_a, discharge_a = self._heard[0] if self._obeys else (-math.inf, math.inf)
        wanted_a = wanted if unit == "a" else wanted / max(self._pack.operation.pack_voltage_v, 1.0)
        if unit == "w" and CLEAR_OF_LIMIT * charge_a < wanted_a < CLEAR_OF_LIMIT * discharge_a:
            self._pack.set_load(power_w=wanted)
        else:
            self._pack.set_load(current_a=min(max(wanted_a, charge_a), discharge_a))
