"""From a configuration to a working rig. Files are checked before any bus is opened or line claimed."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.bms.converter import SetPointEncoder
from firmware_bridge.bms.reader import BmsReader
from firmware_bridge.bridge.config import RigConfig
from firmware_bridge.bridge.lines import Lines
from firmware_bridge.bridge.rig import ConverterPort, Rig, SetPointSink
from firmware_bridge.bridge.sensing import Sensing
from firmware_bridge.bridge.switchgear import Switchgear
from firmware_bridge.bus import FrameLink, open_link
from firmware_bridge.config.bus import Bus
from firmware_bridge.errors import InputError
from firmware_bridge.estimator.store import SocSaver, load_soc
from firmware_bridge.node import PackNode
from firmware_bridge.protocol import CommandAssembler, can_ids
from firmware_bridge.runtime.node_loop import NodeLoop

LinkOpener = Callable[[Bus, set[int]], AbstractContextManager[FrameLink]]


@dataclass(frozen=True)
class Equipment:
    """How to reach the world; a dry run or a simulation puts in its own."""

    lines: AbstractContextManager[Lines]
    open_link: LinkOpener | None = None
    clock: Callable[[], float] = time.monotonic
    converter: Callable[[SetPointEncoder | None], SetPointSink] | None = None
    """If given, it makes what gets the set-point in place of the converter."""


@contextmanager
def open_rig(config: RigConfig, equipment: Equipment) -> Iterator[tuple[Rig, FrameLink]]:
    """Yield the drivers, and the link to the gateway."""
    bridge, cells, clock = config.bridge, config.pack.cells, equipment.clock
    reader = BmsReader(bridge.bms, cells)
    encoder = SetPointEncoder(bridge.converter, config.limits.current_a) if bridge.converter else None
    bms_bus = bridge.bms.bus or config.bus
    converter_bus = (bridge.converter and bridge.converter.bus) or config.bus
    if _same_wire(bms_bus, config.bus):
        _refuse_clash("bms", reader.can_ids)
    if encoder and _same_wire(converter_bus, config.bus):
        _refuse_clash("converter", frozenset({encoder.can_id}))
    soc = _starting_soc(config)
    opener = equipment.open_link or partial(open_link, send_budget_s=config.control.period_s)

    with ExitStack() as stack:
        lines = stack.enter_context(equipment.lines)
        opened: list[tuple[Bus, FrameLink]] = []

        def link_to(bus: Bus) -> FrameLink:
            for other, link in opened:
                if _same_wire(bus, other):
                    return link
            wanted = set(CommandAssembler().can_ids) if _same_wire(bus, config.bus) else set()
            wanted |= reader.can_ids if _same_wire(bus, bms_bus) else set()
            opened.append((bus, stack.enter_context(opener(bus, wanted))))
            return opened[-1][1]

        link, bms_link = link_to(config.bus), link_to(bms_bus)
        converter: SetPointSink | None = None
        if equipment.converter:
            converter = equipment.converter(encoder)
        elif encoder and bridge.converter:
            converter = ConverterPort(encoder, link_to(converter_bus), bridge.converter.period_s)
        switchgear = Switchgear(bridge.gpio, lines, cells, clock)
        sensing = Sensing(config, reader, bridge.estimator, soc, clock())
        rig = Rig(switchgear, sensing, converter, None if bms_link is link else bms_link, clock)
        stack.callback(rig.let_go)
        yield rig, link


@contextmanager
def open_bridge(config: RigConfig, equipment: Equipment) -> Iterator[NodeLoop]:
    """Yield the pack node's loop on the rig, ready to run."""
    estimator = config.bridge.estimator
    with ExitStack() as stack:
        saver = estimator.state_file and stack.enter_context(
            SocSaver(estimator.state_file, estimator.save_every_s)
        )
        rig, link = stack.enter_context(open_rig(config, equipment))

        def after(now_s: float) -> None:
            rig.after(now_s)
            if saver:
                saver.offer(rig.sensing.estimated_soc)

        node = PackNode(_paced_by_bms(config, rig.sensing.reader), rig)
        yield NodeLoop(node, link, rig.before, after, rig.unload, clock=equipment.clock)


def _paced_by_bms(config: RigConfig, reader: BmsReader) -> RigConfig:
    """The node's default for stale data is two control periods, which a BMS need not keep up with."""
    if config.node.measurement_timeout_s is not None:
        return config
    timeout_s = max(2 * config.control.period_s, reader.current_max_age_s + reader.delay_s)
    return config.model_copy(
        update={"node": config.node.model_copy(update={"measurement_timeout_s": timeout_s})}
    )


def _starting_soc(config: RigConfig) -> Floats:
    estimator, cells = config.bridge.estimator, config.pack.cells
    saved = load_soc(estimator.state_file, cells) if estimator.state_file else None
    if saved is not None:
        return saved
    return np.full(cells, np.nan if estimator.initial_soc is None else estimator.initial_soc, dtype=float)


def _same_wire(one: Bus, other: Bus) -> bool:
    return (one.interface, one.channel) == (other.interface, other.channel)


def _refuse_clash(device: str, identifiers: frozenset[int]) -> None:
    if clashes := identifiers & set(can_ids()):
        raise InputError(
            f"bridge.{device}: identifier {min(clashes):#x} is one of packrank's own; "
            f"put the {device} on another bus, with [bridge.{device}.bus]"
        )
