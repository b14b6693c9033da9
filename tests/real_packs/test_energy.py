"""`control.objective = "energy"`, as `packrank init` writes it."""

import numpy as np
import pytest

from firmware_bridge.config.loader import override
from hil.config import with_cells
from hil.inputs.cells import draw_cells
from hil.inputs.demand import wltc
from hil.sim import Metrics, open_loop, run
from hil.study.policies import FixedString
from tests.real_packs.driving import FROM_INIT


def on_wltc(config, seed, policy=None):
    metrics = Metrics(config)
    with open_loop(config, draw_cells(config, seed), policy=policy) as loop:
        for sample in run(loop, wltc(config)):
            metrics.add(sample)
    return metrics.summary()


def test_a_young_pack_loses_little_more_than_a_fixed_string_and_hardly_switches(request):
    seeds = range(20 if request.config.getoption("full") else 1)
    runs = [on_wltc(FROM_INIT, seed) for seed in seeds]
    fixed_wh = on_wltc(FROM_INIT, 0, FixedString(FROM_INIT)).energy.cell_loss_wh
    fewest_wh = on_wltc(override(FROM_INIT, {"control.objective": "paper"}), 0).energy.cell_loss_wh
    above = max(run.energy.cell_loss_wh for run in runs) / fixed_wh - 1
    moves, apart_pp = max(run.transitions.mean for run in runs), max(run.soc_std_pp.mean for run in runs)
    print(f"\n>> at worst: losses {above:+.1%}, {moves:.3f} transitions a step, SOC std {apart_pp:.3f} pp")
    print(f">> with the fewest cells: losses {fewest_wh / fixed_wh - 1:+.1%}")
    assert above <= 0.10
    assert moves <= 0.05
    assert not any(run.limits_broken or run.faults or run.shortfall_wh > 0.01 for run in runs)


def test_a_long_string_runs_near_its_full_voltage():
    config = with_cells(FROM_INIT, 108)
    with open_loop(config, draw_cells(config, 0)) as loop:
        engaged = [sample.operation.engaged.sum() for sample in run(loop, wltc(config), steps=300)]
    assert np.mean(engaged) == pytest.approx(106, abs=2)
