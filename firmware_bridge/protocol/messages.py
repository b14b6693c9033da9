"""What gateway and pack tell each other, as values. Current and power are positive for discharge."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.estimator.flaws import Flaw
from firmware_bridge.protocol.faults import NodeFault as NodeFault


class Frame(NamedTuple):
    can_id: int
    data: bytes
    extended: bool = False


class NodeMode(IntEnum):
    SAFE = 0
    """No current, contactor open, every cell bypassed."""
    PRECHARGE = 1
    CONNECTED = 2
    STOPPING = 3


class Replacement(NamedTuple):
    """An order to forget what has been learned of one cell."""

    cell: int
    ticket: int
    """16 bits that tell this order from the one before."""


@dataclass(frozen=True, eq=False)
class Learned:
    """What the node's estimator knows of each cell, besides its SOC and SOH."""

    resistance: Floats
    """As a factor on the described series resistance."""
    soh_sigma: Floats
    wanted_end: Floats
    """1 for a cell that should be taken to full, and -1 to empty, so that its capacity shows; otherwise 0."""
    flaws: tuple[Flaw, ...] = ()
    replaced: Replacement | None = None
    """The last such order that was carried out."""
    unsaved: bool = False
    """The node's disk refuses to keep all this."""

    @cached_property
    def joint_ohm(self) -> Floats:
        """The resistance that a cell has been found to have beyond the others. 0 for a sound one."""
        joint_ohm = np.zeros(len(self.resistance))
        for cell, kind, figure in self.flaws:
            if kind == "resistance" and cell is not None:
                joint_ohm[cell] = max(figure, 0.0)
        return joint_ohm


@dataclass(frozen=True, eq=False)
class PackState:
    """One whole state set from the pack node. A value that was not measured is NaN."""

    voltage_v: Floats
    soc: Floats
    soh: Floats
    temperature_c: Floats
    engaged: Bools
    """Switch feedback."""
    lost: Bools
    """Cells that the node will not engage: faulty, or stuck bypassed."""
    current_a: float
    pack_voltage_v: float
    contactor_closed: bool
    mode: NodeMode
    faults: NodeFault
    soc_sigma: Floats | None = None
    """The standard deviation of each SOC, where an estimator gives one."""
    current_limit_a: tuple[float, float] | None = None
    """The BMS's own limits, if it gives any: for charge (negative) and discharge. Infinite for no limit."""
    learned: Learned | None = None
    """From a node with an estimator, once it has told of every cell."""


@dataclass(frozen=True, eq=False)
class Command:
    connect: bool
    """False asks for the safe state; the other fields then count for nothing."""
    engaged: Bools
    current_a: float
    power_w: float
    """The power that this current should give, for a converter that holds power."""
    reset: bool = False
    """Clear the node's latched faults. The node acts on the change from False to True."""
    sender: int = 0
    """16 bits, drawn at random by each controller as it starts, so that two on one bus can be told apart."""


@dataclass(frozen=True)
class PowerRequest:
    power_w: tuple[float, ...]
    """The request now, then the preview of it, one value a period."""


@dataclass(frozen=True)
class CurrentRequest:
    current_a: tuple[float, ...]
    """The request now, then the preview of it, one value a period."""


@dataclass(frozen=True)
class LoadLimits:
    """What the gateway publishes each step for a load that sets its own current."""

    current_a: tuple[float, float]
    """For charge (negative) and for discharge."""
    voltage_v: tuple[float, float]


@dataclass(frozen=True)
class Status:
    """What the gateway publishes each step. The names are those of the DBC's value tables."""

    state: str
    engine: str
    plan: str
    limited_by: str
    shortfall_w: float
    available_discharge_w: float
    available_charge_w: float
    faults: int
