"""From a configuration to a working rig. Files are checked before any bus is opened or line claimed."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import structlog

from firmware_bridge.bms.converter import ConverterEncoder
from firmware_bridge.bms.reader import BmsReader
from firmware_bridge.bridge.battery import Battery
from firmware_bridge.bridge.config import RigConfig
from firmware_bridge.bridge.converter import ConverterPort, OrderSink
from firmware_bridge.bridge.devices import Wire, read_devices, wire_of
from firmware_bridge.bridge.lines import Lines
from firmware_bridge.bridge.rig import Listeners, Rig
from firmware_bridge.bridge.sensing import Sensing
from firmware_bridge.bridge.switchgear import Switchgear
from firmware_bridge.bus import FrameLink, open_link
from firmware_bridge.config.bus import Bus
from firmware_bridge.estimator.store import StateKeeper
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.node import PackNode
from firmware_bridge.protocol import CommandAssembler, NodeMode
from firmware_bridge.runtime.node_loop import NodeLoop

log = structlog.get_logger()

LinkOpener = Callable[[Bus, set[int]], AbstractContextManager[FrameLink]]


@dataclass(frozen=True)
class Equipment:
    """How to reach the world; a dry run or a simulation puts in its own."""

    lines: AbstractContextManager[Lines]
    open_link: LinkOpener | None = None
    clock: Callable[[], float] = time.monotonic
    converter: Callable[[ConverterEncoder | None], OrderSink] | None = None
    """If given, it makes what gets the orders in place of the converter."""
    sender: int | None = None
    """The node's name on the bus. By default a random one."""


class Assembled(NamedTuple):
    rig: Rig
    link: FrameLink
    """To the gateway."""
    withheld: frozenset[int]
    """Identifiers that the node must not send there."""


@contextmanager
def open_rig(
    config: RigConfig, equipment: Equipment, estimator: StringEstimator | None = None
) -> Iterator[Assembled]:
    bridge, clock, settings = config.bridge, equipment.clock, config.bridge.converter
    reader, relay, encoder, status, withheld, doubts = read_devices(config)
    for doubt in doubts:
        log.warning(doubt)
    gateway_bus = config.bus
    bms_bus, converter_bus = bridge.bms.bus or gateway_bus, (settings and settings.bus) or gateway_bus
    sensing = Sensing(config, reader, estimator or _new_estimator(config), clock())
    from_gateway = CommandAssembler().can_ids | relay.can_ids | sensing.learning.can_ids
    wanted = [(gateway_bus, from_gateway), (bms_bus, reader.can_ids)]
    battery = Battery(config, settings) if settings and settings.presents else None
    if battery:
        wanted.append((gateway_bus, battery.can_ids))
    if status:
        wanted.append((converter_bus, status.can_ids))
    opener = equipment.open_link or partial(open_link, send_budget_s=config.control.period_s)

    with ExitStack() as stack:
        lines = stack.enter_context(equipment.lines)
        links: dict[Wire, FrameLink] = {}
        buses: dict[Wire, Listeners] = {}

        def join(bus: Bus) -> Listeners:
            wire = wire_of(bus)
            if wire not in links:
                identifiers = {i for other, ids in wanted if wire_of(other) == wire for i in ids}
                links[wire] = stack.enter_context(opener(bus, identifiers))
                buses[wire] = Listeners(None if wire == wire_of(gateway_bus) else links[wire], [])
            return buses[wire]

        join(gateway_bus).feeds.extend([relay.feed, sensing.learning.feed])
        if battery:
            join(gateway_bus).feeds.append(battery.feed)
        join(bms_bus).feeds.append(sensing.feed)
        converter: OrderSink | None = None
        if equipment.converter:
            converter = equipment.converter(encoder)
        elif settings and encoder and status:
            listeners = join(converter_bus)
            converter = ConverterPort(settings, encoder, status, links[wire_of(converter_bus)])
            listeners.feeds.append(converter.feed)
        switchgear = Switchgear(bridge.gpio, lines, config.pack.cells, clock)
        rig = Rig(switchgear, sensing, converter, relay, battery, list(buses.values()), clock)
        stack.callback(rig.let_go)
        yield Assembled(rig, links[wire_of(gateway_bus)], withheld)


@contextmanager
def open_bridge(config: RigConfig, equipment: Equipment) -> Iterator[NodeLoop]:
    """Yield the pack node's loop on the rig, ready to run."""
    settings, estimator = config.bridge.estimator, _new_estimator(config)
    with ExitStack() as stack:
        keeper = settings.state_file and stack.enter_context(
            StateKeeper(estimator, settings.state_file, settings.save_every_s)
        )
        rig, link, withheld = stack.enter_context(open_rig(config, equipment, estimator))
        rig.sensing.learning.keeper = keeper or None
        node = PackNode(_paced_by_bms(config, rig.sensing.reader), rig, sender=equipment.sender)

        def after(now_s: float) -> None:
            if rig.battery:
                rig.battery.look(node, now_s)
            rig.after(now_s, connected=node.mode is NodeMode.CONNECTED)
            rig.sensing.voltages.distrusted = node.distrusted
            if keeper:
                keeper.keep(now_s)

        yield NodeLoop(
            node,
            link,
            rig.before,
            after,
            rig.unload,
            clock=equipment.clock,
            due_s=rig.due_s,
            withheld=withheld,
        )


def _new_estimator(config: RigConfig) -> StringEstimator:
    return StringEstimator(config.cell, config.pack.cells, config.bridge.estimator)


def _paced_by_bms(config: RigConfig, reader: BmsReader) -> RigConfig:
    """The node's default for stale data is two control periods, which a BMS need not keep up with."""
    if config.node.measurement_timeout_s is not None:
        return config
    timeout_s = max(2 * config.control.period_s, reader.current_max_age_s + reader.delay_s)
    return config.model_copy(
        update={"node": config.node.model_copy(update={"measurement_timeout_s": timeout_s})}
    )
