import pytest

from firmware_bridge.errors import InputError
from firmware_bridge.inputs.ocv import read_ocv


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "ocv.csv").write_text(text)
        return read_ocv(tmp_path / "ocv.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "soc,ocv_v\n0,2.5\n0.1,3.189\n1,3.6\n",
        "SOC [%];OCV (mV)\n100;3600\n10;3189\n0;2500\n",
        "SOC (%);Voltage (V)\n0;2.500\n10;3.189\n100;3.600\n",
        "SOC (%)\tVoltage (V)\n0\t2,500\n10\t3,189\n100\t3,600\n",
        "SOC (%);OCV (mV)\n0;2.500\n10;3.189\n100;3.600\n",
        'SOC (%),OCV (mV)\n0,"2,500"\n10,"3,189"\n100,"3,600"\n',
        "State of charge,Open-circuit voltage\n10,3189\n0,2500\n100,3600\n10,3189\n",
        "SoC,U\n0%,2.5\n10%,3.189\n100%,3.6\n",
        "DoD (%),OCV (V)\n0,3.6\n90,3.189\n100,2.5\n",
    ],
)
def test_the_same_curve_however_it_is_written(read, text):
    assert read(text) == ((0, 2.5), (0.1, 3.189), (1, 3.6))


def test_noise_on_the_plateau_is_levelled(read):
    assert read("soc,ocv_v\n0,3\n0.4,3.301\n0.5,3.3\n1,3.6\n")[2] == (0.5, 3.301)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("soc,ocv_v\n0,3.6\n1,2.5\n", ":3: the voltage falls from 3.6 V to 2.5 V"),
        ("soc,ocv_v\n0,2.5\n1,3.6\n1,3.5\n", ":4: line 3 gives another voltage"),
        ("soc,ocv_v\n0.5,3.3\n", "at least two points"),
        ("soc,ocv_v\n0,2500\n1,3600\n", ":2: voltage 2500 is outside"),
        ("soc (%),ocv_v\n0,2.5\n1,3.6\n", "says percent, but no value is above 1"),
    ],
)
def test_an_impossible_curve_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
