"""No cell passes a voltage limit at any moment, at rated current and at any period that `check` accepts."""

import numpy as np
import pytest
from click.testing import CliRunner

from controller.cli.init import init
from firmware_bridge.config.loader import override
from hil.config import load_sim_config
from hil.inputs.cells import at_rest
from hil.sim import open_loop
from tests.real_packs.driving import currents

PERIODS_S = [
    *(pytest.param(each, marks=pytest.mark.full) for each in (0.05, 0.3, 1.0, 2.0, 5.0, 30.0)),
    10.0,
    60.0,
]


@pytest.fixture(scope="module", params=["lfp", "nmc", "nca"])
def preset(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    done = CliRunner().invoke(
        init, [str(folder), "--cell", request.param, "--cells", "16", "--capacity-ah", "50"]
    )
    assert done.exit_code == 0, done.output
    return override(load_sim_config(folder / "packrank.toml"), {"control.engine": "search"})


def to_the_end(config, soc, request_w):
    with open_loop(
        config, at_rest(config, soc, np.linspace(0.8, 0.95, config.pack.cells)), quick=True
    ) as loop:
        samples = [loop.step([request_w])]
        while samples[-1].operation.current_a:
            samples.append(loop.step([request_w]))
    assert [(sample.number, sample.violations) for sample in samples if sample.violations] == []
    return samples


@pytest.mark.parametrize("period_s", PERIODS_S)
@pytest.mark.parametrize("floor", [0.05, 0.0])
def test_a_discharge_at_rated_current(preset, period_s, floor):
    config = override(preset, {"control.period_s": period_s, "limits.soc": [floor, 1.0]})
    samples = to_the_end(config, 0.3 if period_s > 1 else 0.15, 1e5)
    assert currents(samples).max() > 0.95 * config.limits.current_a[1]
    assert samples[-1].after.soc.mean() < 0.075


@pytest.mark.parametrize("period_s", PERIODS_S)
def test_a_charge_at_rated_current_fills_the_pack_and_its_power_falls_steadily(preset, period_s):
    config = override(preset, {"control.period_s": period_s, "plant.voltage_noise_v": 0.001})
    samples = to_the_end(config, 0.75 if period_s > 1 else 0.9, -1e5)
    assert currents(samples).min() < 0.95 * config.limits.current_a[0]
    power_w = -np.array([sample.operation.power_w for sample in samples])
    tapering = np.array([sample.decision.limited_by != "current" for sample in samples])
    rise = np.diff(power_w)[tapering[:-1]].max(initial=0.0) / power_w.max()
    print(f"\n>> {len(samples) * period_s:.0f} s to SOC {samples[-1].after.soc.mean():.4f}; rise {rise:.1%}")
    assert samples[-1].after.soc.mean() > 0.95
    assert rise < 0.15
