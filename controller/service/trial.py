"""A decision on a made-up pack, to prove the engine before a real one depends on it."""

import numpy as np

from controller.config import Config
from controller.control.step import Controller, Decision
from controller.mpc.model import PackModel
from firmware_bridge.protocol import NodeFault, NodeMode, PackState


def trial_state(config: Config) -> PackState:
    """A healthy, half-full pack at rest."""
    limits, cells = config.limits, config.pack.cells
    soc = np.full(cells, np.mean(limits.soc))
    voltage_v = PackModel.from_config(config).ocv(soc)
    temperature_c = np.full(cells, np.mean(limits.temperature_c))
    none = np.zeros(cells, bool)
    return PackState(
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


def trial_request_w(config: Config) -> list[float]:
    """A light discharge."""
    return [0.1 * config.limits.current_a[1] * config.limits.pack_voltage_v[0]]


def trial_decision(config: Config, controller: Controller) -> Decision:
    state = trial_state(config)
    return controller.decide(
        controller.observe(controller.start(), state, 0.0), state, trial_request_w(config)
    )
