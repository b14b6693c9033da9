"""What can be made to go wrong with the simulated hardware."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from firmware_bridge.node import Feedback, Measurements


@dataclass(frozen=True)
class Defects:
    """Cells count from 0. A stuck switch or relay is True if stuck closed, and its feedback shows it."""

    series_stuck: Mapping[int, bool] = field(default_factory=dict)
    bypass_stuck: Mapping[int, bool] = field(default_factory=dict)
    contactor_stuck: bool | None = None
    precharge_stuck: bool | None = None
    converter_stuck_a: float | None = None
    """The converter draws this, whatever its set-point."""
    converter_gain: float = 1.0
    """0 is a dead converter, and -1 a reversed one."""
    converter_offset_a: float = 0.0
    converter_late_s: float = 0.0
    """On top of its usual delay."""
    converter_tripped: bool = False
    """It has stopped for a fault of its own, and says so."""
    converter_unplugged: bool = False
    """No frame passes between it and a rig's bridge."""
    inverter_quirks: frozenset[str] = frozenset()
    """On top of `plant.inverter.quirks`."""
    emergency_stop: bool = False
    faulty_cells: frozenset[int] = frozenset()
    """The BMS asks for these to be left out."""
    bms_silent: bool = False
    """The last readings stay, and grow old."""
    misread: Callable[[Measurements], Measurements] | None = None
    """Turns the readings into what the BMS reports."""
    missense: Callable[[Feedback], Feedback] | None = None
    """Turns the contacts' positions into what their feedback lines show."""

    @property
    def converter_astray(self) -> bool:
        """Whether the current may be other than the set-point."""
        scaled = self.converter_gain != 1 or bool(self.converter_offset_a or self.converter_late_s)
        stuck = self.converter_stuck_a is not None or bool(self.inverter_quirks - {"silent"})
        return scaled or stuck or self.converter_tripped or self.converter_unplugged
