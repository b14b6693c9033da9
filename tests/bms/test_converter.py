import pytest

from firmware_bridge.bms.converter import SetPointEncoder
from firmware_bridge.config.bms import Converter
from firmware_bridge.errors import InputError
from firmware_bridge.protocol import Frame
from tests.bridge.bench import rig_config

MULTIPLEXED = """BO_ 2147484160 Write: 3 Host
 SG_ Register M : 0|8@1+ (1,0) [0|0] "" Load
 SG_ Volts m1 : 8|16@1+ (1,0) [0|0] "V" Load
 SG_ Amps m2 : 8|8@1+ (400,-20000) [-20000|20000] "mA" Load
"""


def test_the_example_frame_and_its_counter():
    encoder = SetPointEncoder(rig_config().bridge.converter, (-3.0, 18.0))
    assert encoder.frame(5.0, enabled=True) == Frame(0x310, bytes.fromhex("78ecff 03 00"))
    assert encoder.frame(-0.001, enabled=False) == Frame(0x310, bytes.fromhex("010000 02 01"))
    assert [encoder.frame(0.0, True).data[4] for _ in range(16)] == [*range(2, 16), 0, 1]


@pytest.mark.parametrize(("current_a", "raw"), [(0.0, 50), (1.1, 53), (-3.1, 43), (17.9, 94), (99.0, 94)])
def test_a_coarse_signal_is_rounded_but_never_past_a_limit(tmp_path, current_a, raw):
    (tmp_path / "load.dbc").write_text(MULTIPLEXED)
    config = Converter(dbc=tmp_path / "load.dbc", signal="Amps", positive="discharge")
    frame = SetPointEncoder(config, (-3.1, 17.9)).frame(current_a, enabled=True)
    assert frame == Frame(0x200, bytes([2, raw, 0]), extended=True)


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
        SetPointEncoder(rig_config().bridge.converter.model_copy(update=changes), limits_a)
