"""The CAN protocol between gateway and pack. packrank.dbc is its single source."""

from firmware_bridge.protocol.collector import Rejection
from firmware_bridge.protocol.command import CommandAssembler, CommandEncoder
from firmware_bridge.protocol.dbc import DBC_PATH
from firmware_bridge.protocol.faults import LATCHED, REFUSALS, NodeFault
from firmware_bridge.protocol.layout import can_ids, optional_ids
from firmware_bridge.protocol.limits import LimitsAssembler, LimitsEncoder
from firmware_bridge.protocol.messages import (
    Command,
    CurrentRequest,
    Frame,
    Learned,
    LoadLimits,
    NodeMode,
    PackState,
    PowerRequest,
    Replacement,
    Status,
)
from firmware_bridge.protocol.replace import ReplaceAssembler, ReplaceEncoder
from firmware_bridge.protocol.request import (
    CurrentRequestAssembler,
    CurrentRequestEncoder,
    RequestAssembler,
    RequestEncoder,
)
from firmware_bridge.protocol.sets import new_sender
from firmware_bridge.protocol.state import StateAssembler, StateEncoder
from firmware_bridge.protocol.status import StatusAssembler, StatusEncoder

__all__ = [
    "DBC_PATH",
    "LATCHED",
    "REFUSALS",
    "Command",
    "CommandAssembler",
    "CommandEncoder",
    "CurrentRequest",
    "CurrentRequestAssembler",
    "CurrentRequestEncoder",
    "Frame",
    "Learned",
    "LimitsAssembler",
    "LimitsEncoder",
    "LoadLimits",
    "NodeFault",
    "NodeMode",
    "PackState",
    "PowerRequest",
    "Rejection",
    "ReplaceAssembler",
    "ReplaceEncoder",
    "Replacement",
    "RequestAssembler",
    "RequestEncoder",
    "StateAssembler",
    "StateEncoder",
    "Status",
    "StatusAssembler",
    "StatusEncoder",
    "can_ids",
    "new_sender",
    "optional_ids",
]
