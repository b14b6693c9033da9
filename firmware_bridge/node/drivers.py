"""What the pack node needs from the hardware, real or simulated."""

import math
from dataclasses import dataclass
from typing import Protocol

from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.protocol import Learned


@dataclass(frozen=True, eq=False)
class Feedback:
    """Where the switches are. One with no feedback line reports what was set, after its operating time."""

    series_closed: Bools
    bypass_closed: Bools
    contactor_closed: bool
    precharge_closed: bool
    emergency_stop: bool = False


@dataclass(frozen=True, eq=False)
class Measurements:
    """The latest readings; NaN where there is none. Current is positive for discharge."""

    voltage_v: Floats
    soc: Floats
    soh: Floats
    temperature_c: Floats
    current_a: float
    pack_voltage_v: float
    """On the string's side of the contactor."""
    age_s: float = 0.0
    """The age of the oldest reading."""
    link_voltage_v: float = math.nan
    """On the converter's side of the contactor. Without it, precharge goes by time alone."""
    faulty: Bools | None = None
    """Cells to keep out of the string. Their readings are not judged, unless they show a runaway."""
    alarm: bool = False
    """The BMS asks for the pack to be disconnected."""
    soc_sigma: Floats | None = None
    """The standard deviation of each SOC, where an estimator gives one."""
    current_limit_a: tuple[float, float] | None = None
    """The BMS's own limits, as (charge, discharge) with the first at most 0. inf is none, and NaN is 0."""
    converter_fault: bool = False
    """The converter cannot be reached, or reports a fault."""
    reported_v: Floats | None = None
    """The cell voltages exactly as the BMS gave them, if `voltage_v` has been through a model."""
    learned: Learned | None = None
    """What an estimator knows besides SOC and SOH. The node only passes it on."""


class Drivers(Protocol):
    """No method may block. Each setter is called at the first step, and then when its value changes.

    Returning the same `Feedback` and `Measurements` objects again says that nothing in them has changed.
    """

    def set_switches(self, series: Bools, bypass: Bools) -> None:
        """True closes a switch. The node sees to break-before-make."""

    def set_contactor(self, closed: bool) -> None: ...

    def set_precharge(self, closed: bool) -> None: ...

    def set_converter(self, current_a: float, power_w: float) -> None: ...

    def feedback(self) -> Feedback:
        """Read again after every change of an output, so it should be cheap."""

    def measure(self) -> Measurements: ...
