"""Three layouts that small BMSs use, through the bridge's sensing."""

from pathlib import Path

import numpy as np
import pytest

from firmware_bridge.bms.reader import BmsReader
from firmware_bridge.bridge.sensing import Sensing
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.protocol import Frame
from tests.bridge.bench import rig_config

MAPPING = {
    "dbc": str(Path(__file__).with_name("small-bms.dbc")),
    "voltage": {"signal": "Volts", "index": "Number", "first": 1},
    "temperature": {"signal": ["Hottest", "Coldest"], "signed": True},
    "current": {"signal": "Amps", "positive": "discharge", "signed": True},
}
LIMITS = {
    "limits.temperature_c": [-20.0, 50.0],
    "limits.charge_temperature_c": [0.0, 45.0],
    "limits.charge_a_by_temperature_c": [[0.0, 0.5], [10.0, 3.0]],
}


def sensing(**tables):
    config = rig_config({"bridge.bms": MAPPING | tables} | LIMITS)
    return Sensing(config, BmsReader(config.bridge.bms, 20), StringEstimator(config.cell, 20), 0.0)


def pack(tenths_a=0, hottest_c=25, coldest_c=25):
    return Frame(
        1712, tenths_a.to_bytes(2, signed=True) + bytes([hottest_c % 256, coldest_c % 256, 0, 0, 0, 0])
    )


@pytest.mark.parametrize(
    ("hottest_c", "coldest_c", "shown_c", "limit_a"),
    [
        (22, 15, 22, (-3.0, np.inf)),
        (60, 20, 60, (-3.0, np.inf)),
        (25, -25, -25, (-3.0, np.inf)),
        (20, -5, -5, (-3.0, np.inf)),
        (44, 4, 44, (-1.5, np.inf)),
        (47, -5, 47, (0.0, np.inf)),
        (51, -40, 51, (0.0, 0.0)),
    ],
)
def test_every_cell_is_held_to_both_the_hottest_and_the_coldest(hottest_c, coldest_c, shown_c, limit_a):
    bms = sensing()
    bms.feed(pack(0, hottest_c, coldest_c), 0.0)
    measured = bms.read(0.0)
    assert measured.temperature_c.tolist() == [shown_c] * 20
    assert measured.current_limit_a == limit_a


def test_two_sensors_can_still_have_half_the_cells_each():
    bms = sensing(temperature={"signal": ["Hottest", "Coldest"], "extremes": False})
    bms.feed(pack(0, 30, 20), 0.0)
    assert bms.read(0.0).temperature_c.tolist() == [30] * 10 + [20] * 10


def test_a_current_that_is_declared_unsigned_has_a_key_and_a_hint():
    bms = sensing()
    bms.feed(pack(-1), 0.0)
    assert (bms.read(0.0).current_a, bms.reader.doubts) == (pytest.approx(-0.1), [])
    (hint,) = sensing(current={"signal": "Amps", "positive": "discharge"}).reader.doubts
    assert "set bridge.bms.current.signed to true" in hint


@pytest.mark.parametrize("where", ["bms", "table"])
def test_a_j1939_frame_from_another_address_has_a_key_and_a_hint(where):
    voltage = {"signal": "JVolts", "index": "JNumber", "first": 1}
    frame = Frame(0x18FF01F5, bytes.fromhex("01 80e8 0000000000"), extended=True)
    deaf = sensing(voltage=voltage).reader
    assert deaf.feed(frame, 0.0) == []
    assert "0x18ff01f4; if it comes from another J1939 address, set source_address" in deaf.missing(0.0)[0]
    key = {"source_address": 0xF5}
    reader = (sensing(voltage=voltage, **key) if where == "bms" else sensing(voltage=voltage | key)).reader
    assert reader.can_ids == {0x18FF01F5, 1712}
    assert reader.feed(frame, 0.0)[0].value == pytest.approx(3.3)
