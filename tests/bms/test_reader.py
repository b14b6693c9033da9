import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.bms.reader import BmsReader, Quantity
from firmware_bridge.config.bms import Bms
from firmware_bridge.errors import InputError
from firmware_bridge.protocol import Frame
from tests.bridge.bench import rig_config
from tests.bridge.devices import FOXBMS_DBC, needs_foxbms

DBC = """VERSION ""
NS_ :
    BO_TX_BU_
    SG_MUL_VAL_
    VAL_
BU_: BMS
BO_ 256 Pack: 8 BMS
 SG_ Amps : 7|16@0- (0.1,0) [-500|500] "A" Host
 SG_ Hot : 16|8@1+ (1,-40) [-40|200] "°C" Host
 SG_ Kelvin : 24|16@1+ (0.01,0) [0|0] "K" Host
 SG_ Percent : 40|8@1+ (0.5,0) [0|100] "%" Host
 SG_ Bare : 48|8@1+ (1,0) [0|0] "" Host

BO_ 2566844672 Cells: 8 BMS
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" Host
 SG_ M1_V1 m0 : 8|16@1+ (1,0) [0|5000] "mV" Host
 SG_ M1_V2 m0 : 24|16@1+ (1,0) [0|5000] "mV" Host
 SG_ M2_V1 m1 : 8|16@1+ (1,0) [0|5000] "mV" Host
 SG_ M2_V2 m1 : 24|16@1+ (1,0) [0|5000] "mV" Host
 SG_ Bad : 40|1@1+ (1,0) [0|1] "" Host

BO_ 257 Broadcast: 8 BMS
 SG_ FirstCell : 0|8@1+ (1,0) [0|0] "" Host
 SG_ A : 8|16@1+ (0.0001,0) [0|0] "V" Host
 SG_ B : 24|16@1+ (0.0001,0) [0|0] "V" Host
 SG_ Bare : 48|8@1+ (1,0) [0|0] "" Host
"""
PACK = Frame(256, bytes.fromhex("ff9c 41 7b74 a0 00 00"))  # -10 A, 25 °C, 298.19 K, 80 %
VOLTS = [3.301, 3.302, 3.303, 3.304]


def page(number, first_mv, second_mv, bad=0):
    data = bytes([number]) + first_mv.to_bytes(2, "little") + second_mv.to_bytes(2, "little") + bytes([bad])
    return Frame(0x18FEF100, data.ljust(8, b"\0"), extended=True)


@pytest.fixture
def make(tmp_path):
    path = tmp_path / "bms.dbc"
    path.write_text(DBC)

    def make(content=DBC, **tables):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        mapping = {
            "voltage": {"signal": "M{module}_V{n}", "per_module": 2},
            "temperature": {"signal": "Hot"},
            "current": {"signal": "Amps", "positive": "charge"},
        }
        reader = BmsReader(Bms.model_validate({"dbc": path} | mapping | tables), cells=4)
        for frame in (PACK, page(0, 3301, 3302), page(1, 3303, 3304)):
            reader.feed(frame, 0.0)
        return reader

    make.path = path
    return make


OVERLAPPING = 'BO_ 5 Junk: 2 X\n SG_ P : 0|16@1+ (1,0) [0|0] "" X\n SG_ Q : 8|64@1+ (1,0) [0|0] "" X\n'
FIELD_FILES = {
    "clean": DBC,
    "code page": DBC.encode("cp1252"),
    "code page with a mangled degree sign": DBC.replace("°", "Â°").encode("cp1252"),
    "GBK": (DBC + 'CM_ "电池";').encode("gbk"),
    "byte-order mark": DBC.encode("utf-8-sig"),
    "UTF-16": DBC.replace("\n", "\r\n").encode("utf-16"),
    "overlapping signals elsewhere": DBC + OVERLAPPING,
    "overlapping signal beside ours": DBC.replace("48|8", "4|80"),
    "syntax errors elsewhere": DBC + 'BO_ x\n SG_ Amps : ?\nCM_ SG_ 9 3rd "say "hi" ;\nBA_ "Undefined" 5;\n',
    "no extended flag": DBC.replace("2566844672", "419361024"),
    "no receivers": DBC.replace('" Host', '"'),
    "long names": DBC.replace("Amps", "Am_0000") + 'BA_ "SystemSignalLongSymbol" SG_ 256 Am_0000 "Amps";\n',
    "value tables": DBC + 'VAL_ 256 Hot 65 "Normal" 255 ;\n',
}


@pytest.mark.parametrize("kind", FIELD_FILES)
def test_files_from_the_field_give_the_same_readings(make, kind):
    reader = make(FIELD_FILES[kind])
    assert reader.per_cell(Quantity.VOLTAGE, 0.0) == pytest.approx(VOLTS)
    assert reader.per_cell(Quantity.TEMPERATURE, 0.0).tolist() == [25.0] * 4
    assert reader.value(Quantity.CURRENT, 0.0) == pytest.approx(10.0)


def test_units_come_from_the_dbc_unless_given(make):
    reader = make(temperature={"signal": ["Hot", "Kelvin"]}, soh={"signal": "Percent"})
    assert reader.per_cell(Quantity.TEMPERATURE, 0.0) == pytest.approx([25, 25, 25.04, 25.04])
    assert reader.per_cell(Quantity.SOH, 0.0) == pytest.approx([0.8] * 4)
    reader = make(temperature={"signal": "Hot", "unit": "°F"})
    assert reader.per_cell(Quantity.TEMPERATURE, 0.0)[0] == pytest.approx(-3.889, abs=0.001)


def test_sensors_can_be_assigned_to_cells(make):
    reader = make(temperature={"signal": ["Hot", "Kelvin"], "sensor_of_cell": [2, 1, 1, 1]})
    assert reader.per_cell(Quantity.TEMPERATURE, 0.0) == pytest.approx([25.04, 25, 25, 25])


def test_frames_may_say_which_cells_they_carry(make):
    reader = make(voltage={"signal": ["A", "B"], "index": "FirstCell", "first": 1, "index_step": 2})
    for data in ("03 0681 1081 000000", "01 f280 fc80 000000", "05 0000 0000 000000"):
        reader.feed(Frame(257, bytes.fromhex(data)), 0.0)
    assert reader.per_cell(Quantity.VOLTAGE, 0.0) == pytest.approx(VOLTS)


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (page(1, 9, 9, bad=1), "not flagged valid"),
        (page(1, 0xFFFF, 0xFFFF), "outside its range in the DBC"),
        (page(7, 9, 9), "older than 0.7 s"),
        (Frame(0x18FEF100, b"\x01\x09", extended=True), "older than 0.7 s"),
    ],
)
def test_the_last_good_reading_stands_until_it_is_too_old(make, frame, cause):
    flags = {"valid": "Bad", "valid_when": 0, "frame_period_s": 0.1}
    reader = make(voltage={"signal": "M{module}_V{n}", "per_module": 2} | flags)
    reader.feed(page(0, 3301, 3302), 0.5)
    assert reader.feed(frame, 0.5) == []
    assert reader.per_cell(Quantity.VOLTAGE, 0.69) == pytest.approx(VOLTS)
    assert np.isnan(reader.per_cell(Quantity.VOLTAGE, 0.71)).tolist() == [False, False, True, True]
    assert reader.missing(0.71) == [f"voltage 3: {cause}"]


def test_float_signals_are_read_as_floats(make):
    extra = 'BO_ 9 Shunt: 4 BMS\n SG_ I : 0|32@1- (1,0) [0|0] "mA" Host\nSIG_VALTYPE_ 9 I : 1;\n'
    reader = make(DBC + extra, current={"signal": "I", "positive": "discharge"})
    assert reader.feed(Frame(9, np.float32("inf").tobytes()), 0.0) == []
    assert reader.feed(Frame(9, np.float32(1500).tobytes()), 0.0) == [(Quantity.CURRENT, 0, 1.5, 0.0)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"content": "time,volts\n"}, "is it a DBC file"),
        ({"content": DBC.replace("7|16@0-", "7|16@")}, r"bms.dbc:7: message 'Pack' is unusable"),
        ({"content": DBC.replace("16|8@1+", "8|8@1+")}, "overlapping"),
        ({"content": DBC.replace("2566844672", "256")}, "share an identifier"),
        ({"temperature": {"signal": "Hto"}}, "no signal 'Hto'.*did you mean 'Hot'"),
        ({"temperature": {"signal": "Bare"}}, "write bridge.bms.temperature.signal as Message.Signal"),
        ({"temperature": {"signal": "Pack.Bare"}}, "no unit; set bridge.bms.temperature.unit"),
        ({"temperature": {"signal": "Amps"}}, "'A' is not one for this quantity"),
        ({"voltage": {"signal": "M1_V1"}}, "gives several cells the signal"),
        ({"voltage": {"signal": "M1_V{n}"}}, "no signal 'M1_V3'"),
        ({"voltage": {"signal": ["A", "B"]}}, "lists 2 signals, where 4"),
        ({"soc": {"signal": "Percent"}}, "gives several cells the signal"),
    ],
)
def test_mistakes_name_the_file_and_the_cause(make, arguments, message):
    with pytest.raises(InputError, match=message):
        make(**arguments)


def test_no_frame_makes_it_raise():
    reader = BmsReader(rig_config().bridge.bms, 20)

    @given(st.sampled_from([0x300, 0x301, 0x302, 5]), st.binary(max_size=64), st.booleans())
    def feed(can_id, data, extended):
        samples = reader.feed(Frame(can_id, data, extended), 0.0)
        assert all(np.isfinite(sample.value) for sample in samples)

    feed()


def test_a_hot_reading_counts_though_it_is_flagged_invalid(make):
    config = Bms.model_validate(
        {
            "dbc": make.path,
            "voltage": {"signal": "M{module}_V{n}", "per_module": 2},
            "temperature": {"signal": "Hot", "valid": "Pack.Bare", "valid_when": 0},
            "current": {"signal": "Amps", "positive": "charge"},
        }
    )
    reader = BmsReader(config, cells=4, hot_c=44.0)
    for now_s, celsius, flag, believed_c in [
        (0, 25, 0, 25),
        (1, -40, 1, 25),
        (2, 90, 1, 90),
        (5, 30, 1, np.nan),
    ]:
        reader.feed(Frame(256, bytes([0, 0, celsius + 40, 0, 0, 0, flag, 0])), now_s)
        assert reader.per_cell(Quantity.TEMPERATURE, now_s)[0] == pytest.approx(believed_c, nan_ok=True)


def test_the_offset_is_taken_off_the_current_as_packrank_shows_it(make):
    reader = make(current={"signal": "Amps", "positive": "charge", "offset_a": 0.25})
    assert reader.value(Quantity.CURRENT, 0.0) == pytest.approx(9.75)


def test_signals_may_come_from_several_files_that_share_names(make, tmp_path):
    shunt = tmp_path / "shunt.dbc"
    shunt.write_text('BO_ 1313 Pack: 6 Shunt\n SG_ Amps : 23|32@0- (1,0) [0|0] "mA" Host\n')
    with pytest.raises(InputError, match=r"as bms:Message\.Signal"):
        make(dbc=[make.path, shunt])
    reader = make(dbc=[make.path, shunt], current={"signal": "shunt:Pack.Amps", "positive": "discharge"})
    reader.feed(Frame(1313, bytes(2) + (-1500).to_bytes(4, signed=True)), 0.0)
    assert reader.value(Quantity.CURRENT, 0.0) == -1.5
    assert reader.per_cell(Quantity.VOLTAGE, 0.0) == pytest.approx(VOLTS)


def test_an_alarm_is_a_bad_value_or_silence(make):
    alarms = make(
        alarm=[{"signal": "Bad"}, {"signal": "Pack.Bare", "ok_when": [0, 3], "timeout_s": 9}]
    ).alarms
    assert alarms.hold(2.0)
    assert alarms.problems(2.1) == ["Bad: silent for over 2 s"]
    for state, problems in [(3, []), (4, ["Bare is 4"]), (0, [])]:
        alarms.feed(Frame(256, bytes([0, 0, 0, 0, 0, 0, state, 0])), 1.0)
        assert (alarms.hold(1.0), alarms.problems(1.0)) == (not problems, problems)


@needs_foxbms
def test_foxbms_frames_worked_out_by_hand():
    tables = {"temperature": {"sensors": 6}, "link_voltage": True}
    config = Bms.model_validate({"dbc": FOXBMS_DBC, "mapping": "foxbms2"} | tables)
    reader = BmsReader(config, cells=216)
    # Group 53: flags for cells 215 down to 212, then their 13-bit millivolts in order.
    bits = f"{53:08b}" + "1011" + "".join(f"{mv:013b}" for mv in (3300, 3301, 3302, 3303))
    reader.feed(Frame(0x250, int(bits, 2).to_bytes(8)), 0.0)
    reader.feed(Frame(0x260, bytes([0, 0x3F, 20, 21, 22, 23, 24, 0xFB])), 0.0)
    reader.feed(Frame(0x240, bytes(8)), 0.0)
    reader.feed(Frame(0x243, (5320 << 43).to_bytes(8)), 0.0)
    reader.feed(Frame(0x233, (16383 << 49 | 529 << 34 | -250 & 0x1FFFF).to_bytes(8)), 0.0)
    last_four = reader.per_cell(Quantity.VOLTAGE, 10.9)[212:]
    assert last_four == pytest.approx([3.300, 3.301, np.nan, 3.303], nan_ok=True), "a sweep takes 5.4 s"
    assert reader.per_cell(Quantity.TEMPERATURE, 0.0)[::36].tolist() == [20, 21, 22, 23, 24, -5]
    pack = [reader.value(q, 0.0) for q in (Quantity.CURRENT, Quantity.PACK_VOLTAGE, Quantity.LINK_VOLTAGE)]
    assert pack == pytest.approx([-2.5, 53.2, 52.9])
