"""What gateway and pack tell each other, as values. Current and power are positive for discharge."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from firmware_bridge.arrays import Bools, Floats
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
