"""The whole cycle, against the figures of an independent implementation on the same files."""

from pathlib import Path

import pytest

from firmware_bridge.config.loader import override
from hil.config import load_sim_config
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.sim import Metrics, open_loop, run, summarise

REPEATED_STEPS = 200


def drive(config, steps=None):
    metrics, frames = Metrics(config), []
    with open_loop(config, initial_cells(config)) as loop:
        for sample in run(loop, wltc(config), steps=steps):
            metrics.add(sample)
            frames.append(sample.step.frames)
    return metrics.summary(), frames


@pytest.mark.parametrize("engine", ["search", "gurobi"])
def test_the_study_pack_gives_the_expected_closed_loop(engine):
    config = override(load_sim_config(), {"control.engine": engine})
    summary, frames = drive(config)
    assert summary.engines == {engine: 1800}
    assert summary.certified_pct == 100
    assert summary.objective == pytest.approx(5.766, abs=1e-3)
    assert summary.engaged_fraction == pytest.approx(0.7064, abs=3e-4)
    assert summary.transitions.mean == pytest.approx(6.39, abs=0.1)
    assert summary.transitions.p95 == 12
    assert summary.soc_std_pp.mean == pytest.approx(0.280, abs=0.01)
    assert summary.tracking_error_pct.p99 <= 0.029
    assert (summary.curtailed_steps, summary.limits_broken, summary.faults) == (0, 0, {})
    assert drive(config, REPEATED_STEPS)[1] == frames[:REPEATED_STEPS]


def test_the_nmc_example_drives_the_cycle_within_its_limits():
    config = load_sim_config(Path(__file__).parents[2] / "examples" / "nmc" / "pack.toml")
    summary = summarise(override(config, {"control.engine": "search"}), initial_cells(config), wltc(config))
    assert (summary.steps, summary.limits_broken, summary.shortfall_steps) == (1800, 0, 0)
    assert summary.tracking_error_pct.p99 <= 0.029
