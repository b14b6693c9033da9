"""A drive or charger that sets its own current, two seconds behind the limits that it is given."""

import numpy as np
import pytest

from controller.gateway import Enable, Fault, Mode, Reset
from firmware_bridge.config.loader import override
from firmware_bridge.protocol import LimitsAssembler, NodeMode
from hil.inputs.cells import at_rest, draw_cells
from hil.inputs.demand import wltc
from hil.sim import open_loop, run
from tests.real_packs.driving import FROM_INIT, assert_uneventful, currents, field_pack, served, transitions

LEADS = {"load.leads": True}


@pytest.mark.parametrize("window_v", [None, [48.0, 62.0]])
def test_wltc_breaks_no_limit_when_the_load_obeys(window_v):
    config = override(FROM_INIT, LEADS | {"load.voltage_v": window_v, "plant.voltage_noise_v": 0.002})
    with open_loop(config, draw_cells(config, 0)) as loop:
        samples = list(run(loop, wltc(config)))
    assert_uneventful(samples)
    share = np.mean([served(sample) for sample in samples])
    print(f"\n{share:.2%} of steps served; {transitions(samples).mean():.2f} transitions a step")
    assert share > 0.98
    lowest_v, highest_v = config.string_voltage_v
    assert all(lowest_v <= sample.operation.pack_voltage_v <= highest_v for sample in samples[1:])


def test_the_limits_go_out_on_the_bus_and_fall_to_zero_at_both_ends():
    config = field_pack("lab", LEADS | {"control.period_s": 2.0})
    with open_loop(config, at_rest(config, 0.15, np.linspace(0.9, 1.0, 8))) as loop:
        drained = [loop.step([200.0]) for _ in range(200)]
        charging = [loop.step([-200.0]) for _ in range(5)]
    assert_uneventful(drained + charging)
    heard = [LimitsAssembler().latest(sample.step.frames) for sample in drained]
    assert heard[0].current_a == pytest.approx((-2.45, 4.95), abs=0.01)
    assert heard[0].voltage_v == (20.0, 33.6)
    assert heard[-1].current_a[1] == 0
    assert drained[-1].after.soc.max() < 0.07
    assert currents(charging)[-1] == pytest.approx(-2.45, abs=0.01)

    with open_loop(config, at_rest(config, 0.93, np.linspace(0.9, 1.0, 8))) as loop:
        filled = [loop.step([-200.0]) for _ in range(600)]
        assert served([loop.step([40.0]) for _ in range(5)][-1])
    assert_uneventful(filled)
    assert not currents(filled[-50:]).any()
    assert filled[-1].after.soc.min() > 0.96


@pytest.mark.parametrize(("soc", "request_w"), [(0.5, 132.0), (0.06, 40.0), (0.96, -40.0)])
def test_the_pack_goes_safe_and_stays_so_when_the_load_does_not_obey(soc, request_w):
    changes = {"plant.load_obeys": False, "limits.discharge_a_by_soc": [[0.0, 4.0]]}
    config = field_pack("lab", LEADS | changes)
    with open_loop(config, at_rest(config, soc)) as loop:
        samples = [loop.step([request_w]) for _ in range(120)]
        assert samples[-1].step.mode is Mode.FAULT
        assert Fault.LOAD_OVERRUN in samples[-1].step.faults
        assert samples[-1].node_mode is NodeMode.SAFE
        assert samples[-1].step.limits.current_a == (0.0, 0.0)
        assert samples[-1].after.soc.min() > 0.05
        assert max(sample.operation.cell_voltage_v.max() for sample in samples) < 4.22

        loop.step([0.0], [Reset()])
        loop.step([0.0], [Enable()])
        assert [loop.step([0.0]) for _ in range(10)][-1].step.mode is Mode.RUNNING
