"""Run with `-rP` to see the figures."""

from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np
import pytest

from controller.gateway import Mode
from firmware_bridge.protocol import NodeFault
from hil.inputs.cells import at_rest, initial_cells
from hil.inputs.demand import wltc
from hil.plant import Violation
from hil.sim.loop import requests
from tests.bridge.devices import needs_foxbms
from tests.bridge.foxbms import FoxBms
from tests.bridge.foxbms_loop import running, sim_config

pytestmark = needs_foxbms


ANY_FATAL_ERROR = {"alarm": {"signal": "f_BmsState.GeneralError"}}


@pytest.fixture
def full(request):
    return request.config.getoption("--full")


@pytest.mark.parametrize("changed", [False, True], ids=["unchanged firmware", "changed as the manual says"])
def test_wltc_completes_with_no_soc_on_the_bus_and_no_limit_broken(changed, full):
    """All of it, but only the first two minutes on the changed firmware without `--full`."""
    sim, steps = sim_config(), 120 if changed and not full else 1800
    cells, modes, errors_w = initial_cells(sim), Counter(), []
    with running(
        sim, cells, cells.soc + 0.05, FoxBms(changed), **(ANY_FATAL_ERROR if changed else {})
    ) as loop:
        for request_w in islice(requests(wltc(sim), sim.control.horizon), steps):
            step, operation = loop.step(request_w)
            modes[step.mode] += 1
            errors_w.append(abs(operation.power_w - request_w[0]))
    print(f"largest power error {max(errors_w):.2f} W")
    assert modes == {Mode.RUNNING: steps}
    assert not loop.bench.pack.violations
    assert max(errors_w) < 1.0


@pytest.mark.parametrize(
    "mapping",
    [{"link_voltage": True}, {"pack_voltage": {"signal": "BatteryVoltage"}}, ANY_FATAL_ERROR],
    ids=["BusVoltage", "BatteryVoltage", "GeneralError"],
)
def test_the_signals_that_the_mapping_avoids_never_let_unchanged_firmware_connect(mapping):
    sim = sim_config({"limits.pack_voltage_v": [44.8, 62.0]})  # so that a cell is bypassed
    cells = initial_cells(sim)
    with pytest.raises(AssertionError, match="never connected"), running(sim, cells, cells.soc, **mapping):
        pass


def test_a_cell_at_90_degrees_stops_the_pack_though_foxbms_flags_it_invalid():
    sim = sim_config()
    cells = initial_cells(sim)
    with running(sim, cells, cells.soc) as loop:
        pack, seen_c = loop.bench.pack, []
        for _ in range(6):
            pack.disturb(replace(pack.state, temperature_c=np.where(np.arange(20) == 6, 90.0, 25.0)))
            loop.step([100.0])
            seen_c.append(loop.bench.state.temperature_c[6])
    assert seen_c[2] > 85
    assert NodeFault.OVERTEMPERATURE in loop.bench.state.faults
    assert not pack.feedback().contactor_closed


def test_the_zero_of_a_failed_current_sensor_is_not_believed():
    sim, firmware = sim_config(), FoxBms()
    cells = initial_cells(sim)
    with running(sim, cells, cells.soc, firmware) as loop:
        loop.step([300.0])
        firmware.current_sensor_failed = True
        for _ in range(3):
            loop.step([300.0])
    assert NodeFault.MEASUREMENT_STALE in loop.bench.state.faults
    assert not loop.bench.pack.feedback().contactor_closed


class Emptied(NamedTuple):
    loaded_error: np.ndarray
    loaded_sigma: np.ndarray
    rested_error: np.ndarray
    violations: set


@cache
def emptied(start_error):
    """At 400 W, over 2C, and with cells up to 3 % smaller than the estimator believes."""
    sim = sim_config()
    cells = at_rest(sim, np.full(20, 0.95), initial_cells(sim).soh)
    with running(sim, cells, initial_soc=cells.soc + start_error) as loop:
        assert loop.soc_error.min() > 0.04
        assert any(loop.step([400.0])[1].power_w < 200 for _ in range(2000))
        soc, loaded_error = loop.bench.pack.state.soc.copy(), loop.soc_error
        loaded_sigma = loop.bench.state.soc_sigma.copy()
        for _ in range(900):
            loop.step([0.0])
    print(f"largest error {100 * loaded_error.max():.1f} points, at SOC {soc.min():.3f} to {soc.max():.3f}")
    print(f"largest error {100 * loop.soc_error.max():.1f} points after a rest")
    return Emptied(loaded_error, loaded_sigma, loop.soc_error, set(loop.bench.pack.violations))


@pytest.mark.full
@pytest.mark.parametrize("start_error", [0.05, -0.05])
def test_a_wrong_start_stays_within_the_stated_doubt_and_is_mended_by_empty(start_error):
    run = emptied(start_error)
    assert (run.loaded_error < 3 * run.loaded_sigma).all()
    assert run.rested_error.max() < run.loaded_error.max()
    assert run.violations <= {Violation.SOC}


UNDER_THE_FLOOR = pytest.mark.xfail(raises=AssertionError, reason="over 2C, the voltage shows the knee late")


@pytest.mark.full
@pytest.mark.parametrize("start_error", [pytest.param(0.05, marks=UNDER_THE_FLOOR), -0.05])
def test_a_wrong_start_does_not_stop_under_the_floor(start_error):
    assert not emptied(start_error).violations


@pytest.mark.full
@pytest.mark.xfail(raises=AssertionError, reason="under load, six values cannot tell SOC from diffusion")
@pytest.mark.parametrize("start_error", [0.05, -0.05])
def test_a_wrong_start_is_within_two_points_at_empty(start_error):
    assert emptied(start_error).loaded_error.max() < 0.02
