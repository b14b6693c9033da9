"""A healthy rig with noise and a converter 0.3 s late never stops and breaks no limit."""

import numpy as np
import pytest

from firmware_bridge.config.loader import override
from hil.inputs.cells import at_rest, initial_cells
from hil.inputs.demand import read_demand, wltc
from hil.sim import open_loop, run
from tests.needs import needs_shared
from tests.real_packs.driving import FROM_INIT, assert_uneventful, field_pack
from tests.real_packs.test_household_year import DAY, YEAR

SLOW_RIG = {
    "plant.hardware": "rig",
    "plant.converter_delay_s": 0.3,
    "plant.voltage_noise_v": 0.002,
    "plant.temperature_noise_c": 0.2,
    "plant.current_gain_error": 0.005,
}


def uneventful(config, cells, demand_w):
    with open_loop(config, cells) as loop:
        samples = list(run(loop, demand_w))
    assert_uneventful(samples)
    assert not any(sample.node_faults for sample in samples)
    assert np.abs(samples[-1].step.pack.soc - samples[-1].after.soc).max() < 0.02
    return samples


def test_wltc():
    config = override(FROM_INIT, SLOW_RIG | {"plant.current_noise_a": 0.02, "plant.current_offset_a": 0.01})
    samples = uneventful(config, initial_cells(config), wltc(config))
    discharge = [(s.operation.power_w, s.request_w) for s in samples if s.request_w > 0]
    given_w, asked_w = np.sum(discharge, axis=0)
    assert given_w == pytest.approx(asked_w, rel=0.01)


@needs_shared(YEAR)
def test_a_household_s_day(request):
    """From noon to noon, with a BMS that reports every second. `make test` runs the first hour."""
    changes = {"control.period_s": 60.0, "control.count": "low_loss", "plant.current_noise_a": 0.2}
    config = field_pack("home", SLOW_RIG | changes)
    start, minutes = 180 * DAY + DAY // 2, DAY if request.config.getoption("full") else 60
    cells = at_rest(config, 0.6, np.linspace(0.85, 1.0, config.pack.cells))
    samples = uneventful(config, cells, read_demand(YEAR, config)[start : start + minutes])
    currents_a = [sample.operation.current_a for sample in samples]
    assert np.ptp(currents_a) > 1
    print(f"{minutes} minutes, {min(currents_a):.1f} to {max(currents_a):.1f} A")
