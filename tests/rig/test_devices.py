"""The rig's BMS and converter, read with cantools and not with the bridge."""

import math
from dataclasses import replace

import can
import cantools
import numpy as np
import pytest

from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from firmware_bridge.protocol import Frame
from hil.config import load_sim_config, with_cells
from hil.inputs.cells import at_rest
from hil.plant import Defects, Plant, SimulatedPack
from hil.rig.bms import Bms, Sweeping
from hil.rig.converter import SET_POINT_ID, Cable, CanConverter
from hil.rig.description import DBC

DATABASE = cantools.database.load_file(DBC)
STUDY = load_sim_config()


def connected(config=STUDY):
    cells = config.pack.cells
    return SimulatedPack(
        config, at_rest(config, np.linspace(0.1, 0.99, cells)), np.arange(cells) < 0.8 * cells
    )


def decoded(frames, name):
    can_id = DATABASE.get_message_by_name(name).frame_id
    return [DATABASE.decode_message(can_id, frame.data) for frame in frames if frame.can_id == can_id]


def set_point(discharge_a):
    return Frame(
        SET_POINT_ID, DATABASE.encode_message("SetPoint", {"BatteryCurrent": -discharge_a, "Enable": 1})
    )


@pytest.mark.parametrize("cells", [2, 21, 512])
def test_one_sweep_reports_every_cell_once(cells):
    pack = connected(with_cells(STUDY, cells))
    pack.set_converter(-2.5, 0.0)
    true, firmware = pack.measure(), Sweeping(cells, 5, list(range(cells)))
    frames = [frame for tick in range(5) for frame in firmware(true, tick)]
    groups = sorted(decoded(frames, "Voltages"), key=lambda values: values["Group"])
    millivolts = [values[f"Value{slot}"] for values in groups for slot in range(4)]
    assert len(groups) == math.ceil(cells / 4)
    assert millivolts[:cells] == pytest.approx(1000 * true.voltage_v, abs=0.5)
    assert decoded(frames, "Temperatures")[0]["Value1"] == pytest.approx(25.0)
    whole = decoded(frames, "Pack")[0]
    assert (whole["Current"], whole["StringVoltage"]) == pytest.approx((-2.5, true.pack_voltage_v), abs=0.005)


def test_no_reading_is_past_the_range_and_a_faulty_cell_is_flagged():
    measured = replace(connected().measure(), current_a=math.nan, faulty=np.arange(20) == 2)
    frames = Sweeping(20, 1, list(range(20)))(measured, 0)
    assert decoded(frames, "Pack")[0]["Current"] > DATABASE.get_message_by_name("Pack").signals[0].maximum
    assert [decoded(frames, "Voltages")[0][f"Invalid{slot}"] for slot in range(4)] == [0, 0, 1, 0]


def test_a_frame_arrives_late_with_the_current_of_its_sample():
    pack = connected()
    bms = Bms(pack, Sweeping(20, 5, list(range(20))), period_s=0.1, delay_s=0.06)
    pack.advance(0.05)
    pack.set_converter(5.0, 0.0)
    assert not bms.receive()
    pack.advance(0.15)
    arrivals = [
        (at_s, values["Current"]) for at_s, frame in bms.receive() for values in decoded([frame], "Pack")
    ]
    assert arrivals == [(0.09, 0.0), (0.19, 5.0)]


def test_an_unplugged_converter_times_out_and_then_gets_the_old_set_points():
    pack = connected()
    cable = Cable(pack, CanConverter(pack, timeout_s=1.0))
    cable.send(set_point(2.0))
    pack.inject(Defects(converter_unplugged=True))
    for _ in range(4):
        cable.send(set_point(7.0))
    with pytest.raises(can.CanOperationError):
        cable.send(set_point(0.0))
    assert [(message.is_error_frame, message.data[1]) for message in cable.inbox] == [(True, 0x20)]
    currents_a = []
    for _ in range(2):
        pack.advance(0.6)
        currents_a.append(pack.current_a)
    pack.inject(Defects())
    cable.tick()
    assert [*currents_a, pack.current_a] == [2.0, 0.0, 7.0]


def test_a_rig_that_cannot_start_connected_says_why():
    config = override(STUDY, {"plant.hardware": "rig", "plant.relay_close_s": 1.0})
    with pytest.raises(InputError, match="does not connect: contactor_open"):
        Plant(config, at_rest(config, 0.8), connected=True)


@pytest.mark.parametrize(
    ("unwired", "inrush"), [(["precharge"], False), (["precharge", "link_voltage"], True)]
)
def test_with_no_precharge_relay_only_a_link_that_is_measured_is_charged_first(unwired, inrush):
    config = override(STUDY, {"plant.hardware": "rig", "plant.unwired": unwired})
    assert bool(Plant(config, at_rest(config, 0.8), connected=True).pack.violations) == inrush
