"""One end of the bus, in simulated time, made of whichever packrank is imported.

    peer.py node CONFIG [C_PROGRAM]
    peer.py gateway CONFIG

It answers each pickled call on standard input with a pickled result, in plain values.
"""

import inspect
import pickle
import sys
from pathlib import Path

from controller.control.step import Controller
from controller.gateway import Gateway, Inputs
from controller.gateway.account import outcome, pack_summary
from controller.gateway.orders import order_from_dict
from firmware_bridge.config.loader import override
from firmware_bridge.protocol import Frame
from hil.config import load_sim_config
from hil.inputs.cells import initial_cells
from hil.plant import Plant
from hil.plant.defects import Defects


class NodeEnd:
    def __init__(self, config, program=None):
        def c_node(config, drivers, *, sender, connected):
            from tests.firmware.c_node import CNode, Settings

            first_release = "cells" in inspect.signature(CNode).parameters
            settings = config.pack.cells if first_release else Settings.from_config(config)
            return CNode(program, settings, drivers, sender, connected)

        self.plant = Plant(
            config, initial_cells(config), sender=7, **{"make_node": c_node} if program else {}
        )

    def period(self, frames, from_s, to_s, emergency_stop):
        """Take `frames` at `from_s`, and run on to `to_s`."""
        self.plant.pack.inject(Defects(emergency_stop=emergency_stop))
        sent = [(from_s, frame) for frame in self.plant.step([Frame(*frame) for frame in frames], from_s)]
        while (now_s := self.plant.next_step_s) < to_s:
            sent += [(now_s, frame) for frame in self.plant.step([], now_s)]
        return [(at_s, tuple(frame)) for at_s, frame in sent], list(map(str, self.plant.pack.violations))


class GatewayEnd:
    def __init__(self, config):
        self.cells, self.gateway = config.pack.cells, Gateway(config, Controller(config))

    def period(self, frames, now_s, orders):
        arrivals = [(at_s, Frame(*frame)) for at_s, frame in frames]
        step = self.gateway.step(Inputs(now_s, arrivals, [order_from_dict(o, self.cells) for o in orders]))
        return list(map(tuple, step.frames)), outcome(step) | {"pack": step.pack and pack_summary(step.pack)}


if __name__ == "__main__":
    role, path, *program = sys.argv[1:]
    config = override(load_sim_config(Path(path)), {"control.engine": "search"})
    end = {"node": NodeEnd, "gateway": GatewayEnd}[role](config, *program)
    while sys.stdin.buffer.peek(1):
        pickle.dump(end.period(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
