"""The service's real loop, on a clock and a bus that a test moves."""

from contextlib import contextmanager

from controller.control.step import Controller
from controller.service.assembly import open_loop
from firmware_bridge.bus import BusHealth
from tests.gateway.harness import node_bench, small_config


class World:
    """A pack node behind a link. It outlives any one service."""

    def __init__(self, state_dir, changes=None):
        self.config = small_config({"service.enable_at_start": True} | (changes or {}))
        self.state_dir = state_dir
        self.bench = node_bench(self.config)
        self.rig = self.bench.rig
        self.health = BusHealth(up=True)
        self.controller = Controller(self.config)

    def receive(self, wait_s=0.0):
        frames, self.bench.sent = self.bench.sent, []
        return [(self.bench.now_s, frame) for frame in frames if self.health.up]

    def send(self, frames):
        self.bench.step(frames if self.health.up else [])

    @contextmanager
    def service(self, **options):
        clock = lambda: self.bench.now_s  # noqa: E731
        with open_loop(
            self.config, self.controller, self, self.state_dir, clock=clock, **options
        ) as self.loop:
            yield self.loop

    def run(self, periods, *orders):
        for order in orders:
            self.loop.desk.submit(order)
        for _ in range(periods):
            self.bench.wait(max(0.0, self.loop.next_tick_s - self.bench.now_s))
            assert self.loop.poll()
        self.bench.wait(0.4)
        assert not self.rig.hazards
        return self.loop.last
