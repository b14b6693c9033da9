"""After a voltage limit has cut a discharge, power comes back gradually while a cell is on its knee."""

import msgpack
import numpy as np
import pytest

from controller.control.step import Controller
from controller.gateway import Current, Exclude, Gateway, Power
from tests.gateway.harness import CELLS, running, small_config

CONFIG = small_config({"limits.pack_voltage_v": [12.8, 21.6], "limits.cell_voltage_v": [2.8, 3.6]})
TWO_CELLS = frozenset({4, 5})


def cut_and_relieved(request, first_cell_v):
    """Four cells cannot keep up the pack's voltage under the request, and then the other two come back."""
    wired = running(CONFIG)
    wired.rig.readings["voltage_v"] = np.array([first_cell_v, *[3.3] * (CELLS - 1)])
    wired.step(request, Exclude(TWO_CELLS))
    cut = wired.step()
    assert cut.status.limited_by == "pack_voltage"
    return wired, cut, wired.step(Exclude(TWO_CELLS, out=False))


@pytest.mark.parametrize(
    ("request_", "given"), [(Power((150.0,), 60.0), "power_w"), (Current((10.0,), 60.0), "current_a")]
)
def test_it_rises_by_a_fiftieth_of_the_room_and_says_why(request_, given):
    _, cut, after = cut_and_relieved(request_, 3.0)
    _, _, free = cut_and_relieved(request_, 3.1)
    assert getattr(free.command, given) == pytest.approx(request_.values[0])
    most = free.status.available_discharge_w if given == "power_w" else free.limits.current_a[1]
    before = getattr(cut.command, given)
    assert getattr(after.command, given) == pytest.approx(before + (most - before) / 50, rel=1e-3)
    assert after.status.limited_by == "pack_voltage"
    assert after.status.available_discharge_w < 0.5 * free.status.available_discharge_w


def test_a_request_that_is_met_ends_it():
    wired, _, _ = cut_and_relieved(Power((150.0,), 60.0), 3.0)
    wired.step(Power((10.0,), 60.0))
    assert wired.step(Power((150.0,), 60.0)).command.power_w == pytest.approx(150.0)


def test_a_snapshot_holds_it():
    wired, _, _ = cut_and_relieved(Power((150.0,), 60.0), 3.0)
    twin = Gateway(CONFIG, Controller(CONFIG), 1)
    twin.restore(msgpack.unpackb(msgpack.packb(wired.gateway.snapshot())))
    ours = wired.step()
    assert twin.step(ours.inputs).frames == ours.frames


def test_it_goes_on_under_a_request_past_the_current_limit():
    wired, _, after = cut_and_relieved(Power((2000.0,), 60.0), 3.0)
    later = wired.run(2)[-1]
    assert later.status.limited_by == "pack_voltage"
    assert after.command.power_w < later.command.power_w < 1.5 * after.command.power_w
