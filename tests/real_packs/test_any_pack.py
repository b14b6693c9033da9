"""Drawn packs, each driven to empty, to full and to rest. `make test-full` draws 100; `make test`, 8."""

import numpy as np
import pytest

from hil.inputs.cells import at_rest
from hil.sim import open_loop
from tests.real_packs.driving import currents, field_pack, starts, transitions


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(100) if metafunc.config.getoption("full") else [*range(7), 19])


def draw(rng):
    name = rng.choice(["home", "lab"])  # LFP and NMC
    base = field_pack(name)
    cells = int(np.exp(rng.uniform(np.log(4), np.log(109))))
    (empty_v, full_v), middle_v = base.limits.cell_voltage_v, {"home": 3.3, "lab": 3.7}[name]
    floor_v = rng.uniform(0.5 * cells, cells - 0.5) * rng.choice([empty_v, middle_v])
    width_v = 2 * full_v + rng.choice([0.0, rng.uniform(0, cells * full_v - floor_v)])
    capacity_ah = base.cell.capacity_ah
    config = field_pack(
        name,
        {
            "pack.cells": cells,
            "pack.ambient_c": rng.uniform(-20, 50),
            "limits.pack_voltage_v": [floor_v, floor_v + width_v],
            "limits.soc": [rng.choice([0.0, 0.05, 0.1]), rng.choice([0.9, 1.0])],
            "limits.cell_voltage_v": [empty_v + 0.05, min(full_v, base.cell.ocv_table[-1][1])],
            "limits.temperature_c": [-15.0, 55.0],
            "limits.charge_temperature_c": [0.0, 45.0],
            "limits.charge_a_by_temperature_c": [[0.0, 0.1 * capacity_ah], [15.0, capacity_ah]],
            "control.period_s": float(rng.choice([10, 30, 60])),
            "control.count": str(rng.choice(["fewest", "low_loss"])),
            "control.search_effort": 1,  # a last certificate is not what this test is about
            "control.margins.pack_voltage_v": min(1.0, 0.05 * cells + 0.2),
            "plant.seed": int(rng.integers(1000)),
            "plant.voltage_noise_v": 0.001,
            "plant.current_noise_a": 0.002 * capacity_ah,
            "plant.temperature_noise_c": 0.2,
            "plant.resistance_error": 0.15,
        },
    )
    soh = rng.uniform(0.85, 1.0, cells)
    return config, at_rest(config, rng.uniform(0.2, 0.8) + rng.normal(0, 0.005, cells), soh)


def drive(loop, request_w, until_idle_for=15):
    """Ask until the current has stopped for a while."""
    samples = []
    while len(samples) < until_idle_for or currents(samples[-until_idle_for:]).any():
        samples.append(sample := loop.step([request_w]))
        story = (sample.number, request_w, sample.step.faults, sample.node_faults, sample.violations)
        assert sample.operation.contactor_closed, story
        assert not sample.violations, story
        assert not sample.node_faults, story
        assert len(samples) < 10_000, "it never ends"
    assert sample.step.mode == "running"
    assert (sample.step.status.limited_by != "none") == bool(request_w)
    assert starts(samples) <= 3
    return samples


def test_a_pack_never_latches_opens_or_crosses_a_limit_and_always_recovers(seed):
    rng = np.random.default_rng(seed)
    config, cells = draw(rng)
    limits = config.limits
    discharge_w, charge_w = rng.uniform(0.4, 1.2, 2) * limits.current_a[::-1] * limits.pack_voltage_v[0]
    with open_loop(config, cells) as loop:
        for request_w in (discharge_w, charge_w):
            drive(loop, request_w)
        assert transitions(drive(loop, 0.0, 30)).sum() <= 1

        # Whatever the weather did, both ends are reached once it is mild.
        loop.plant.pack.set_ambient(25.0)
        loop.plant.pack.disturb(at_rest(config, loop.plant.pack.state.soc, cells.soh, 25.0))
        assert drive(loop, charge_w)[-1].after.soc.max() > limits.soc[1] - 0.06
        emptied = drive(loop, discharge_w)
        assert currents(emptied).any()
        rest_v = np.interp(emptied[-1].after.soc, *np.array(config.cell.ocv_table).T)
        at_floor = rest_v.sum() < limits.pack_voltage_v[0] + 1 + 0.03 * len(rest_v)
        assert at_floor or emptied[-1].after.soc.min() < limits.soc[0] + 0.03
        assert loop.step([charge_w / 10]).operation.power_w == pytest.approx(charge_w / 10, rel=0.03)
