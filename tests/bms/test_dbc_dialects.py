"""Multiplexers with a scale, J1939, and files that are too big."""

import struct
from pathlib import Path

import numpy as np
import pytest

from firmware_bridge.bms.converter import Orders
from firmware_bridge.bms.dbc import MAX_MEGABYTES, Dbc
from firmware_bridge.bms.reader import BmsReader, Quantity
from firmware_bridge.config.bms import Bms
from firmware_bridge.config.converter import Converter
from firmware_bridge.errors import InputError
from firmware_bridge.protocol import Frame
from tests.bms.test_converter import MULTIPLEXED, NO_LIMITS, encoder

DECLARED = Path(__file__).with_name("scaled-multiplexer.dbc").read_text()
UNDECLARED = DECLARED.partition("BA_DEF_")[0]
PACK, NO_RANGE = 0x18FF00FE, 0x18FF01FE
FORMATS = 'BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","J1939PG";\n'


@pytest.fixture
def make(tmp_path):
    def make(text=DECLARED, **keys):
        (tmp_path / "bms.dbc").write_text(text)
        mapping = {
            "dbc": tmp_path / "bms.dbc",
            "voltage": {"signal": "V{n}"},
            "temperature": {"signal": "Temp"},
            "current": {"signal": "Amps", "positive": "discharge"},
            "charge_limit": {"signal": "Lim"},
        }
        return BmsReader(Bms.model_validate(mapping | keys), cells=3)

    return make


def amps(priority):
    return Frame(priority << 26 | PACK & 0x3FFFFFF, struct.pack("<H6x", 32200), extended=True)  # 10 A


@pytest.mark.parametrize("scaling", ["(1,1) [1|3]", "(4,0) [0|8]", "(0.5,-7) [0|0]"])
def test_a_multiplexers_raw_value_selects(make, scaling):
    reader = make(DECLARED.replace("(1,1) [1|3]", scaling))
    for raw in range(3):
        reader.feed(Frame(256, struct.pack("<BH5x", raw, 3301 + raw)), 0.0)
    assert reader.per_cell(Quantity.VOLTAGE, 0.0) == pytest.approx([3.301, 3.302, 3.303])


def test_an_index_goes_by_its_scaled_value(make):
    reader = make(
        DECLARED.replace("V1 m0", "V1").partition(" SG_ V2")[0] + DECLARED.partition("X\n\n")[2],
        voltage={"signal": "V1", "index": "Page", "first": 1},
    )
    assert reader.feed(Frame(256, struct.pack("<BH5x", 0, 3300)), 0.0)[0].position == 0


def test_a_converter_is_sent_the_raw_value_too(tmp_path):
    (tmp_path / "load.dbc").write_text(MULTIPLEXED.replace("0|8@1+ (1,0) [0|0]", "0|8@1+ (1,1) [1|3]"))
    config = Converter(dbc=tmp_path / "load.dbc", signal="Amps", positive="discharge")
    assert encoder(config).frames(Orders(0.0, True, NO_LIMITS))[0].data == bytes([2, 50, 0])


@pytest.mark.parametrize(
    ("text", "keys", "j1939"),
    [
        (DECLARED, {}, True),
        (UNDECLARED + 'BA_DEF_DEF_  "ProtocolType" "J1939";', {}, True),
        (UNDECLARED + FORMATS + 'BA_DEF_DEF_ "VFrameFormat" "J1939PG";', {}, True),
        (UNDECLARED + FORMATS + 'BA_ "VFrameFormat" BO_ 2566848766 2;', {}, True),
        (UNDECLARED, {"j1939": True}, True),
        (UNDECLARED, {}, False),
        (UNDECLARED + 'BA_DEF_DEF_ "ProtocolType" "J1939";\nBA_ "ProtocolType" "CAN";', {}, False),
        (DECLARED + "\n" + FORMATS + 'BA_ "VFrameFormat" BO_ 2566848766 1;', {}, False),
        (DECLARED, {"j1939": False}, False),
    ],
)
def test_j1939_is_heard_at_any_priority(make, text, keys, j1939):
    reader = make(text, **keys)
    heard = {priority for priority in range(8) if reader.feed(amps(priority), 0.0)}
    assert heard == (set(range(8)) if j1939 else {6})
    assert {amps(priority).can_id for priority in heard} <= reader.can_ids
    assert reader.value(Quantity.CURRENT, 0.0) == pytest.approx(10.0)


def test_the_hint_names_the_priority_only_where_it_can_be_the_cause(make):
    assert "priority" in make(UNDECLARED).missing(0.0)[1]
    assert "priority" not in make().missing(0.0)[1]


def test_another_message_that_differs_only_in_priority_is_not_taken_for_ours(make):
    reader = make(DECLARED + f"\nBO_ {amps(3).can_id | 1 << 31} Other: 8 BMS\n")
    assert [priority for priority in range(8) if not reader.feed(amps(priority), 0.0)] == [3]


@pytest.mark.parametrize(
    ("raw", "read"),
    [
        ((0xFA, 0xFAFF), [210.0, 3212.75]),
        ((0xFB, 0xFB00), [np.nan] * 2),
        ((0xFE, 0xFE00), [np.nan] * 2),
        ((0xFF, 0xFFFF), [np.nan] * 2),
    ],
)
def test_j1939s_reserved_values_are_missing(make, raw, read):
    reader = make()
    reader.feed(Frame(NO_RANGE, struct.pack("<BH5x", *raw), extended=True), 0.0)
    values = [reader.value(quantity, 0.0) for quantity in (Quantity.TEMPERATURE, Quantity.CHARGE_LIMIT)]
    assert values == pytest.approx(read, nan_ok=True)
    assert any("not available" in cause for cause in reader.missing(0.0)) == np.isnan(read[0])


def test_all_ones_stays_a_value_for_a_signed_reading_and_for_an_alarm(make):
    reader = make(charge_limit={"signal": "Lim", "signed": True}, alarm={"signal": "Temp", "ok_when": 215})
    reader.feed(Frame(NO_RANGE, b"\xff" * 8, extended=True), 0.0)
    assert (reader.value(Quantity.CHARGE_LIMIT, 0.0), reader.alarms.hold(0.0)) == (-0.05, True)


@pytest.mark.parametrize(("name", "meant"), [("Pack.Amp", "Pack.Amps"), ("bms:Pak.Amps", "bms:Pack.Amps")])
def test_a_hint_keeps_the_form_of_the_name(make, name, meant):
    with pytest.raises(InputError, match=f"did you mean '{meant}'"):
        make(current={"signal": name, "positive": "charge"})


def test_what_would_take_all_the_memory_is_refused(make, tmp_path):
    with pytest.raises(InputError, match="more than 65536 multiplexer values"):
        make(DECLARED + "\nSG_MUL_VAL_ 256 V1 Page 0-0, 7-4294967295;")
    with (tmp_path / "big.dbc").open("wb") as file:
        file.truncate((MAX_MEGABYTES << 20) + 1)
    with pytest.raises(InputError, match="limit of 32 MB"):
        Dbc(tmp_path / "big.dbc")
