"""Cells that keep their SOC and SOH to themselves, as real ones do."""

from firmware_bridge.arrays import Bools
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.learning import Learning
from firmware_bridge.node import Measurements
from hil.config import SimConfig


class HiddenState:
    """Puts an estimator, which sees only the sensors, in place of the truth."""

    def __init__(self, config: SimConfig) -> None:
        settings = config.plant.estimator or (config.bridge.estimator if config.bridge else None)
        self.estimator = StringEstimator(config.cell, config.pack.cells, settings)
        self.learning = Learning(self.estimator)

    def follow(self, dt_s: float, engaged: Bools, sensed: Measurements) -> None:
        """Take the readings at the end of `dt_s` under one load."""
        self.estimator.step(dt_s, sensed.voltage_v, sensed.temperature_c, sensed.current_a, engaged)

    def estimated(self, sensed: Measurements) -> Measurements:
        known = self.estimator  # whose arrays change in place
        fields = vars(sensed) | {"soc": known.soc.copy(), "soh": known.soh.copy()}
        fields["soc_sigma"], fields["learned"] = known.soc_sigma.copy(), self.learning.learned()
        return Measurements(**fields)  # in a third of the time that `replace` takes
