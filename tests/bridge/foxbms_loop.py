"""Gateway and bridge in closed loop, with the simulated pack seen only through foxBMS 2's frames."""

from contextlib import contextmanager

import numpy as np

from controller.cli.init import TEMPLATE
from controller.control.step import Controller
from controller.gateway import Gateway, Inputs, Mode, Power, Start
from firmware_bridge.bridge.assembly import open_bridge
from firmware_bridge.config.loader import override
from hil.config import load_sim_config
from tests.bridge.bench import Bench, rig_config
from tests.bridge.devices import FOXBMS_DBC
from tests.bridge.foxbms import FoxBms

NOISY = {"control.engine": "search", "plant.voltage_noise_v": 0.002, "plant.current_gain_error": 0.005}


def sim_config(changes=()):
    """What `packrank init` writes, and a plant with 2 mV of noise and 0.5 % of gain error."""
    return override(load_sim_config(TEMPLATE), NOISY | dict(changes))


class FoxLoop:
    def __init__(self, sim, bench, node_loop):
        self.bench = bench
        self._node_loop = node_loop
        self._gateway = Gateway(sim, Controller(sim), start=Start(enabled=True))

    @property
    def soc_error(self):
        return np.abs(self.bench.state.soc - self.bench.pack.state.soc)

    def step(self, request_w):
        """Return the gateway's step, and what the pack did in the period that followed."""
        bench = self.bench
        frames, bench.to_gateway = bench.to_gateway, []
        step = self._gateway.step(Inputs(bench.now_s, frames, [Power(tuple(request_w), 1.0)]))
        bench.deliver(step.frames)
        bench.run(self._node_loop, 1.0)
        return step, bench.pack.end_period()[0]


@contextmanager
def running(sim, cells, initial_soc, firmware=None, phase_s=0.15, **bms):
    """Start safe, and yield once connected. The gateway ticks `phase_s` after each state set."""
    bms |= {"dbc": str(FOXBMS_DBC), "mapping": "foxbms2"}
    estimator = {"initial_soc": initial_soc.tolist(), "initial_soc_sigma": 0.05}
    config = rig_config({"bridge.bms": bms, "bridge.estimator": estimator})
    bench = Bench(config, sim, cells, firmware or FoxBms())
    with open_bridge(config, bench.equipment) as node_loop:
        loop = FoxLoop(sim, bench, node_loop)
        bench.run(node_loop, phase_s)
        assert any(loop.step([0.0])[0].mode is Mode.RUNNING for _ in range(15)), "never connected"
        yield loop
