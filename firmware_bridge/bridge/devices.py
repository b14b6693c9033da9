"""The BMS and the converter, as their DBCs and mappings describe them. Nothing here touches hardware."""

from typing import NamedTuple

from firmware_bridge.bms.conditions import Conditions
from firmware_bridge.bms.converter import ConverterEncoder
from firmware_bridge.bms.dbc import Dbc
from firmware_bridge.bms.reader import BmsReader
from firmware_bridge.bridge.config import RigConfig
from firmware_bridge.bridge.limits import LimitsRelay
from firmware_bridge.config.bus import Bus
from firmware_bridge.errors import InputError
from firmware_bridge.protocol import can_ids, optional_ids

Wire = tuple[str, str | int]

DISPENSABLE = {
    optional_ids("Detail"): "the BMS's current limits or the uncertainty of SOC",
    optional_ids("Learned", "Replace"): "the estimator's findings, and `packrank replace` does not work",
}


class Devices(NamedTuple):
    reader: BmsReader
    relay: LimitsRelay
    encoder: ConverterEncoder | None
    status: Conditions | None
    """The converter's."""
    withheld: frozenset[int]
    """Identifiers that the node must not send on the gateway's bus."""
    doubts: list[str]
    """What loads, but is probably wrong."""


def read_devices(config: RigConfig) -> Devices:
    """Raises all that the bridge would refuse in these files, so `packrank check` calls it too."""
    bms, converter = config.bridge.bms, config.bridge.converter
    reader = BmsReader(bms, config.pack.cells, hot_c=config.limits.temperature_c[1])
    relay, encoder, status = LimitsRelay(config), None, None
    used = [("bms", bms.bus, reader.can_ids)]
    if converter:
        encoder = ConverterEncoder(converter, config.limits)
        tables = [converter.status] if converter.status else []
        status = Conditions(Dbc(converter.dbc), tables, "bridge.converter.status")
        used.append(("converter", converter.bus, encoder.can_ids | status.can_ids))

    # A device may not have an identifier that packrank needs. packrank gives way on the others.
    needed = can_ids() - optional_ids() | relay.can_ids
    withheld, doubts = frozenset[int](), list(reader.doubts)
    for device, bus, identifiers in used:
        if bus and wire_of(bus) != wire_of(config.bus):
            continue
        advice = f"put the {device} on another bus, with [bridge.{device}.bus]"
        if clashes := identifiers & needed:
            raise InputError(
                f"bridge.{device}: identifier {min(clashes):#x} is one of packrank's own; {advice}"
            )
        for ours, lost in DISPENSABLE.items():
            if clashes := identifiers & ours:
                withheld |= ours
                clash = f"the {device} has identifier {min(clashes):#x}"
                doubts.append(f"{clash}, so the gateway is not sent {lost}; {advice}")
    return Devices(reader, relay, encoder, status, withheld, doubts)


def wire_of(bus: Bus) -> Wire:
    return bus.interface, bus.channel
