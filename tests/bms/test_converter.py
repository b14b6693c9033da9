import struct

import pytest

from firmware_bridge.bms.converter import ConverterEncoder, Orders
from firmware_bridge.config.converter import Converter
from firmware_bridge.errors import InputError
from firmware_bridge.protocol import Frame, LoadLimits
from tests.bridge.bench import rig_config

MULTIPLEXED = """BO_ 2147484160 Write: 3 Host
 SG_ Register M : 0|8@1+ (1,0) [0|0] "" Load
 SG_ Volts m1 : 8|16@1+ (1,0) [0|0] "V" Load
 SG_ Amps m2 : 8|8@1+ (400,-20000) [-20000|20000] "mA" Load
"""
INVERTER = """BO_ 849 Limits: 8 Battery
 SG_ ChargeVoltage : 0|16@1+ (0.1,0) [0|0] "V" Inverter
 SG_ ChargeCurrent : 16|16@1- (0.1,0) [0|0] "A" Inverter
 SG_ DischargeCurrent : 32|16@1- (0.1,0) [0|0] "A" Inverter
 SG_ DischargeVoltage : 48|16@1+ (0.1,0) [0|0] "V" Inverter
BO_ 860 Request: 1 Battery
 SG_ Run : 7|1@1+ (1,0) [0|1] "" Inverter
"""
INVERTER_LIMITS = {
    "charge_a": "ChargeCurrent",
    "discharge_a": "DischargeCurrent",
    "lowest_v": "DischargeVoltage",
    "highest_v": "ChargeVoltage",
}
NO_LIMITS = LoadLimits((0.0, 0.0), (44.8, 72.0))


def encoder(config, limits_a=(-3.0, 18.0)):
    return ConverterEncoder(config, rig_config().limits.model_copy(update={"current_a": limits_a}))


def test_the_example_frame_and_its_counter():
    frames = encoder(rig_config().bridge.converter).frames
    assert frames(Orders(5.0, True, NO_LIMITS)) == [Frame(0x310, bytes.fromhex("78ecff 03 00"))]
    assert frames(Orders(-0.001, False, NO_LIMITS)) == [Frame(0x310, bytes.fromhex("010000 02 01"))]
    assert [frames(Orders(0.0, True, NO_LIMITS))[0].data[4] for _ in range(16)] == [*range(2, 16), 0, 1]


@pytest.mark.parametrize(
    ("limits", "negative", "words"),
    [
        (LoadLimits((-2.58, 17.39), (48.01, 66.09)), None, (660, 25, 173, 481)),
        (LoadLimits((-2.58, 17.39), (48.01, 66.09)), "charge", (660, -25, 173, 481)),
        (LoadLimits((-0.09, 0.09), (44.8, 72.0)), None, (720, 0, 0, 448)),
        (LoadLimits((-900.0, 900.0), (0.0, 900.0)), None, (720, 30, 180, 448)),
    ],
)
def test_limits_are_rounded_inwards_and_need_no_set_point(tmp_path, limits, negative, words):
    (tmp_path / "inverter.dbc").write_text(INVERTER)
    names = INVERTER_LIMITS | {"negative": negative}
    config = Converter(dbc=tmp_path / "inverter.dbc", limits=names, enable="Run")
    assert encoder(config).frames(Orders(0.0, True, limits)) == [
        Frame(849, struct.pack("<4h", *words)),
        Frame(860, b"\x80"),
    ]


def test_signals_under_different_multiplexer_values_each_get_a_frame(tmp_path):
    (tmp_path / "load.dbc").write_text(MULTIPLEXED)
    config = Converter(dbc=tmp_path / "load.dbc", limits={"discharge_a": "Amps", "lowest_v": "Volts"})
    frames = encoder(config).frames(Orders(0.0, True, LoadLimits((-1.0, 4.3), (44.8, 72.0))))
    assert [frame.data for frame in frames] == [bytes([2, 60, 0]), bytes([1, 45, 0])]


@pytest.mark.parametrize(("current_a", "raw"), [(0.0, 50), (1.1, 53), (-3.1, 43), (17.9, 94), (99.0, 94)])
def test_a_coarse_signal_is_rounded_but_never_past_a_limit(tmp_path, current_a, raw):
    (tmp_path / "load.dbc").write_text(MULTIPLEXED)
    config = Converter(dbc=tmp_path / "load.dbc", signal="Amps", positive="discharge")
    frames = encoder(config, (-3.1, 17.9)).frames(Orders(current_a, True, NO_LIMITS))
    assert frames == [Frame(0x200, bytes([2, raw, 0]), extended=True)]


@pytest.mark.parametrize(
    ("changes", "limits_a", "message"),
    [
        ({}, (-3.0, 180.0), "cannot encode 180 A"),
        ({"constants": {}}, (-3.0, 18.0), "Mode"),
        ({"constants": {"Mode": "Turbo"}}, (-3.0, 18.0), "Turbo"),
        ({"enable": "Enabled"}, (-3.0, 18.0), "did you mean 'Enable'"),
    ],
)
def test_a_frame_that_could_not_be_sent_is_refused_at_the_start(changes, limits_a, message):
    with pytest.raises(InputError, match=message):
        encoder(rig_config().bridge.converter.model_copy(update=changes), limits_a)
