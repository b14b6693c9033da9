"""The closed loop in real time, with gateway and pack each behind python-can's slcan driver on a pty."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from controller.control.step import Controller
from controller.gateway import Fault, Gateway, Inputs, Mode, Power, Start
from firmware_bridge.bus import open_link
from firmware_bridge.config.bus import Bus
from firmware_bridge.config.loader import override
from firmware_bridge.protocol import NodeMode, can_ids
from firmware_bridge.runtime.node_loop import NodeLoop
from firmware_bridge.runtime.stop import Stop
from firmware_bridge.runtime.ticker import Ticker
from hil.config import load_sim_config
from hil.inputs.cells import initial_cells
from hil.plant import Plant
from tests.bus.rigs import PATIENCE_S, SlcanWire

PERIOD_S = 0.2
SETTINGS = {
    "control.engine": "search",
    # In real time a command acts part of a period after its state set, so do not ride the limit.
    "control.margins.pack_voltage_v": 1.0,
    "service.max_trips": 1000,
}


class Rig:
    def __init__(self, stack, folder, period_s):
        config = override(load_sim_config(), SETTINGS | {"control.period_s": period_s})
        self.plant, stop = Plant(config, initial_cells(config)), Stop()
        self.gateway = Gateway(config, Controller(config), start=Start(enabled=True))
        self.wire, self.links = stack.enter_context(SlcanWire(folder)), {}
        for name in ("gateway", "pack"):
            port = self.wire.plug(name)
            bus = Bus(interface="slcan", channel=port, bitrate=500_000, options={"sleep_after_open": 0})
            self.links[name] = stack.enter_context(open_link(bus, can_ids(), send_budget_s=period_s))
        node_loop = NodeLoop(self.plant, self.links["pack"])
        self.ended_safe = stack.enter_context(ThreadPoolExecutor()).submit(node_loop.run, stop)
        stack.callback(stop.request)
        self.ticker = Ticker(period_s)

    def step(self, power_w):
        self.ticker.wait()
        link = self.links["gateway"]
        arrivals = link.receive()
        step = self.gateway.step(Inputs(time.monotonic(), arrivals, [Power((power_w,), 1.0)], link.health.up))
        link.send(step.frames)
        return step

    def run_until(self, condition, power_w):
        give_up_s = time.monotonic() + 2 * PATIENCE_S
        while not condition(step := self.step(power_w)):
            assert time.monotonic() < give_up_s, f"the gateway stayed in {step.mode} with {step.faults!r}"

    def delivers(self, power_w):
        return self.plant.last_period[0].power_w == pytest.approx(power_w, rel=0.001)

    def serve(self, power_w):
        self.run_until(lambda step: step.mode is Mode.RUNNING and self.delivers(power_w), power_w)


@contextmanager
def running(folder, period_s=PERIOD_S):
    with ExitStack() as stack:
        yield (rig := Rig(stack, folder, period_s))
    assert rig.ended_safe.result()
    assert not rig.plant.pack.violations


@pytest.mark.parametrize("side", ["gateway", "pack"])
def test_power_flows_again_after_an_adapter_has_been_away(tmp_path, side):
    with running(tmp_path) as rig:
        rig.serve(200.0)
        rig.serve(-100.0)
        rig.wire.unplug(side)
        expected = Fault.LINK_DOWN if side == "gateway" else Fault.DATA_STALE
        rig.run_until(lambda step: expected in step.faults and rig.plant.mode is NodeMode.SAFE, 200.0)
        assert not rig.links[side].health.up
        assert not rig.plant.pack.feedback().contactor_closed
        rig.wire.plug(side)
        rig.serve(300.0)
        assert rig.links[side].health.opens == 2


def test_no_period_is_missed_among_2000_foreign_frames_a_second(tmp_path):
    with running(tmp_path, period_s=0.3) as rig:
        rig.serve(200.0)
        rig.wire.flood(2000)
        steps = [rig.step(200.0) for _ in range(8)]
        assert [(step.mode, step.faults) for step in steps] == [(Mode.RUNNING, Fault.NONE)] * 8
        assert (rig.plant.mode, rig.plant.faults) == (NodeMode.CONNECTED, 0)
        for link in rig.links.values():
            assert link.health.foreign > 0.9 * rig.wire.foreign > 3500
            assert (link.health.unsent, link.health.garbled, link.health.overrun) == (0, 0, 0)
