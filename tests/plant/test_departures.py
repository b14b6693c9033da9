"""A plant that is not as described: cells of another make, and sensors with errors."""

import pytest
from structlog.testing import capture_logs

from firmware_bridge.bus.link import BusHealth
from firmware_bridge.errors import InputError
from hil.config import with_cells
from hil.inputs.cells import at_rest
from hil.plant import SimulatedPack
from hil.plant.cells import MONTH_S
from hil.plant.pace import Pace
from hil.settings import load_with
from tests.plant.test_judge import ALL, SLOW, slow

CELL_FILE = SLOW.with_name("cell.toml")


def loaded(config, current_a=100.0):
    pack = SimulatedPack(config, at_rest(config, 0.5), ALL)
    pack.set_converter(current_a, 0.0)
    return pack


def volts(changes=None):
    return loaded(slow(changes)).operation.cell_voltage_v


def test_the_plants_cell_takes_what_it_does_not_say_from_the_described_one():
    config = slow({"plant.cell.r0_ohm": 2 * 0.0003375})
    assert config.plant.cell == config.cell.model_copy(update={"r0_ohm": 0.000675})
    assert volts() - loaded(config).operation.cell_voltage_v == pytest.approx(0.03375, rel=0.01)


def test_a_cell_file_gives_the_plant_its_own_voltage_and_capacity(tmp_path):
    text = CELL_FILE.read_text().replace("= 2.5779", "= 252.0").replace("[0.5, 3.2982]", "[0.5, 3.2988]")
    (other := tmp_path / "other.toml").write_text(text)
    config = load_with(SLOW, {"plant.cell": str(other)})
    pack = loaded(config, 0.0)
    assert config.cell == slow().cell
    assert (pack.operation.cell_voltage_v[0], pack.true_soh[0]) == pytest.approx((3.2988, 0.9))
    assert (pack.measure().soh == 1).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"plant.cell.file": str(CELL_FILE)}, "holds 2.5779 Ah"),
        ({"plant.cell.ocv_table": [[0, 3.0], [1, 4.2]]}, "same chemistry"),
        ({"plant.cell.r0_ohm": 0.001, "plant.cells": "pybamm-lfp"}, "is for the built-in cells"),
        ({"plant.cell.r0_ohm": [0.001] * 3}, "plant.cell.r0_ohm: lists 3 values for 16 cells"),
        ({"plant.voltage_offset_v": [0.0] * 3}, "lists 3 values for 16 cells"),
        ({"plant.self_discharge_per_month": 3}, "plant.self_discharge_per_month"),
    ],
)
def test_a_plant_that_cannot_be_this_packs_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        load_with(SLOW, settings)


def test_lists_follow_the_number_of_cells():
    assert with_cells(slow({"plant.joint_ohm": [0.001, 0.0] * 8}), 4).plant.joint_ohm == (0.001, 0, 0.001, 0)


def test_a_joint_drops_voltage_and_heats_its_cell():
    joints = {"plant.joint_ohm": [0.001] + [0.0] * 15}
    assert volts() - volts(joints) == pytest.approx([0.1] + [0] * 15)
    (pack := loaded(slow(joints))).advance(10.0)
    assert pack.state.temperature_c[0] - pack.state.temperature_c[1] == pytest.approx(100 / 5600, rel=0.01)


def test_sensors_have_offsets_and_steps_that_leave_the_truth_alone():
    errors = {"voltage_offset_v": -0.02, "voltage_offset_error_v": 0.005, "temperature_offset_c": 1.3}
    pack = loaded(slow({f"plant.{key}": value for key, value in errors.items()}))
    offsets_v = pack.measure().voltage_v - volts()
    assert -0.025 <= offsets_v.min() < -0.022 < -0.018 < offsets_v.max() <= -0.015
    assert (pack.measure().temperature_c[0], pack.state.temperature_c[0]) == (26.3, 25)

    steps = {"voltage_resolution_v": 0.01, "current_resolution_a": 3.0, "temperature_resolution_c": 2.0}
    read = loaded(
        slow({f"plant.{key}": value for key, value in (steps | {"temperature_offset_c": 0.2}).items()})
    ).measure()
    assert (read.voltage_v[0], read.current_a, read.temperature_c[0]) == pytest.approx(
        (round(volts()[0], 2), 99, 26)
    )


@pytest.mark.parametrize("cells", ["built-in", pytest.param("pybamm-lfp", marks=pytest.mark.full)])
def test_a_cell_at_rest_loses_its_share_in_a_month(cells):
    pack = loaded(slow({"plant.cells": cells, "plant.self_discharge_per_month": [0.03, 0.0] * 8}), 0.0)
    pack.advance(600.0)
    assert 0.5 - pack.state.soc[:2] == pytest.approx([0.03 * 600 / MONTH_S, 0])


def test_self_discharge_stops_at_empty():
    pack = loaded(slow({"plant.self_discharge_per_month": 0.9}), 0.0)
    for _ in range(60):
        pack.advance(86400.0)
        pack.end_period()
    assert -0.03 < pack.state.soc.min() <= 0


@pytest.mark.parametrize(
    ("late_s", "unsent", "up", "sign"),
    [
        (0.01, 0, True, None),
        (0.05, 0, True, "of its periods began late"),
        (0.0, 300, True, "75% of its frames were dropped"),
        (0.0, 300, False, None),
    ],
)
def test_a_live_plant_that_cannot_keep_up_says_so_once_a_minute(late_s, unsent, up, sign):
    step = 0
    pace = Pace(512, 0.05, lambda: BusHealth(up, sent=100 * step, unsent=unsent * step))
    with capture_logs() as logs:
        for step in range(200):
            pace.step(0.1 * step - late_s, 0.1 * step)
    assert [sign in entry["event"] for entry in logs] == ([True] if sign else [])
