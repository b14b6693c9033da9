"""Closed loops over CAN, judged on the plant's true state."""

from pathlib import Path

import numpy as np

from controller.cli.init import TEMPLATE
from controller.gateway import Mode
from firmware_bridge.config.loader import override
from hil.config import load_sim_config
from hil.sim import open_loop

FIELD = Path(__file__).with_name("field")
WEIGHTED = override(load_sim_config(), {"control.engine": "search"})
STEADY = override(WEIGHTED, {"control.ranking.kind": "steady"})
FROM_INIT = override(load_sim_config(TEMPLATE), {"control.engine": "search"})
SERVED = 0.99 - 1e-6
"""The paper's problem may curtail 1 % where that is cheaper than one more cell. That is no shortfall."""


def served(sample):
    return sample.operation.power_w / sample.request_w >= SERVED


def hold(loop, power_w, until):
    """Ask for a constant power until a sample satisfies `until`; return it. No step may break a limit."""
    for _ in range(20_000):
        sample = loop.step([power_w])
        assert not sample.violations, (sample.number, sample.violations)
        assert not sample.node_faults, (sample.number, sample.node_faults)
        if until(sample):
            return sample
    raise AssertionError("the pack never got there")


def share_of_charge_delivered(config, cells, power_w, policy=None):
    """Discharge to the first shortfall. The charge that came out, over all that lay above the SOC floor."""
    with open_loop(config, cells, policy=policy) as loop:
        before = [cells]
        hold(loop, power_w, until=lambda sample: not served(sample) or before.append(sample.after))
    return ((cells.soc - before[-1].soc) @ cells.soh) / ((cells.soc - config.limits.soc[0]) @ cells.soh)


def field_pack(name, changes=None):
    return override(load_sim_config(FIELD / f"{name}.toml"), changes or {})


def transitions(samples):
    """For each step but the first, how many cells changed sides."""
    return np.diff([sample.operation.engaged for sample in samples], axis=0).sum(axis=1)


def currents(samples):
    return np.array([sample.operation.current_a for sample in samples])


def starts(samples):
    """How often current began to flow."""
    return int((np.diff((currents(samples) != 0).astype(int), prepend=0) > 0).sum())


def assert_uneventful(samples):
    for sample in samples:
        story = (sample.number, sample.step.mode, sample.step.faults, sample.node_faults, sample.violations)
        assert sample.step.mode is Mode.RUNNING, story
        assert sample.operation.contactor_closed, story
        assert not sample.violations, story
