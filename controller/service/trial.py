"""A decision on a made-up pack, to prove the engine before a real one depends on it."""

import numpy as np

from controller.config import Config
from controller.control.step import Controller, Decision
from controller.mpc.model import PackModel
from firmware_bridge.protocol import NodeFault, NodeMode, PackState


def trial_decision(config: Config, controller: Controller) -> Decision:
    """Decide a light discharge of a healthy, half-full pack at rest."""
    limits, cells = config.limits, config.pack.cells
    soc = np.full(cells, np.mean(limits.soc))
    voltage_v = PackModel.from_config(config).ocv(soc)
    temperature_c = np.full(cells, np.mean(limits.temperature_c))
    none = np.zeros(cells, bool)
    state = PackState(
        voltage_v,
        soc,
        np.ones(cells),
        temperature_c,
        none,
        none,
        0.0,
        0.0,
        False,
        NodeMode.SAFE,
        NodeFault(0),
    )
    memory = controller.observe(controller.start(), state, 0.0)
    return controller.decide(memory, state, [0.1 * limits.current_a[1] * limits.pack_voltage_v[0]])
