"""Short runs at the sizes where an index goes wrong first. `make test-indices` has every index checked."""

import numpy as np
import pytest

from controller.control.planner import make_plan
from controller.mpc.plan import PlanStatus
from firmware_bridge.compiled import status
from firmware_bridge.compiled.units import mode
from firmware_bridge.config.loader import override
from hil.bench.hard import hard_states
from hil.bench.staging import problem_for
from hil.config import with_cells
from hil.inputs.cells import at_rest
from hil.sim import open_loop
from tests.real_packs.driving import FROM_INIT, WEIGHTED

pytestmark = pytest.mark.skipif(mode() != "checked", reason="`make test-indices` runs it")

PACKS = {"paper": WEIGHTED, "init": FROM_INIT, "rig": override(FROM_INIT, {"plant.hardware": "rig"})}
SIZES = [(2, 1), (7, 120), (64, 2), (65, 10)]
"""Cells and horizon: the least, the longest horizon, and either side of a word of bits."""
LOAD = [0.0, 0.3, 1.5, -1.5, -0.2, 0.0]


def test_the_checks_are_on():
    assert status() == "compiled, with bounds checks"


@pytest.mark.parametrize(
    ("pack", "cells", "horizon"), [(pack, *size) for pack in PACKS for size in SIZES] + [("init", 512, 3)]
)
def test_the_closed_loop_from_both_ends_of_the_ocv_table(pack, cells, horizon):
    config = override(with_cells(PACKS[pack], cells), {"control.horizon": horizon})
    request_w = np.array(LOAD) * config.limits.current_a[1] * config.limits.pack_voltage_v[0]
    soh, currents_a = np.linspace(0.85, 1.0, cells), []
    for soc in (0.0, 0.5, 1.0):
        with open_loop(config, at_rest(config, soc, soh)) as loop:
            samples = [
                loop.step(np.resize(np.roll(request_w, -n), horizon).tolist()) for n in range(len(LOAD))
            ]
        currents_a += [sample.operation.current_a for sample in samples]
    assert any(currents_a)


@pytest.mark.parametrize(("cells", "horizon"), [(3, 1), (20, 10), (65, 4)])
@pytest.mark.parametrize("pack", ["paper", "init"])
def test_the_search_on_hard_states(pack, cells, horizon):
    config = override(with_cells(PACKS[pack], cells), {"control.horizon": horizon})
    statuses = {make_plan(problem_for(state)).plan.status for state in hard_states(config, 4)}
    assert PlanStatus.OPTIMAL in statuses
