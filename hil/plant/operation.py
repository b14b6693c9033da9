"""The pack's true electrical values at one moment."""

from dataclasses import dataclass

from firmware_bridge.arrays import Bools, Floats


@dataclass(slots=True, eq=False)
class Operation:
    """Unless it is said otherwise, the moment is that at which a set of outputs took effect."""

    engaged: Bools
    contactor_closed: bool
    current_a: float
    cell_voltage_v: Floats
    pack_voltage_v: float
    cell_heat_w: float
    """What all the cells dissipate, without their switches."""
    lowest_v: float
    highest_v: float
    """These two are of the engaged cells."""

    @property
    def power_w(self) -> float:
        return self.current_a * self.pack_voltage_v
