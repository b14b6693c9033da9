import math
from dataclasses import replace

import numpy as np
import pytest

from controller.mpc.model import PackModel
from firmware_bridge.config.loader import override
from firmware_bridge.protocol.layout import message
from hil.config import load_sim_config
from hil.inputs.cells import at_rest
from hil.plant import Defects, SimulatedPack, Violation
from hil.plant.watch import TOLERANCES

STUDY = load_sim_config()
OCV_V = 3.3248
"""At SOC 0.8, a point of the table."""


def first(count):
    return np.arange(20) < count


def loaded(current_a, count=16, soc=0.8, temperature_c=None, **plant):
    config = override(STUDY, {f"plant.{key}": value for key, value in plant.items()})
    pack = SimulatedPack(config, at_rest(config, soc, 0.9, temperature_c), first(count))
    pack.set_converter(current_a, 0.0)
    return pack


def one_period(pack):
    pack.advance(1.0)
    return pack.end_period()[1]


def test_a_step_matches_figures_worked_by_hand():
    pack = loaded(10.0)
    pack.advance(1.0)
    start, _ = pack.end_period()
    assert start.pack_voltage_v == pytest.approx(16 * (OCV_V - 0.17) - 0.2)
    assert start.power_w == pytest.approx(502.768)
    assert pack.state.soc[[0, 19]] == pytest.approx([0.8 - 10 / (3600 * 2.7), 0.8])
    warming = (1 - math.exp(-1.35 / 70)) / 1.35
    assert pack.state.temperature_c[[0, 19]] - 25 == pytest.approx([1.8 * warming, 0.1 * warming])


def test_by_default_the_plant_is_the_model_to_the_last_bit():
    pack, model = loaded(0.0), PackModel.from_config(STUDY)
    state = pack.state
    for count, current_a in ((15, 7.0), (18, -2.5), (14, 0.3)):
        pack.set_switches(first(count), ~first(count))
        pack.set_converter(current_a, 0.0)
        one_period(pack)
        state = model.advance(state, first(count), current_a, 1.0)
    measured = pack.measure()
    assert np.array_equal([measured.soc, measured.temperature_c], [state.soc, state.temperature_c])
    assert np.array_equal(measured.voltage_v, model.cell_voltages(state, first(14), 0.3))


def test_resistance_error_differs_by_cell_and_follows_the_seed():
    def factors(seed):
        return (OCV_V - loaded(10.0, 20, resistance_error=0.3, seed=seed).operation.cell_voltage_v) / 0.17

    assert 0.7 <= factors(1).min() < 0.85 < 1.15 < factors(1).max() <= 1.3
    assert np.array_equal(factors(1), factors(1))
    assert not np.array_equal(factors(1), factors(2))


def test_a_cold_cell_has_more_resistance():
    cell_v = loaded(1.0, temperature_c=0.0, resistance_activation_k=2000.0).operation.cell_voltage_v[0]
    assert (OCV_V - cell_v) / 0.017 == pytest.approx(1.8477, abs=1e-3)


def test_capacity_error_is_hidden_from_the_reported_health():
    pack = loaded(9.72, 20, capacity_error=0.03)
    one_period(pack)
    factors = 1e-3 / (0.8 - pack.measure().soc)
    assert 0.97 <= factors.min() < 0.99 < 1.01 < factors.max() <= 1.03
    assert (pack.measure().soh == 0.9).all()


def test_a_second_rc_branch_sags_and_warms_the_cell():
    plain, slow = loaded(5.0), loaded(5.0, r2_ohm=0.01, c2_farad=200.0)
    for pack in (plain, slow, plain, slow):
        one_period(pack)
    assert plain.measure().voltage_v[0] - slow.measure().voltage_v[0] == pytest.approx(
        0.05 * (1 - 1 / math.e)
    )
    assert slow.state.temperature_c[0] > plain.state.temperature_c[0]


def test_sensor_errors_change_the_readings_and_not_the_truth():
    pack = loaded(2.0, voltage_noise_v=0.002, current_noise_a=0.01, current_gain_error=0.05)
    errors_v, currents_a = [], []
    for _ in range(200):
        one_period(pack)
        errors_v.append(pack.measure().voltage_v - pack.operation.cell_voltage_v)
        currents_a.append(pack.measure().current_a)
    assert np.std(errors_v) == pytest.approx(0.002, rel=0.05)
    assert np.mean(currents_a) == pytest.approx(2.1, abs=0.003)
    assert np.std(currents_a) == pytest.approx(0.01, rel=0.2)
    assert pack.state.soc[0] == pytest.approx(0.8 - 400 / 9720)


@pytest.mark.parametrize("power_w", [300.0, -100.0, 0.0])
def test_a_converter_may_hold_power_whatever_the_resistance(power_w):
    pack = loaded(0.0, converter="power", resistance_error=0.3)
    pack.set_converter(1.0, power_w)
    assert pack.operation.power_w == pytest.approx(power_w)


@pytest.mark.parametrize(
    ("pack", "violations"),
    [
        (lambda: loaded(18.0, 20), set()),
        (lambda: loaded(18.00001, 20), {Violation.CURRENT}),
        (lambda: loaded(-3.01), {Violation.CURRENT}),
        (lambda: loaded(0.0, 13), {Violation.PACK_VOLTAGE}),
        (lambda: loaded(-3.0, soc=0.9995), {Violation.CELL_VOLTAGE}),
        (lambda: loaded(1.0, soc=0.05005), {Violation.SOC}),
        (lambda: loaded(18.0, 20, temperature_c=44.0), set()),
        (lambda: loaded(1.0, temperature_c=45.0), {Violation.TEMPERATURE}),
        (lambda: loaded(-1.0, temperature_c=5.0), {Violation.TEMPERATURE}),
        (lambda: loaded(1.0, soc=0.03), {Violation.SOC}),
        (lambda: loaded(-1.0, soc=0.03), set()),
        (lambda: loaded(1.0, temperature_c=np.where(first(16), 25.0, 60.0)), set()),
    ],
)
def test_limits_are_judged_on_true_values(pack, violations):
    pack = pack()
    pack.inject(Defects(misread=lambda measured: replace(measured, current_a=0.0)))
    assert one_period(pack) == violations


def test_the_tolerances_are_the_resolution_of_the_bus():
    signals = {
        Violation.CURRENT: ("StatePack", "Current"),
        Violation.PACK_VOLTAGE: ("StatePack", "Voltage"),
        Violation.CELL_VOLTAGE: ("StateVoltages", "Voltage0"),
        Violation.SOC: ("StateCell", "Soc"),
        Violation.TEMPERATURE: ("StateCell", "Temperature"),
    }
    for kind, (frame, name) in signals.items():
        assert TOLERANCES[kind] == pytest.approx(1 / message(frame)[name].per_unit)


@pytest.mark.parametrize(
    ("misuse", "violation"),
    [
        (lambda pack: pack.set_switches(first(16), ~first(15)), Violation.SHOOT_THROUGH),
        (lambda pack: pack.inject(Defects(bypass_stuck={0: True})), Violation.SHOOT_THROUGH),
        (lambda pack: pack.set_switches(first(0), first(20)), Violation.EMPTY_STRING),
        (lambda pack: pack.set_contactor(False), Violation.BROKE_LOAD),
    ],
)
def test_a_hazard_is_seen_however_brief(misuse, violation):
    pack = loaded(1.0)
    misuse(pack)
    assert pack.violations == {violation: 1}


@pytest.mark.parametrize(("precharge_s", "violations"), [(0.01, {Violation.INRUSH: 1}), (0.5, {})])
def test_the_link_needs_time_to_precharge(precharge_s, violations):
    pack = SimulatedPack(STUDY, at_rest(STUDY, 0.8))
    pack.set_switches(first(16), ~first(16))
    pack.set_converter(5.0, 0.0)
    pack.set_precharge(True)
    pack.advance(precharge_s)
    assert pack.measure().current_a == 0
    pack.set_contactor(True)
    assert pack.violations == violations


def test_a_period_is_described_by_what_stood_longest():
    pack = loaded(1.0, 13)
    pack.advance(0.002)
    pack.set_switches(first(15), ~first(15))
    for _ in range(499):
        pack.advance(0.002)
    operation, violations = pack.end_period()
    assert (operation.engaged.sum(), violations) == (15, set())


def test_a_silent_bms_keeps_its_last_current_and_grows_old():
    pack = loaded(4.0)
    pack.inject(Defects(bms_silent=True))
    pack.set_converter(0.0, 0.0)
    pack.advance(3.0)
    assert (pack.measure().current_a, pack.measure().age_s) == (4.0, 3.0)
    pack.inject(Defects())
    assert (pack.measure().current_a, pack.measure().age_s) == (0.0, 0.0)
