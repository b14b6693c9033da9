"""The closed loop in real time, with gateway and pack each behind python-can's slcan driver on a pty."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from controller.control.step import Controller
from controller.gateway import Fault, Gateway, Inputs, Mode, Power, Start
from firmware_bridge.bus import open_link
from firmware_bridge.config.bus import Bus
from firmware_bridge.config.loader import override
from firmware_bridge.protocol import NodeMode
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
    "control.period_s": PERIOD_S,
    # In real time a command acts part of a period after its state set, so do not ride the limit.
    "control.margins.pack_voltage_v": 1.0,
    "service.max_trips": 1000,
}


@pytest.mark.parametrize("side", ["gateway", "pack"])
def test_power_flows_again_after_an_adapter_has_been_away(tmp_path, side):
    config = override(load_sim_config(), SETTINGS)
    plant, stop = Plant(config, initial_cells(config)), Stop()
    gateway = Gateway(config, Controller(config), start=Start(enabled=True))

    with ExitStack() as stack:
        wire = stack.enter_context(SlcanWire(tmp_path))
        links = {}
        for name in ("gateway", "pack"):
            bus = Bus(
                interface="slcan", channel=wire.plug(name), bitrate=500_000, options={"sleep_after_open": 0}
            )
            links[name] = stack.enter_context(open_link(bus, send_budget_s=PERIOD_S))
        pack_ended_safe = stack.enter_context(ThreadPoolExecutor()).submit(
            NodeLoop(plant, links["pack"]).run, stop
        )
        stack.callback(stop.request)
        link, ticker = links["gateway"], Ticker(PERIOD_S)

        def run_until(condition, power_w):
            give_up_s = time.monotonic() + 2 * PATIENCE_S
            while ticker.wait().deadline_s < give_up_s:
                arrivals = link.receive()
                step = gateway.step(
                    Inputs(time.monotonic(), arrivals, [Power((power_w,), 1.0)], link.health.up)
                )
                link.send(step.frames)
                if condition(step):
                    return step
            pytest.fail(f"the gateway stayed in {step.mode} with {step.faults!r}")

        def serve(power_w):
            delivered = pytest.approx(power_w, rel=0.001)
            run_until(
                lambda step: step.mode is Mode.RUNNING and plant.last_period[0].power_w == delivered, power_w
            )

        serve(200.0)
        serve(-100.0)
        wire.unplug(side)
        expected = Fault.LINK_DOWN if side == "gateway" else Fault.DATA_STALE
        run_until(lambda step: expected in step.faults and plant.mode is NodeMode.SAFE, 200.0)
        assert not links[side].health.up
        assert not plant.pack.feedback().contactor_closed
        wire.plug(side)
        serve(300.0)
        assert links[side].health.opens == 2

    assert pack_ended_safe.result()
    assert not plant.pack.violations
