"""Closed loops over CAN, judged on the plant's true state."""

from controller.cli.init import TEMPLATE
from firmware_bridge.config.loader import override
from hil.config import load_sim_config
from hil.sim import open_loop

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
