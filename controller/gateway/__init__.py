"""The gateway's decisions, with no I/O and no clock. Simulation, service and replay all drive this."""

from controller.gateway.core import Gateway
from controller.gateway.faults import Fault
from controller.gateway.machine import Mode
from controller.gateway.orders import (
    Current,
    Disable,
    Enable,
    Exclude,
    Order,
    Power,
    Replace,
    Request,
    Reset,
    Source,
)
from controller.gateway.step import Inputs, Start, Step

__all__ = [
    "Current",
    "Disable",
    "Enable",
    "Exclude",
    "Fault",
    "Gateway",
    "Inputs",
    "Mode",
    "Order",
    "Power",
    "Replace",
    "Request",
    "Reset",
    "Source",
    "Start",
    "Step",
]
