"""`make bench`: the estimator against the gateway's step, for 200 cells on WLTC."""

import statistics
import time

import numpy as np

from firmware_bridge.config.loader import override
from firmware_bridge.estimator.string import StringEstimator
from hil.config import load_sim_config, with_cells
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.sim import open_loop, run
from tests.cell.presets import LFP

CELLS = 200
STEPS = 600


def test_estimating_costs_less_than_a_control_step(capsys):
    """The estimator has the whole description, and the step only the paper's model, which is cheaper."""
    changes = {"control.engine": "search", "cell": LFP.model_dump()}
    paper = with_cells(override(load_sim_config(), {"control.engine": "search"}), CELLS)
    described = override(paper, changes)
    estimator, estimating_ms = StringEstimator(described.cell, CELLS), []
    with open_loop(described, initial_cells(described)) as loop:
        states = [sample.step.pack for sample in run(loop, wltc(described)[:STEPS])]
    for state in states:
        started_s = time.perf_counter()
        estimator.step(1.0, state.voltage_v, state.temperature_c, state.current_a, state.engaged)
        estimating_ms.append(1e3 * (time.perf_counter() - started_s))
    with open_loop(paper, initial_cells(paper)) as loop:
        step_ms = statistics.median(sample.step_ms for sample in run(loop, wltc(paper)[:STEPS]))

    share = statistics.median(estimating_ms) / step_ms
    with capsys.disabled():
        print(f"\nestimating {CELLS} cells: {share:.0%} of a step of {step_ms:.2f} ms")
    assert np.median(np.abs(estimator.soc - states[-1].soc)) < 0.2
    assert share < 1
