"""The pack node's faults, and what each does."""

from enum import IntFlag, auto


class NodeFault(IntFlag):
    """The order is that of the 24 bits on the bus. A gateway stops for a bit that it does not know."""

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
    CURRENT_MISMATCH = auto()
    MEASUREMENT_FROZEN = auto()
    CONVERTER_FAULT = auto()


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
    | NodeFault.CURRENT_MISMATCH
)
"""Faults that stay until `Command.reset`. The rest clear with their cause, but one that has stopped the
pack also waits for a command for the safe state."""
