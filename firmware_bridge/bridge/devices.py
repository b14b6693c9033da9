"""The BMS and the converter, as their DBCs and mappings describe them. Nothing here touches hardware."""

from collections.abc import Iterator
from typing import NamedTuple

from firmware_bridge.bms.conditions import Conditions
from firmware_bridge.bms.converter import ConverterEncoder
from firmware_bridge.bms.dbc import Dbc
from firmware_bridge.bms.reader import BmsReader
from firmware_bridge.bridge.config import RigConfig
from firmware_bridge.bridge.limits import LimitsRelay
from firmware_bridge.config.bus import Bus
from firmware_bridge.config.converter import Converter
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
    if converter and encoder:
        doubts += _converter_doubts(config, converter, encoder)
    return Devices(reader, relay, encoder, status, withheld, doubts)


def _converter_doubts(config: RigConfig, converter: Converter, encoder: ConverterEncoder) -> Iterator[str]:
    """A voltage that its signal cannot carry is sent as far as the signal goes, which may be unsafe."""
    low_v, high_v = config.load.voltage_v or config.limits.pack_voltage_v
    if count := config.load.cells:
        high_v = min(high_v, count * config.limits.cell_voltage_v[1])
    for key, (least_v, most_v) in encoder.spans.items():
        carries = f"bridge.converter.{key} can only be sent as {least_v:g} V to {most_v:g} V"
        if key.endswith("_v") and least_v >= high_v:
            raise InputError(f"{carries}, and the string stays under {high_v:g} V")
        if key in ("limits.highest_v", "summary.high_limit_v") and most_v < high_v - 1e-6:
            yield f"{carries}, so the load will not charge the string to {high_v:g} V"
        if key in ("limits.lowest_v", "summary.low_limit_v") and most_v < low_v - 1e-6:
            yield f"{carries}, so only the current limit will stop a discharge at {low_v:g} V"
    others = {wire_of(config.bus), wire_of(config.bridge.bms.bus or config.bus)}
    if converter.profile and wire_of(converter.bus or config.bus) in others:
        yield "an inverter expects no other frames on its bus; give it its own, with [bridge.converter.bus]"
    if converter.profile and not count:
        yield "each change of the cell count sends a surge into the inverter's capacitors; set load.cells"
    if count and not config.bridge.gpio.bypass and config.node.dead_time_s:
        yield "with one line a cell, a swap leaves the string a cell short unless node.dead_time_s is 0"


def wire_of(bus: Bus) -> Wire:
    return bus.interface, bus.channel
