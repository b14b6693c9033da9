"""Empty, full, cold and hot are states: the pack waits, says why, and carries on by itself."""

from dataclasses import replace

import numpy as np
import pytest

from firmware_bridge.config.loader import override
from hil.inputs.cells import at_rest, read_cells
from hil.inputs.demand import read_demand
from hil.plant import Defects
from hil.sim import open_loop, run
from tests.real_packs.driving import (
    FIELD,
    STEADY,
    WEIGHTED,
    assert_uneventful,
    currents,
    field_pack,
    served,
    starts,
    transitions,
)

WINTER = {"limits.temperature_c": [-20.0, 55.0], "limits.charge_temperature_c": [0.0, 45.0]}


def field_run(pack, cells, demand, steps=None):
    config = field_pack(pack)
    with open_loop(config, read_cells(FIELD / f"{cells}.csv", config)) as loop:
        samples = list(run(loop, read_demand(FIELD / f"{demand}.csv", config), steps=steps))
    assert_uneventful(samples)
    return samples


def ask(loop, request, steps, unit="w"):
    samples = [loop.step([request], unit=unit) for _ in range(steps)]
    assert_uneventful(samples)
    return samples


def misreading(loop, **changes):
    """Each change is a function of the reading and the number of the step."""

    def misread(measured):
        return replace(measured, **{k: how(getattr(measured, k), loop.steps) for k, how in changes.items()})

    loop.plant.pack.inject(Defects(misread=misread))


def test_a_drained_pack_stays_connected_and_takes_the_charge():
    samples = field_run("home-no-floor", "home-low", "drain-then-charge")
    empty = [sample for sample in samples if sample.request_w > 0 and not sample.operation.current_a]
    assert len(empty) > 500
    assert {sample.step.status.limited_by for sample in empty} == {"pack_voltage"}
    assert starts(samples) == 2
    assert all(served(sample) for sample in samples if sample.request_w < 0)


def test_a_flat_pack_inside_its_voltage_margin_is_charged():
    assert all(served(sample) for sample in field_run("home", "home-flat", "charge-2kw"))


def test_a_pack_below_its_voltage_limit_connects_and_is_charged_but_not_discharged():
    config = field_pack("home")
    with open_loop(config, at_rest(config, 0.002)) as loop:
        assert not currents(ask(loop, 500.0, 5)).any()
        charged = ask(loop, -2000.0, 300)
    assert charged[0].operation.pack_voltage_v < 41
    assert charged[-1].operation.pack_voltage_v > 45
    assert all(map(served, charged))


def test_a_full_pack_rests():
    samples = field_run("lab", "lab-full", "charge-70w", steps=1000)
    assert not currents(samples[100:]).any()
    assert transitions(samples).sum() <= 8
    assert samples[-1].step.status.limited_by == "cell_voltage"


def test_a_cold_pack_waits_and_resumes_when_warm():
    config = field_pack("home-cold")
    with open_loop(config, read_cells(FIELD / "home-cooling.csv", config)) as loop:
        night = ask(loop, 0.0, 200)
        assert night[-1].after.temperature_c.max() < -4
        refused = ask(loop, 500.0, 3) + ask(loop, -500.0, 3)
        loop.plant.pack.set_ambient(15.0)
        morning = ask(loop, 500.0, 100)
    assert not transitions(night + refused).any()
    assert not currents(refused).any()
    assert {sample.step.status.limited_by for sample in refused} == {"temperature"}
    assert served(morning[-1])
    assert starts(morning) == 1


def test_a_hot_pack_waits_and_resumes_when_cool():
    config = field_pack("home", {"control.period_s": 60.0})
    with open_loop(config, at_rest(config, 0.6, temperature_c=62.0)) as loop:
        samples = ask(loop, 1000.0, 60)
    assert not samples[0].operation.current_a
    assert served(samples[-1])
    assert starts(samples) == 1


@pytest.mark.parametrize("ranking", ["steady", "weighted"])
def test_a_charge_holds_power_then_voltage_then_ends_and_restarts_only_after_a_discharge(ranking):
    config = field_pack("lab", {"control.ranking.kind": ranking, "control.charging.cutoff_a": 0.1})
    soh = np.linspace(0.85, 1.0, 8)
    with open_loop(config, at_rest(config, 0.86, soh)) as loop:
        charge = ask(loop, -60.0, 1500)
        ask(loop, 60.0, 20)
        too_soon = ask(loop, -60.0, 5)
        ask(loop, 60.0, 150)
        restarted = ask(loop, -30.0, 5)
    flowing = [sample for sample in charge if sample.operation.current_a]
    tapering = [sample for sample in flowing if not served(sample)]
    assert served(charge[0])
    highest_v = [sample.operation.cell_voltage_v.max() for sample in tapering]
    assert np.median(highest_v) == pytest.approx(4.17, abs=0.01)
    assert abs(flowing[-1].operation.current_a) < 0.3
    assert starts(charge) == 1
    assert not currents(charge[-300:]).any()
    assert charge[-1].after.soc.min() > 0.96
    assert transitions(tapering).mean() < 0.15  # the window holds seven cells, so they fill in turn
    assert not currents(too_soon).any()
    assert all(map(served, restarted))


def test_an_aged_pack_that_is_charged_at_its_limit_fills_every_cell():
    config = override(STEADY, {"control.period_s": 10.0})
    with open_loop(config, at_rest(config, 0.1, np.linspace(0.8, 1.0, 20))) as loop:
        samples = ask(loop, -500.0, 340)
    assert samples[100].operation.engaged.all()
    assert samples[-1].after.soc.min() > 0.995


def test_an_empty_pack_that_relaxes_stays_empty_until_it_is_charged():
    def ends(charge_steps, wait_steps):
        config = field_pack("home", {"control.period_s": 60.0})
        with open_loop(config, at_rest(config, 0.06)) as loop:
            assert not ask(loop, 3000.0, 5)[-1].operation.current_a
            misreading(loop, soc=lambda true, _: true + 0.04)
            ask(loop, 0.0, wait_steps)
            ask(loop, -3000.0, charge_steps)
            return not loop.step([3000.0]).operation.current_a

    assert ends(charge_steps=2, wait_steps=20)
    assert not ends(charge_steps=12, wait_steps=1)
    assert ends(charge_steps=0, wait_steps=120)


@pytest.mark.parametrize("error", [-0.02, 0.02])
def test_voltage_ends_a_charge_to_full_whichever_way_the_estimate_is_wrong(error):
    config = field_pack("home", {"control.period_s": 60.0})
    with open_loop(config, at_rest(config, 0.93)) as loop:
        misreading(
            loop, soc=lambda true, _: np.minimum(true + error, 1.0), soc_sigma=lambda *_: np.full(16, 0.02)
        )
        full = ask(loop, -3000.0, 70)[-1]
    assert not full.operation.current_a
    assert 0.995 < full.after.soc.max() <= 1.0


@pytest.mark.parametrize(("sigma", "stops_at"), [(0.002, 0.055), (0.02, 0.07), (0.2, 0.08)])
def test_the_soc_margin_follows_the_uncertainty(sigma, stops_at):
    config = field_pack("home", {"control.period_s": 5.0})
    with open_loop(config, at_rest(config, 0.09)) as loop:
        misreading(loop, soc_sigma=lambda *_: np.full(16, sigma))
        samples = ask(loop, 4000.0, 150)
    assert samples[-1].after.soc.min() == pytest.approx(stops_at, abs=0.001)
    assert starts(samples) == 1


def test_a_pack_that_its_soc_margin_stops_says_so_even_where_voltage_would_allow_less_current():
    usual = field_pack("home", {"control.period_s": 5.0})
    config = override(usual, {"cell.r0_ohm": 3 * usual.cell.r0_ohm, "cell.r1_ohm": 3 * usual.cell.r1_ohm})
    with open_loop(config, at_rest(config, 0.09)) as loop:
        misreading(loop, soc_sigma=lambda *_: np.full(16, 0.02))
        last = ask(loop, 4000.0, 150)[-1]
    assert (last.operation.current_a, last.decision.limited_by) == (0, "soc")


def test_one_wild_reading_holds_no_cell():
    config = field_pack("home", {"control.count": "low_loss"})
    with open_loop(config, at_rest(config, 0.5)) as loop:
        misreading(loop, soc=lambda true, step: np.where((np.arange(16) == 3) & (step == 2), 0.0, true))
        engaged = [sample.operation.engaged[3] for sample in ask(loop, 1000.0, 6)]
    assert engaged == [True, True, False, True, True, True]


def test_full_cells_leave_while_the_rest_fill():
    config = field_pack("lab", {"control.spread.bound": [0.2, 0.2]})
    with open_loop(config, at_rest(config, [0.97] * 2 + [0.88] * 6)) as loop:
        samples = ask(loop, -70.0, 1200)
    assert np.mean([sample.operation.engaged[:2].any() for sample in samples[:100]]) < 0.05
    assert samples[-1].after.soc.min() > 0.965


@pytest.mark.parametrize(("soc", "request_w"), [(0.9, -70.0), (0.5, -55.0), (0.5, 60.0)])
def test_the_dwell_time_holds_at_a_limit_too(soc, request_w):
    config = field_pack("lab", {"control.ranking.min_dwell_s": 40.0})
    with open_loop(config, at_rest(config, soc + np.linspace(0, 0.02, 8))) as loop:
        engaged = np.array([sample.operation.engaged for sample in ask(loop, request_w, 600)])
    assert np.diff(engaged, axis=0).any()
    assert min(np.diff(np.flatnonzero(np.diff(cell))).min(initial=999) for cell in engaged.T) >= 40


@pytest.mark.parametrize("ambient_c", [1.0, 1.4, 3.0, 43.8, 42.0])
def test_a_swinging_temperature_reading_does_not_turn_charging_on_and_off(ambient_c):
    config = field_pack("home", WINTER | {"pack.ambient_c": ambient_c})
    with open_loop(config, at_rest(config, 0.5)) as loop:
        misreading(loop, temperature_c=lambda true, step: true + 0.5 * np.sin(step))
        samples = ask(loop, -2000.0, 300)
    assert starts(samples) <= 1
    assert np.ptp(currents(samples[20:])) < 3.0


def test_a_noisy_soc_at_the_floor_ends_the_discharge_once():
    config = field_pack("home")
    noise = np.random.default_rng(0).normal(0, 0.002, (1000, 16))
    with open_loop(config, at_rest(config, 0.07)) as loop:
        misreading(loop, soc=lambda true, step: true + noise[step])
        samples = ask(loop, 3000.0, 600)
    assert starts(samples) == 1
    assert not samples[-1].operation.current_a


def test_a_winter_pack_gives_power_but_takes_none():
    config = field_pack("home", WINTER | {"pack.ambient_c": -15.0})
    with open_loop(config, at_rest(config, 0.5)) as loop:
        assert all(map(served, ask(loop, 2000.0, 5)))
        refused = ask(loop, -2000.0, 5)
    assert not currents(refused).any()
    status = refused[-1].step.status
    assert (status.limited_by, status.available_charge_w) == ("temperature", 0.0)


def test_one_cold_cell_sits_out_the_charge():
    config = field_pack("home", WINTER)
    with open_loop(config, at_rest(config, 0.5, temperature_c=[-5.0] + [10.0] * 15)) as loop:
        samples = ask(loop, -2000.0, 5)
    assert all(served(sample) and not sample.operation.engaged[0] for sample in samples)


@pytest.mark.parametrize(
    ("curve", "points", "request_w", "soc", "allowed_a", "limit"),
    [
        ("charge_a_by_temperature_c", [[0, 10], [20, 90]], -9000.0, 0.5, -46.0, "temperature"),  # at 9 °C
        ("discharge_a_by_temperature_c", [[-20, 20], [20, 100]], 9000.0, 0.5, 78.0, "temperature"),
        ("charge_a_by_soc", [[0.6, 100], [1.0, 20]], -9000.0, 0.8, -59.0, "soc"),  # at 0.805
        ("discharge_a_by_soc", [[0.1, 20], [0.3, 100]], 9000.0, 0.2, 58.0, "soc"),
    ],
)
def test_the_current_follows_a_datasheet_curve(curve, points, request_w, soc, allowed_a, limit):
    config = field_pack("home", WINTER | {f"limits.{curve}": points, "pack.ambient_c": 10.0})
    with open_loop(config, at_rest(config, soc)) as loop:
        samples = ask(loop, request_w, 60)
    assert samples[0].operation.current_a == pytest.approx(allowed_a, abs=0.3)
    assert np.abs(np.diff(currents(samples))).max() < 0.2
    assert {sample.step.status.limited_by for sample in samples} == {limit}


def test_the_limits_of_the_bms_hold_too():
    config = field_pack("home")
    with open_loop(config, at_rest(config, 0.5)) as loop:
        misreading(loop, current_limit_a=lambda *_: (-10.0, 30.0))
        ask(loop, 0.0, 2)
        assert currents(ask(loop, 4000.0, 2) + ask(loop, -4000.0, 2)) == pytest.approx([30, 30, -10, -10])


@pytest.mark.parametrize("config", [STEADY, WEIGHTED], ids=["steady", "weighted"])
def test_heat_that_outlasts_the_horizon_does_not_cross_the_limit(config):
    config = override(config, {"pack.ambient_c": 35.0, "cell.conductance_w_per_k": 0.1})
    with open_loop(config, at_rest(config, 0.9)) as loop:
        samples = [loop.step([500.0]) for _ in range(500)]
    assert 43.0 < max(sample.after.temperature_c.max() for sample in samples) <= 44.0
    assert samples[-1].step.status.limited_by == "temperature"
    assert starts(samples) == 1


@pytest.mark.parametrize("count", ["fewest", "low_loss"])
def test_a_current_request_is_met_to_the_microampere_or_held_to_its_limit(count):
    config = field_pack("lab", {"control.count": count})
    with open_loop(config, at_rest(config, 0.5)) as loop:
        samples = [ask(loop, amps, 2, unit="a")[-1] for amps in (0.5, 4.0, -0.4, 0.0, 9.0, -9.0)]
    assert currents(samples) == pytest.approx([0.5, 4.0, -0.4, 0.0, 4.95, -2.45], abs=1e-6)
    assert [sample.step.status.limited_by for sample in samples] == ["none"] * 4 + ["current"] * 2
    assert samples[4].shortfall_w == pytest.approx(4.05 * samples[4].operation.pack_voltage_v, rel=0.02)
    assert (samples[0].operation.engaged.sum() == 8) == (count == "low_loss")
