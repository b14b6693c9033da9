"""The seam through which any model of cells goes into the simulated pack."""

from abc import ABC, abstractmethod

from firmware_bridge.arrays import Floats
from hil.config import SimConfig

KELVIN = 273.15


class Cells(ABC):
    """The electrical side of all the cells of a pack. The plant adds switches, sensors and the heat balance.

    Every array has one value for each cell. Current is positive for discharge, and zero in a bypassed cell.
    """

    def __init__(self, config: SimConfig, soc: Floats, soh: Floats) -> None:
        """Start at rest."""
        self.config = config
        self.soc = soc
        """The true state of charge, which `advance` keeps up to date."""
        self.soh = soh

    @abstractmethod
    def voltage_v(self, current_a: Floats, temperature_c: Floats) -> Floats:
        """The terminal voltages, were these currents to flow now. It must change nothing."""

    @abstractmethod
    def advance(self, current_a: Floats, temperature_c: Floats, dt_s: float) -> None:
        """Hold the currents for `dt_s`, which may be anything from microseconds to a whole period."""

    def heat_w(self, current_a: Floats, temperature_c: Floats) -> Floats:
        """What the cells would dissipate. By default, the loss in their instant drop of voltage."""
        drop_v = self.voltage_v(0 * current_a, temperature_c) - self.voltage_v(current_a, temperature_c)
        return current_a * drop_v
