"""The bridge and the devices round it as one node, which is stepped only when something is due."""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from typing import cast

from firmware_bridge.bridge.assembly import Equipment, open_bridge
from firmware_bridge.bus import FrameLink, Link
from firmware_bridge.config.bus import Bus
from firmware_bridge.errors import InputError
from firmware_bridge.node import Measurements, PackNode
from firmware_bridge.protocol import Command, CommandEncoder, Frame, NodeFault, NodeMode
from hil.config import SimConfig
from hil.plant.pack import SimulatedPack
from hil.rig import description
from hil.rig.bms import Bms, Sweeping
from hil.rig.converter import Cable, CanConverter
from hil.rig.inverter import StockInverter
from hil.rig.lines import WiredLines

CONVERTER_TIMEOUT_FRAMES = 3
START_UP_S = 30.0
"""The longest that a rig which is to start connected may take over it, besides its precharge."""


class SimulatedRig:
    """Implements `Node`. The BMS and the converter each have a bus of their own.

    Whoever steps it must have advanced the pack to that time. The bridge runs on the pack's clock.
    """

    can_ids: frozenset[int]
    """What the bridge listens to on the gateway's bus."""

    def __init__(
        self, config: SimConfig, pack: SimulatedPack, *, sender: int | None, connected: Command | None
    ) -> None:
        timing, bridge = pack.timing, description.bridge_config(config, pack.state)
        assert bridge.bridge.converter
        period_s, stock = bridge.bridge.converter.period_s, description.inverter(config)
        self.inverter = stock and StockInverter(config, stock, pack, period_s)
        self._sweeping = Sweeping(config.pack.cells, timing.sweep_ticks, description.sensors(config))
        pack.charges_own_link = (
            bridge.bridge.gpio.precharge is None and bridge.bridge.bms.link_voltage is not None
        )
        self._pack = pack
        self._lines = WiredLines(bridge.bridge.gpio.pins(), pack)
        self._bms = Bms(pack, self._firmware, timing.bms_period_s, timing.bms_delay_s)
        self._cable = Cable(pack, self.inverter or CanConverter(pack, CONVERTER_TIMEOUT_FRAMES * period_s))
        self._resources = ExitStack()
        equipment = Equipment(nullcontext(self._lines), self._open_link, self._clock, sender=sender)
        self._loop = self._resources.enter_context(open_bridge(bridge, equipment))
        self.node = cast(PackNode, self._loop.node)
        self.settings = self.node.settings
        if connected:
            self._connect(connected)
        self.next_step_s = -math.inf

    @property
    def mode(self) -> NodeMode:
        return self.node.mode

    @property
    def faults(self) -> NodeFault:
        return self.node.faults

    def shutdown(self) -> None:
        self.node.shutdown()
        self.next_step_s = -math.inf

    def close(self) -> None:
        """End the bridge with no safe sequence, as an error may."""
        self._resources.close()

    def step(self, frames: Iterable[Frame], now_s: float) -> list[Frame]:
        own_s = self._pack.elapsed_s
        sent = self._step(list(frames))
        self.next_step_s = round(now_s + self._due_s() - own_s, 6)
        return sent

    def _step(self, frames: list[Frame]) -> list[Frame]:
        loop, now_s = self._loop, self._pack.elapsed_s
        if self._bms.next_arrival_s <= now_s:
            self._cable.tick()
        loop.before([(now_s, frame) for frame in frames], now_s)
        sent = self.node.step(frames, now_s)
        loop.after(now_s)
        return sent

    def _firmware(self, measured: Measurements, tick: int) -> list[Frame]:
        return self._sweeping(self.inverter.rippled(measured) if self.inverter else measured, tick)

    def _due_s(self) -> float:
        return min(
            self.node.next_timer_s, self._loop.due_s(), self._bms.next_arrival_s, self._lines.next_move_s
        )

    def _clock(self) -> float:
        return self._pack.elapsed_s

    def _open_link(self, bus: Bus, wanted: set[int]) -> AbstractContextManager[FrameLink]:
        if bus.channel == description.CONVERTER_CHANNEL:
            return Link(self._cable.open, wanted, clock=self._clock, sleep=lambda _: None, name="converter")
        if bus.channel == description.BMS_CHANNEL:
            return nullcontext(self._bms)
        self.can_ids = frozenset(wanted)
        return nullcontext(Link(self._cable.open))  # never opened, as the gateway's frames go through `step`

    def _connect(self, command: Command) -> None:
        """A bridge always starts safe, so run it, in whole periods, until it has connected."""
        pack, settings, encoder = self._pack, self.settings, CommandEncoder()
        period_s = settings.state_period_us / 1e6
        while self.mode is not NodeMode.CONNECTED:
            if pack.elapsed_s > START_UP_S + settings.precharge_timeout_us / 1e6:
                names = ", ".join(str(fault.name).lower() for fault in self.faults) or "no readings"
                raise InputError(f"plant.hardware: the simulated rig does not connect: {names}")
            end_s = round(pack.elapsed_s + period_s, 6)
            # Standing down clears a fault that held the pack back while the BMS made its first sweep.
            self._step(encoder.encode(replace(command, connect=not self.faults, sender=0)))
            while (due_s := self._due_s()) < end_s:
                pack.advance(due_s - pack.elapsed_s)
                self._step([])
            pack.advance(end_s - pack.elapsed_s)
        pack.end_period()
