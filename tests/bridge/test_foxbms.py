"""Run with `-rP` to see the figures."""

from collections import Counter

import numpy as np
import pytest

from controller.gateway import Mode
from hil.inputs.cells import at_rest, initial_cells
from hil.inputs.demand import wltc
from hil.plant import Violation
from hil.sim.loop import requests
from tests.bridge.devices import needs_foxbms
from tests.bridge.foxbms_loop import running, sim_config

pytestmark = needs_foxbms


def test_wltc_completes_with_no_soc_on_the_bus_and_no_limit_broken():
    sim = sim_config()
    cells, modes, errors_w = initial_cells(sim), Counter(), []
    with running(sim, cells, initial_soc=cells.soc + 0.05) as loop:
        for request_w in requests(wltc(sim), sim.control.horizon):
            step, operation = loop.step(request_w)
            modes[step.mode] += 1
            errors_w.append(abs(operation.power_w - request_w[0]))
    print(f"largest power error {max(errors_w):.2f} W")
    assert modes == {Mode.RUNNING: 1800}
    assert not loop.bench.pack.violations
    assert max(errors_w) < 1.0


@pytest.mark.parametrize("start_error", [0.05, -0.05])
def test_every_estimate_is_within_two_points_after_a_full_discharge(start_error):
    """At 400 W, over 2C, and with cells up to 3 % smaller than the estimator believes."""
    sim = sim_config()
    cells = at_rest(sim, np.full(20, 0.95), initial_cells(sim).soh)
    with running(sim, cells, initial_soc=cells.soc + start_error) as loop:
        assert loop.soc_error.min() > 0.049
        assert any(loop.step([400.0])[1].power_w < 200 for _ in range(2000))
    soc = loop.bench.pack.state.soc
    print(f"largest error {100 * loop.soc_error.max():.2f} points, at SOC {soc.min():.3f} to {soc.max():.3f}")
    assert soc.max() < 0.075
    assert loop.soc_error.max() < 0.02
    # The controller stops where the estimate says, which from too high a start is just below the floor.
    assert soc.min() > 0.045
    assert set(loop.bench.pack.violations) <= ({Violation.SOC} if start_error > 0 else set())
