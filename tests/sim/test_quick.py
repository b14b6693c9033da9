"""The quick loop gives what the loop over CAN gives."""

import numpy as np
import pytest

import packrank
from controller.gateway import Disable, Enable, Mode, Replace
from firmware_bridge.config.loader import override
from hil.inputs.cells import at_rest
from hil.plant import Violation
from hil.sim import open_loop
from tests.plant.test_judge import SLOW, slow

SOH = np.linspace(0.8, 0.95, 16)
DEEP = np.repeat([-5000.0, 5000.0], [40, 40])
ESTIMATED = {"plant.hide_state": True, "plant.voltage_noise_v": 0.001}


@pytest.mark.parametrize(
    "settings",
    [ESTIMATED, {"plant.converter": "power"}, {"load.leads": True, "control.period_s": 10.0}],
    ids=["estimated", "power", "leads"],
)
def test_its_energy_is_that_of_the_loop_over_can(settings):
    quick, can = (
        packrank.simulate(SLOW, DEEP, soc=0.8, soh=SOH, settings=settings, quick=quick, trace=False).summary
        for quick in (True, False)
    )
    assert can["energy"]["out_wh"] > 500
    for way in "out_wh", "in_wh":
        assert quick["energy"][way] == pytest.approx(can["energy"][way], rel=0.005)
    assert (quick["steps"], quick["missed_steps"], quick["faults"]) == (80, 0, can["faults"])


def test_it_obeys_orders_and_sends_no_frame():
    with open_loop(slow(), at_rest(slow(), 0.5), quick=True) as loop:
        assert loop.step([2000.0]).step.frames == []
        stopped = loop.step([2000.0], [Disable()])
        assert (stopped.operation.contactor_closed, stopped.operation.current_a) == (False, 0)
        *_, last = [loop.step([2000.0], [Enable()]) for _ in range(4)]
    assert (last.step.mode, last.operation.power_w) == (Mode.RUNNING, pytest.approx(2000, rel=0.02))


def test_it_forgets_a_replaced_cell():
    config = slow(ESTIMATED | {"plant.estimator.soh": 0.8})
    with open_loop(config, at_rest(config, 0.5), quick=True) as loop:
        loop.step([0.0], [Replace(4)])
        *_, last = [loop.step([0.0]).step for _ in range(3)]
    assert [each.result for each in last.replacements] == ["done"]
    assert last.pack.soh[3:5] == pytest.approx([0.8, 1.0], abs=0.05)


def test_it_has_the_same_judge():
    config = slow({"load.leads": True, "plant.load_obeys": False})
    with open_loop(config, at_rest(config, 0.5), quick=True) as loop:
        assert Violation.CURRENT in loop.step([np.float64(-200.0)], unit="a").violations


def test_it_says_what_it_leaves_out():
    with pytest.warns(UserWarning, match="plant.hardware does nothing in the quick loop"):
        packrank.simulate(SLOW, 100.0, settings={"plant.hardware": "lagging"}, quick=True)


@pytest.mark.parametrize("quick", [True, False])
@pytest.mark.parametrize("cells", ["built-in", "tests.plant.test_judge:Dipping"])
def test_ageing_keeps_soc_and_the_estimates_error_and_raises_resistance(quick, cells):
    config = override(slow(ESTIMATED), {"plant.cells": cells, "plant.capacity_ah": 252.0})
    with open_loop(config, at_rest(config, 0.5), quick=quick) as loop:
        pack, everyone = loop.pack, np.ones(16, bool)
        soc, believed, new_v = pack.state.soc, pack.estimator.soh.copy(), pack._cells.voltages(everyone, 9)[0]
        pack.age(SOH, np.full(16, 2.0))
        assert np.array_equal(pack.state.soc, soc)
        assert pack.capacity_ah == pytest.approx(252 * SOH)
        assert pack.estimator.soh == pytest.approx(believed * SOH)
        assert (new_v - pack._cells.voltages(everyone, 9)[0] > 9 * 0.0003).all()
        sample = loop.step([-50.0], unit="a")
    if cells == "built-in":
        moved = (sample.after.soc - soc)[sample.operation.engaged]
        assert moved == pytest.approx(50 / 60 / (252 * SOH[sample.operation.engaged]), rel=1e-3)
