"""The summary's values as signals of a DBC that the user brings."""

import struct
from dataclasses import replace

import pytest

from firmware_bridge.bms.converter import ConverterEncoder, Orders
from firmware_bridge.bms.outputs import VALUES
from firmware_bridge.bridge.devices import read_devices
from firmware_bridge.config.converter import Converter
from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from firmware_bridge.protocol import LoadLimits
from firmware_bridge.summary import Alarm, PackSummary, Summariser
from tests.bridge.bench import rig_config
from tests.site.packs import pack_state, site_config

CONFIG = site_config()
OPEN = LoadLimits((-20.0, 30.0), (44.0, 56.0))
SUMMARY = Summariser(CONFIG).summarise(pack_state(current_a=-12.5), OPEN)
DBC = """BO_ 16 Limits: 4 Battery
 SG_ Charge : 0|16@1+ (0.1,0) [0|0] "A" Load
BO_ 17 Cells: 8 Battery
 SG_ Lowest : 0|16@1+ (1,0) [0|0] "mV" Load
 SG_ Which : 16|8@1+ (1,0) [0|0] "" Load
 SG_ Hottest : 24|16@1+ (1,0) [0|0] "K" Load
 SG_ Power : 40|16@1- (0.01,0) [0|0] "kW" Load
BO_ 18 Name: 4 Battery
 SG_ Text : 7|32@0+ (1,0) [0|0] "" Load
BO_ 19 Any: 4 Battery
 SG_ Value : 0|32@1- (1,0) [0|0] "" Load
BO_ 20 Flags: 1 Battery
 SG_ Trouble : 0|2@1+ (1,0) [0|0] "" Load
BO_ 21 Mixed: 4 Battery
 SG_ Most : 0|16@1+ (0.1,0) [0|0] "A" Load
 SG_ Soc : 16|8@1+ (1,0) [0|0] "%" Load
BO_ 2566852851 Truck: 1 Battery
 SG_ Level : 0|8@1+ (0.4,0) [0|0] "%" Load
SIG_VALTYPE_ 19 Value : 1;
BA_ "VFrameFormat" BO_ 2566852851 3;
"""
CELLS = {
    "lowest_cell_v": "Lowest",
    "lowest_voltage_cell": "Which",
    "highest_temperature_c": "Hottest",
    "power_w": {"signal": "Power", "positive": "charge"},
}


@pytest.fixture
def sent(tmp_path):
    (path := tmp_path / "load.dbc").write_text(DBC)

    def send(of=SUMMARY, **keys):
        config = Converter(dbc=path, **{"limits": {"charge_a": "Charge"}} | keys)
        frames = ConverterEncoder(config, CONFIG.limits).frames(Orders(0.0, True, OPEN, of))
        return {frame.can_id & 0xFFFF: frame.data for frame in frames}

    return send


def test_values_go_out_in_their_signals_units_and_cells_count_from_one(sent):
    assert sent(summary=CELLS)[17] == struct.pack("<HBHhx", 3300, 1, 298, 66)


@pytest.mark.parametrize("name", VALUES)
def test_every_value_of_the_summary_can_be_mapped(sent, name):
    units = {"v": "V", "a": "A", "c": "degC", "w": "W", "ah": "Ah", "kwh": "kWh"}
    unit = units.get(name.rpartition("_")[2], "fraction")
    data = sent(summary={name: {"signal": "Value", "unit": unit}})[19]
    assert struct.unpack("<f", data)[0] == pytest.approx(getattr(SUMMARY, name) + name.endswith("_cell"))


def test_an_unknown_value_is_marked_or_its_frame_left_out(sent):
    assert sent(PackSummary(), summary=CELLS).keys() == {16}
    assert sent(PackSummary(), summary={"soc": "Level"})[0x10F3] == b"\xff"
    assert sent(replace(SUMMARY, soh=1.2), summary={"soh": "Level"})[0x10F3] == b"\xfa"
    mixed = {"limits": {"charge_a": "Most"}, "summary": {"soh": {"signal": "Soc", "unknown": 255}}}
    assert sent(PackSummary(), **mixed)[21] == bytes([200, 0, 255, 0])
    assert sent(replace(SUMMARY, soh=3.0), **mixed)[21] == bytes([200, 0, 254, 0])


def test_alarms_and_warnings_can_share_a_signal(sent):
    flag = {"signal": "Trouble", "on": 3, "off": 1}
    keys = {"alarms": {"hot": flag}, "warnings": {"cold": flag}}
    assert sent(replace(SUMMARY, alarms=Alarm.COLD, warnings=Alarm.HOT), **keys)[20] == b"\1"
    assert sent(replace(SUMMARY, alarms=Alarm.HOT), **keys)[20] == b"\3"
    assert sent(replace(SUMMARY, warnings=Alarm.COLD), **keys)[20] == b"\3"


def test_text_reads_in_order_in_a_big_endian_signal(sent):
    assert sent(texts={"Text": "ABC"})[18] == b"ABC "


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"summary": {"usable_so": "Level"}}, "no 'usable_so'; did you mean usable_soc"),
        ({"alarms": {"fire": "Trouble"}}, "no 'fire'; it has high_voltage"),
        (
            {"summary": {"soc": "Lowest"}},
            r"'mV' is not one for this quantity; set bridge.converter.summary.soc.unit",
        ),
        ({"summary": {"soc": "Level", "soh": "Level"}}, "both summary.soc and summary.soh set it"),
        ({"summary": {"soc": {"signal": "Level", "unknown": 256}}}, "does not fit in 8 bits"),
        ({"summary": {"soc": {"signal": "Level", "positive": "charge"}}}, "only current_a and power_w"),
        ({"summary": {"lowest_cell_v": "Lowest"}}, "constants must set all the others"),
        ({"limits": {"charge_a": "Most"}, "summary": {"soc": "Soc"}}, "summary.soc needs `unknown`"),
        ({"limits": {"charge_a": "Charge", "negative": "charge"}}, "limits.negative"),
        ({"alarms": {"any": {"signal": "Trouble", "on": 4}}}, "from 0 to 3"),
        ({"texts": {"Text": "ABCDE"}}, "up to 4 ASCII characters"),
        ({"texts": {"Trouble": "A"}}, "whole bytes"),
    ],
)
def test_a_mapping_that_cannot_work_is_refused_at_the_start(sent, keys, message):
    with pytest.raises(InputError, match=message):
        sent(**keys)


def with_profile(profile, **changes):
    own_bus = {"interface": "virtual", "channel": "inverter"}
    changes = {"load.leads": True, "load.cells": 16, "limits.pack_voltage_v": [44.8, 58.0]} | changes
    return rig_config({"bridge.converter": {"profile": profile, "bus": own_bus}} | changes)


def test_a_profile_survives_being_written_out_and_read_again():
    config = with_profile("SMA")
    assert config.bridge.converter.profile == "sma"
    assert override(config, {}) == config
    assert not read_devices(config).doubts


@pytest.mark.parametrize(
    ("changes", "doubt"),
    [
        ({"load.cells": None}, "set load.cells"),
        ({"bridge.converter.bus": None}, "no other frames on its bus"),
        ({"load.voltage_v": [49.0, 56.0]}, "only the current limit will stop a discharge at 49 V"),
        ({"load.cells": 20, "limits.pack_voltage_v": [44.8, 72.0]}, "will not charge the string to 72 V"),
        ({"bridge.gpio.bypass": None}, "unless node.dead_time_s is 0"),
    ],
)
def test_a_site_that_is_probably_wrong_is_warned_of(changes, doubt):
    (only,) = read_devices(with_profile("sma", **changes)).doubts
    assert doubt in only


@pytest.mark.parametrize(
    ("profile", "changes", "message"),
    [
        ("victron", {}, "packrank has pylontech and sma; Victron speaks sma"),
        ("sma", {"load.leads": False}, "bridge.converter.profile: is only for load.leads = true"),
        ("sma", {"bridge.converter.period_s": 0.1}, "at least gap_s"),
        (
            "sma",
            {"load.cells": 8, "limits.pack_voltage_v": [20.0, 29.0]},
            "and the string stays under 28.8 V",
        ),
    ],
)
def test_a_site_that_cannot_work_is_refused(profile, changes, message):
    with pytest.raises(InputError, match=message):
        read_devices(with_profile(profile, **changes))
