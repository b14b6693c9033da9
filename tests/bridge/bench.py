"""The example rig in simulated time: the real bridge, wired to a simulated pack, BMS and converter."""

from contextlib import nullcontext

import numpy as np

from firmware_bridge.bridge.assembly import Equipment
from firmware_bridge.bridge.config import load_rig
from firmware_bridge.bus import BusHealth
from firmware_bridge.config.loader import override
from firmware_bridge.protocol import Command, CommandEncoder, StateAssembler
from hil.config import load_sim_config
from hil.inputs.cells import at_rest
from hil.plant import SimulatedPack
from hil.rig.bms import Bms
from tests.bridge.devices import EXAMPLE, WatchedLines, converter_set_point, example_bms

CONVERTER_ID = 0x310
BMS_PERIOD_S = 0.1
BMS_LAG_S = 0.06
"""From a sample to its frame. Samples are taken 30 ms into each tenth of a second."""


def rig_config(changes=()):
    return override(load_rig(EXAMPLE / "rig.toml"), {"bridge.estimator.state_file": None, **dict(changes)})


class Bench:
    """Also the bridge's link: time passes while the bridge waits for frames."""

    def __init__(self, config, sim=None, cells=None, bms=example_bms):
        sim = sim or load_sim_config()
        self.config = config
        self.pack = SimulatedPack(sim, cells or at_rest(sim, np.full(20, 0.6), np.ones(20)))
        self.bms = bms
        self.health = BusHealth(up=True)
        self.lines = WatchedLines(config.bridge.gpio, self.pack)
        self.equipment = Equipment(nullcontext(self.lines), lambda bus, wanted: nullcontext(self), self.clock)
        self.to_gateway = []
        self.set_points = []
        self.state = None
        self.patience_s = None
        """If set, how long `receive` waits, whatever it is asked."""
        self._bms = Bms(self.pack, lambda *sample: self.bms(*sample), BMS_PERIOD_S, BMS_LAG_S)
        self._delivered = []
        self._commands = CommandEncoder()
        self._states = StateAssembler(cells=20)

    @property
    def now_s(self):
        return self.pack.elapsed_s

    def clock(self):
        return self.now_s

    def send(self, frames, urgent=False):
        for frame in frames:
            if frame.can_id == CONVERTER_ID:
                current_a = converter_set_point(frame)
                if not self.set_points or current_a != self.set_points[-1][1]:
                    self.pack.set_converter(current_a, 0.0)
                self.set_points.append((self.now_s, current_a))
            else:
                self.to_gateway.append((self.now_s, frame))
                self.state = self._states.feed(frame) or self.state

    def receive(self, wait_s=0.0):
        if not self._delivered:
            wait_s = wait_s if self.patience_s is None else self.patience_s
            self.pack.advance(max(min(wait_s, self._bms.next_arrival_s - self.now_s), 1e-6))
        arrived, self._delivered = self._delivered, []
        return arrived + self._bms.receive()

    def deliver(self, frames):
        self._delivered += [(self.now_s, frame) for frame in frames]

    def command(self, cells, current_a=0.0, connect=True):
        engaged = np.isin(np.arange(20), list(cells))
        self.deliver(self._commands.encode(Command(connect, engaged, current_a, 0.0, sender=1)))

    def run(self, loop, seconds):
        """Skips the polls at which nothing can have changed, which keeps long runs quick."""
        end_s = round(self.now_s + seconds, 6)
        while self.now_s < end_s:
            self.patience_s = min(loop.node.next_step_s, self.lines.next_move_s, end_s) - self.now_s
            loop.step()
        self.patience_s = None

    def hold(self, loop, cells, current_a, periods):
        for _ in range(periods):
            self.command(cells, current_a)
            self.run(loop, 1.0)
