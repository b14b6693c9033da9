"""What the bridge makes of the gateway's limits, and when it sends them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from firmware_bridge.bms.conditions import Conditions
from firmware_bridge.bms.converter import ConverterEncoder, Orders
from firmware_bridge.bms.dbc import Dbc
from firmware_bridge.bridge.converter import ConverterPort
from firmware_bridge.bridge.steadying import ChargeVoltage, Envelope
from firmware_bridge.bus import BusHealth
from firmware_bridge.config.converter import Converter
from firmware_bridge.protocol import LoadLimits, NodeMode
from firmware_bridge.summary import PackSummary
from tests.site.packs import pack_state, site_config

CONFIG = site_config()
STRING_OHM = 16 * 0.0003375 + 18 * 5e-05


def followed(allowed):
    envelope = Envelope(10.0, 5.0)
    return np.array([envelope.follow(value, float(second)) for second, value in enumerate(allowed)])


def test_a_limit_starts_whole_falls_at_once_and_rises_in_stairs():
    sent = followed([0, 0, 100, 100, 0, *[100] * 70])
    assert sent[:5].tolist() == [0, 0, 100, 100, 0]
    assert sent[14::10].tolist() == [0, 50, 75, 87.5, 93.75, 100, 100]


@pytest.mark.parametrize("half_period_s", [1, 3, 9])
def test_a_limit_that_swings_is_held_at_its_lowest(half_period_s):
    sent = followed(np.tile(np.repeat([120, 20], half_period_s), 20))
    assert set(sent[half_period_s:]) == {20}


def test_a_noisy_limit_is_never_exceeded_and_hardly_moves():
    allowed = np.random.default_rng(1).normal(80, 1.0, 3600)
    sent = followed(allowed)
    assert (sent <= allowed).all()
    assert sent.min() > 75
    assert np.count_nonzero(np.diff(sent) > 0) == 0


def reading(cell_v, current_a=0.0, highest_v=None):
    voltage_v = np.full(18, cell_v)
    voltage_v[0], voltage_v[17] = highest_v or cell_v, 3.59  # a full spare holds nothing back
    pack_v = voltage_v[:16].sum() - STRING_OHM * current_a
    return pack_state(voltage_v=voltage_v, pack_voltage_v=pack_v, current_a=current_a)


def test_the_charge_voltage_gives_way_to_the_highest_cell():
    voltage = ChargeVoltage(CONFIG, 10.0)
    for highest_v, volts in ((3.35, 57.6), (3.5, 55.35), (3.6, 53.9), (3.7, 54.0)):
        voltage.see(reading(3.35, highest_v=highest_v))
        assert voltage.volts(True, 0.0) == pytest.approx(volts)


def test_with_no_charge_allowed_it_is_the_resting_voltage_and_leads_the_inverter_neither_way():
    voltage = ChargeVoltage(CONFIG, 10.0)
    assert voltage.volts(False, 0.0) == pytest.approx(52.8)  # of a pack that has not been heard
    for state, volts in (
        (reading(3.41, -50.0), 52.8),
        (reading(3.41), 54.6),
        (reading(3.415), 54.6),  # held at that voltage, and read a little high
        (reading(3.42, -20.0), 54.6),  # charged against the limit
        (reading(3.40, -20.0), 54.4),
        (reading(3.30, 100.0), 54.4),  # discharged
        (replace(reading(3.3), pack_voltage_v=np.nan), 54.4),
        (reading(3.45), 55.2),
    ):
        voltage.see(state)
        assert voltage.volts(False, 0.0) == pytest.approx(volts)
    voltage.volts(True, 1.0)
    voltage.see(pack_state(engaged=np.zeros(18, bool), pack_voltage_v=0.0, mode=NodeMode.SAFE))
    assert voltage.volts(False, 2.0) == pytest.approx(52.8)  # never the 0 V of a bypassed string


def test_the_set_goes_out_each_second_and_no_faster_than_sma_takes_it_except_to_stop():
    settings, sent_s = Converter(profile="sma"), []
    link = SimpleNamespace(send=lambda frames, urgent: sent_s.append(now_s), health=BusHealth(up=True))
    status = Conditions(Dbc(settings.dbc), [], "status")
    port = ConverterPort(settings, ConverterEncoder(settings, CONFIG.limits), status, link)
    for tick in range(400):
        now_s = tick / 100
        limit_a = 100.0 if tick < 210 else 300.0 - tick if tick < 250 else 0.0
        limits = LoadLimits((-limit_a, limit_a), (44.0, 56.0))
        port.update(Orders(0.0, True, limits, PackSummary(soc=0.5)), now_s)
    assert sent_s == pytest.approx([0.0, 1.0, 2.0, 2.2, 2.4, 2.5, 3.5], abs=0.011)
