"""Why power is held back, and why a cell is out, as `status` and the page say it."""

import copy

import pytest

from controller.gateway import Power
from controller.operator.advice import advise, notes
from controller.operator.reasons import cells_are, holds, why_out
from controller.operator.summary import summary
from tests.service.simulated import World

OUTDOORS = {"limits.temperature_c": [-20.0, 55.0], "limits.charge_temperature_c": [0.0, 45.0]}


def telemetry_of(folder, power_w, celsius):
    world = World(folder, {"service.recorder.enabled": False} | OUTDOORS)
    world.rig.readings["temperature_c"][:] = celsius
    world.bench.sent.clear()
    with world.service():
        world.run(10, Power((power_w,), 600.0))
        return world.loop.desk.telemetry


@pytest.fixture(scope="module")
def ordinary(tmp_path_factory):
    return telemetry_of(tmp_path_factory.mktemp("ordinary"), 30.0, 25.0)


@pytest.mark.parametrize(
    ("power_w", "celsius", "words"),
    [
        (-20.0, [-4, -4, -4, -4.9, -4, -4], "Too cold to charge: cell 4 is at −4.9 °C."),
        (30.0, [-4, -4, -4, -4.9, -4, -4], "Too cold to charge: cell 4 is at −4.9 °C."),
        (-20.0, [47, 48.5, 47, 47, 47, 47], "Too hot to charge: cell 2 is at 48.5 °C."),
        (-20.0, [25, 25, 25, 25, 47, 25], "Cell 5 is too hot to charge."),
    ],
)
def test_status_names_the_temperature_that_stops_a_charge(tmp_path, power_w, celsius, words):
    assert summary(telemetry_of(tmp_path, power_w, celsius))["advice"].startswith(words)


def test_an_ordinary_step_needs_no_explaining(ordinary):
    assert (holds(ordinary), why_out(ordinary), notes(ordinary)) == ([], {}, [])


@pytest.mark.parametrize(
    ("request_w", "power_w", "limit", "words"),
    [
        (30.0, 0.0, "soc", "Empty: cell 1 is at 50.0 % SOC."),
        (30.0, 0.0, "cell_voltage", "Empty: cell 1 is at 3.300 V."),
        (30.0, 0.0, "pack_voltage", "Empty: the string is at"),
        (-30.0, 0.0, "pack_voltage", "Full: the string is at"),
        (-30.0, -9.0, "cell_voltage", "Charging is limited by a cell's voltage: cell 3 is at 3.300 V."),
        (900.0, 300.0, "current", "Discharging is limited by the current limit."),
        (900.0, 300.0, "temperature", "Too hot to discharge at full power: cell 3 is at 25.0 °C."),
        (900.0, 300.0, "from_the_future", "Discharging is limited by from the future."),
    ],
)
def test_each_limit_has_its_words(ordinary, request_w, power_w, limit, words):
    changes = {"request_w": request_w, "power_w": power_w, "limited_by": limit, "limiting_cell": 3}
    (hold,) = holds(ordinary | changes)
    assert (hold.happened[: len(words)], hold.stopped) == (words, power_w == 0)


def test_an_excluded_cell_is_not_blamed_for_an_empty_pack(ordinary):
    (hold,) = holds(ordinary | {"power_w": 0.0, "limited_by": "soc", "excluded": [1]})
    assert hold.detail == "cell 2 is at 50.1 % SOC"


def test_a_cell_that_the_controller_rests_inside_its_limit_gives_its_reason(ordinary):
    barred = ["none", "temperature", "none", "none", "none", "none"]
    telemetry = copy.deepcopy(ordinary) | {"barred": {"discharge": barred, "charge": barred}}
    telemetry["pack"]["temperature_c"][1] = 54.0
    assert [note.happened for note in notes(telemetry)] == ["Cell 2 is too hot to carry current."]


def test_a_string_that_lacks_cells_is_not_called_empty(ordinary):
    (hold,) = holds(ordinary | {"power_w": 0.0, "limited_by": "pack_voltage", "excluded": [1, 2]})
    assert hold.title == "Too little voltage to discharge"


def test_lost_and_excluded_cells_are_told_apart(ordinary):
    telemetry = copy.deepcopy(ordinary) | {"faults": ["cells_out"], "excluded": [3]}
    ((*_, words),) = advise(telemetry)
    assert words == ("Cell 3 is excluded by an operator.", "Run `packrank include 3` to undo that.")
    telemetry["pack"]["lost"] = [1, 5]
    ((*_, words),) = advise(telemetry)
    assert (words.happened.startswith("Cells 1 and 5 are lost"), "Inspect" in words.do) == (True, True)
    assert why_out(telemetry) == {1: "lost", 3: "excluded by an operator", 5: "lost"}
    assert cells_are(range(1, 201)) == "Cells 1, 2, 3, 4, 5, 6, 7, 8 and 192 more are"
