"""What can be made to go wrong with the simulated hardware."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from firmware_bridge.node import Measurements


@dataclass(frozen=True)
class Defects:
    """Cells count from 0. A stuck switch or relay is True if stuck closed, and its feedback shows it."""

    series_stuck: Mapping[int, bool] = field(default_factory=dict)
    bypass_stuck: Mapping[int, bool] = field(default_factory=dict)
    contactor_stuck: bool | None = None
    precharge_stuck: bool | None = None
    converter_stuck_a: float | None = None
    """The converter draws this, whatever its set-point."""
    emergency_stop: bool = False
    faulty_cells: frozenset[int] = frozenset()
    """The BMS asks for these to be left out."""
    bms_silent: bool = False
    """The last readings stay, and grow old."""
    misread: Callable[[Measurements], Measurements] | None = None
    """Turns the readings into what the node is told."""
