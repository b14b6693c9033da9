"""What gateway and pack tell each other, as values. Current and power are positive for discharge."""

from dataclasses import dataclass
from enum import IntEnum, IntFlag, auto
from typing import NamedTuple

from firmware_bridge.arrays import Bools, Floats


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


class NodeFault(IntFlag):
    """The order is the order of the bits on the bus, so a new fault goes last."""

    COMMAND_TIMEOUT = auto()
    TWO_SENDERS = auto()
    MEASUREMENT_STALE = auto()
    MEASUREMENT_INVALID = auto()
    BMS_ALARM = auto()
    SHUTDOWN = auto()
    CELL_COUNT = auto()
    EMPTY_STRING = auto()
    CURRENT_REFUSED = auto()
    LOST_CELL_ENGAGED = auto()
    CELL_OVERVOLTAGE = auto()
    CELL_UNDERVOLTAGE = auto()
    OVERTEMPERATURE = auto()
    UNDERTEMPERATURE = auto()
    OVERCURRENT = auto()
    PACK_VOLTAGE = auto()
    SWITCH_STUCK = auto()
    CONTACTOR_WELDED = auto()
    CONTACTOR_OPEN = auto()
    PRECHARGE_FAILED = auto()
    EMERGENCY_STOP = auto()


REFUSALS = (
    NodeFault.CELL_COUNT | NodeFault.EMPTY_STRING | NodeFault.CURRENT_REFUSED | NodeFault.LOST_CELL_ENGAGED
)
"""Why the last command was refused. Every other fault stops the pack."""

LATCHED = (
    NodeFault.CELL_OVERVOLTAGE
    | NodeFault.CELL_UNDERVOLTAGE
    | NodeFault.OVERTEMPERATURE
    | NodeFault.UNDERTEMPERATURE
    | NodeFault.OVERCURRENT
    | NodeFault.PACK_VOLTAGE
    | NodeFault.SWITCH_STUCK
    | NodeFault.CONTACTOR_WELDED
    | NodeFault.CONTACTOR_OPEN
    | NodeFault.PRECHARGE_FAILED
    | NodeFault.EMERGENCY_STOP
)
"""Faults that stay until `Command.reset`. The rest clear with their cause, but one that has stopped the
pack also waits for a command for the safe state."""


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
