"""Every frame of both profiles, against bytes worked out from the makers' tables and not from our DBCs."""

from dataclasses import replace

import pytest

from firmware_bridge.bms.converter import ConverterEncoder, Orders
from firmware_bridge.config.converter import Converter
from firmware_bridge.protocol import LoadLimits
from firmware_bridge.summary import NO_ALARM, Alarm, Connection, PackSummary
from tests.site.packs import site_config

LIMITS = site_config().limits
HEALTHY = PackSummary(
    state=Connection.CONNECTED,
    alarms=NO_ALARM,
    voltage_v=52.34,
    current_a=25.6,
    mean_temperature_c=23.4,
    usable_soc=0.6789,
    soc=0.5,
    soh=0.871,
    capacity_ah=253.2,
)
OPEN = LoadLimits((-100.09, 250.09), (44.01, 56.89))
SHUT = LoadLimits((0.0, 0.0), (44.0, 52.8))


def sent(profile, summary=HEALTHY, limits=OPEN, pack=LIMITS, **keys):
    frames = ConverterEncoder(Converter(profile=profile, **keys), pack).frames(
        Orders(0.0, True, limits, summary)
    )
    assert not any(frame.extended for frame in frames)
    return {frame.can_id: frame.data.hex(" ").upper() for frame in frames}


def test_pylontech_while_discharging():
    assert sent("pylontech") == {
        0x351: "38 02 E8 03 C4 09 B9 01",  # 568, 1000, 2500 and 441, each rounded inwards
        0x355: "44 00 57 00",  # 68 % and 87 %
        0x356: "72 14 00 FF EA 00",  # 5234, -256 and 234
        0x359: "00 00 00 00 01 50 4E",
        0x35C: "C0 00",
        0x35E: "50 59 4C 4F 4E 20 20 20",
    }


def test_sma_while_discharging():
    assert sent("sma") == {
        0x351: "38 02 E8 03 C4 09 B9 01",
        0x355: "44 00 57 00 85 1A",  # 6789 hundredths
        0x356: "72 14 00 FF EA 00",
        0x35A: "AA AA AA AA AA AA AA AA",
        0x35E: "70 61 63 6B 72 61 6E 6B",  # not PYLON, for which a Victron overrides the limits
        0x35F: "FF FF FF FF FD 00 FF FF",  # 253 Ah
    }


def test_a_pack_that_is_gone():
    assert sent("pylontech", PackSummary(), SHUT) == {
        0x351: "10 02 00 00 00 00 B8 01",  # a charge voltage of zero would have a Victron empty the pack
        0x359: "00 08 00 08 01 50 4E",
        0x35C: "00 00",
        0x35E: "50 59 4C 4F 4E 20 20 20",
    }
    assert sent("sma", PackSummary(), SHUT) == {
        0x351: "10 02 00 00 00 00 B8 01",
        0x355: "FF FF FF FF FF FF",
        0x356: "00 80 00 80 00 80",
        0x35A: "A9 AA 6A AA AA AA AA AA",
        0x35E: "70 61 63 6B 72 61 6E 6B",
        0x35F: "FF FF FF FF FF FF FF FF",
    }


@pytest.mark.parametrize("profile", ["pylontech", "sma"])
@pytest.mark.parametrize(
    ("voltage_v", "current_a", "celsius", "data"),
    [
        (54.0, -70.0, -5.5, "18 15 BC 02 C9 FF"),  # charging is positive: 5400, 700 and -55
        (0.0, 0.04, 0.0, "00 00 00 00 00 00"),
        (400.0, -4000.0, 5000.0, "FF 7F FF 7F FF 7F"),
        (-1.0, 4000.0, -5000.0, "00 00 01 80 01 80"),  # short of 0x8000, which means "unused"
    ],
)
def test_readings_keep_their_sign_and_never_wrap(profile, voltage_v, current_a, celsius, data):
    summary = replace(HEALTHY, voltage_v=voltage_v, current_a=current_a, mean_temperature_c=celsius)
    assert sent(profile, summary)[0x356] == data


def test_state_and_capacity_stop_at_their_ends():
    large = replace(HEALTHY, usable_soc=1.0, soh=1.04, capacity_ah=70_000.0)
    assert sent("pylontech", large)[0x355] == "64 00 64 00"
    assert sent("sma", large)[0x355] == "64 00 64 00 10 27"
    assert sent("sma", large)[0x35F] == "FF FF FF FF FE FF FF FF"


def test_limits_stay_within_what_the_inverter_accepts():
    pack = LIMITS.model_copy(update={"current_a": (-5000.0, 5000.0), "pack_voltage_v": (35.2, 70.0)})
    wide = LoadLimits(pack.current_a, pack.pack_voltage_v)
    assert sent("sma", limits=wide, pack=pack)[0x351] == "76 02 E0 2E E0 2E 9A 01"  # 630, 12000, 410
    assert sent("pylontech", limits=wide, pack=pack)[0x351] == "BC 02 FF 7F FF 7F 60 01"


@pytest.mark.parametrize(
    ("alarm", "pylontech", "sma"),
    [
        (Alarm.HIGH_VOLTAGE, "02 00", "A5 AA AA AA"),
        (Alarm.LOW_VOLTAGE, "04 00", "99 AA AA AA"),
        (Alarm.HOT, "08 00", "69 AA AA AA"),
        (Alarm.COLD, "10 00", "A9 A9 AA AA"),
        (Alarm.DISCHARGE_CURRENT, "80 00", "A9 6A AA AA"),
        (Alarm.CHARGE_CURRENT, "00 01", "A9 AA A9 AA"),
        (Alarm.HOT | Alarm.HIGH_VOLTAGE, "0A 00", "65 AA AA AA"),
    ],
)
def test_each_alarm_and_its_warning(alarm, pylontech, sma):
    tripped, warned = replace(HEALTHY, alarms=alarm), replace(HEALTHY, warnings=alarm)
    assert sent("pylontech", tripped)[0x359] == f"{pylontech} 00 00 01 50 4E"
    assert sent("pylontech", warned)[0x359] == f"00 00 {pylontech} 01 50 4E"
    assert sent("sma", tripped)[0x35A] == f"{sma} AA AA AA AA"
    assert sent("sma", warned)[0x35A] == f"AA AA AA AA {sma}"


@pytest.mark.parametrize(
    ("changes", "pylontech", "sma"),
    [
        ({"alarms": Alarm.CONTACTOR}, "00 08 00 00", "A9 AA A6 AA AA AA AA AA"),
        ({"alarms": Alarm.INTERNAL}, "00 08 00 00", "A9 AA 6A AA AA AA AA AA"),
        ({"warnings": Alarm.TOO_HOT_TO_CHARGE}, "00 00 08 00", "AA AA AA AA A9 A6 AA AA"),
        ({"warnings": Alarm.TOO_COLD_TO_CHARGE}, "00 00 10 00", "AA AA AA AA A9 9A AA AA"),
    ],
)
def test_alarms_for_which_pylontech_has_no_bit_of_their_own(changes, pylontech, sma):
    assert sent("pylontech", replace(HEALTHY, **changes))[0x359] == f"{pylontech} 01 50 4E"
    assert sent("sma", replace(HEALTHY, **changes))[0x35A] == sma


def test_pylontech_s_flags_follow_the_limits():
    assert sent("pylontech", limits=LoadLimits((0.0, 9.0), OPEN.voltage_v))[0x35C] == "40 00"
    assert sent("pylontech", limits=LoadLimits((-9.0, 0.0), OPEN.voltage_v))[0x35C] == "80 00"


def test_a_profile_s_keys_can_be_overridden_for_an_inverter_s_quirks():
    keys = {"pad": True, "limits": {"zero_a": 0.1}, "texts": {"Maker": "SHED"}}
    encoder = ConverterEncoder(Converter(profile="pylontech", **keys), LIMITS)
    frames = {frame.can_id: frame.data for frame in encoder.frames(Orders(0.0, True, SHUT, HEALTHY))}
    assert {len(data) for data in frames.values()} == {8}
    assert frames[0x351].hex(" ") == "10 02 01 00 01 00 b8 01"
    assert (frames[0x35C], frames[0x35E], frames[0x359][5:]) == (bytes(8), b"SHED    ", b"PN\0")
