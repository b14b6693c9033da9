"""The simulated pack and its node as one device on the bus, which is stepped like a node."""

from collections import deque
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from controller.mpc.model import CellStates, PackModel
from firmware_bridge.arrays import Bools
from firmware_bridge.config import PackConfig
from firmware_bridge.node import Drivers, PackNode
from firmware_bridge.node.settings import microseconds
from firmware_bridge.protocol import Command, Frame, NodeFault, NodeMode
from firmware_bridge.runtime.node_loop import Node
from hil.config import SimConfig
from hil.plant.operation import Operation
from hil.plant.pack import SimulatedPack
from hil.plant.watch import Violation


class NodeFactory(Protocol):
    def __call__(
        self, config: PackConfig, drivers: Drivers, *, sender: int | None, connected: Command | None
    ) -> Node: ...


class Plant:
    def __init__(
        self,
        config: SimConfig,
        cells: CellStates,
        *,
        connected: bool = False,
        sender: int | None = None,
        make_node: NodeFactory = PackNode,
    ) -> None:
        """`make_node` is for hardware without a bridge, as a rig's bridge makes its own node."""
        pattern = resting_pattern(config, cells) if connected else None
        first = None if pattern is None else Command(True, pattern, 0.0, 0.0)
        self.node: Node
        if config.plant.hardware == "rig":
            from hil.rig.rig import SimulatedRig  # only a rig needs cantools, which is slow to import

            self.pack = SimulatedPack(config, cells)
            self.node = SimulatedRig(config, self.pack, sender=sender, connected=first)
        else:
            if config.plant.hardware == "ideal":
                config = config.model_copy(update={"node": config.node.for_ideal_hardware()})
            self.pack = SimulatedPack(config, cells, pattern)
            self.node = make_node(config, self.pack, sender=sender, connected=first)
        self.settings = self.node.settings
        self.last_period: tuple[Operation, frozenset[Violation]] = (self.pack.operation, frozenset())
        """What the pack did in the last whole period, and what went wrong in it."""
        self._polls = config.plant.hardware != "rig"  # a rig's node hears of the cells from its BMS
        self._load_leads = config.load.leads
        self._period_us = microseconds(config.control.period_s)
        self._delay_us = config.plant.delay_steps * self._period_us
        self._delayed: deque[tuple[int, list[Frame]]] = deque()
        self._now_us: int | None = None
        self._period_end_us = 0

    @property
    def mode(self) -> NodeMode:
        return self.node.mode

    @property
    def faults(self) -> NodeFault:
        return self.node.faults

    @property
    def next_step_s(self) -> float:
        due_s = self.node.next_step_s
        if self._polls and self._now_us is not None:
            due_s = min(due_s, (self._now_us + self.pack.next_look_us - self.pack.agenda.now_us) / 1e6)
        return min(due_s, self._delayed[0][0] / 1e6) if self._delayed else due_s

    def shutdown(self) -> None:
        self.node.shutdown()

    def advance_to(self, now_s: float) -> None:
        """Let time pass for the cells, with the outputs as they stand."""
        now_us = microseconds(now_s)
        if self._now_us is None:
            self._now_us, self._period_end_us = now_us, now_us + self._period_us
        while self._now_us < now_us:
            until_us = min(now_us, self._period_end_us)
            self.pack.advance((until_us - self._now_us) / 1e6)
            self._now_us = until_us
            if until_us == self._period_end_us:
                self.last_period = self.pack.end_period()
                self._period_end_us += self._period_us

    def step(self, frames: Iterable[Frame], now_s: float) -> list[Frame]:
        """Advance to `now_s`, give the node the frames received, and return those to send."""
        self.advance_to(now_s)
        now_us = microseconds(now_s)
        frames = list(frames)
        if learning := self.pack.learning:
            for frame in frames:
                learning.feed(frame)
        if published := self.node.step(frames, now_s):
            self._delayed.append((now_us + self._delay_us, published))
        if self._load_leads and not self.pack.inverter:
            self.pack.enable_converter(self.node.mode is NodeMode.CONNECTED)
        due = []
        while self._delayed and self._delayed[0][0] <= now_us:
            due += self._delayed.popleft()[1]
        return due


def resting_pattern(config: SimConfig, cells: CellStates) -> Bools:
    """The first cells: `load.cells`, or as many as come nearest to the middle of the voltage range."""
    string_v = np.cumsum(PackModel.from_config(config).ocv(cells.soc))
    last = np.abs(string_v - sum(config.limits.pack_voltage_v) / 2).argmin()
    pattern: Bools = np.arange(config.pack.cells) < (config.load.cells or last + 1)
    return pattern
