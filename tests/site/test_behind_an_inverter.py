"""Sixteen of eighteen used cells behind the simulated inverter and the real bridge, with SOC estimated."""

from collections import Counter

import numpy as np
import pytest

from controller.gateway import Exclude, Fault, Mode
from firmware_bridge.node.switches import Switches
from firmware_bridge.protocol import NodeMode
from firmware_bridge.summary import Summariser
from hil.inputs.cells import at_rest
from hil.inputs.demand import read_demand
from hil.plant import Defects
from hil.sim import open_loop
from tests.bridge.bench import rig_config
from tests.needs import SHARED, needs_shared
from tests.site.packs import site_config

YEAR = SHARED / "field" / "household-year.csv"
USED_SOH = np.random.default_rng(0).permutation(np.linspace(0.80, 0.95, 18))
REAL_SENSORS = {
    "plant.hide_state": True,
    "plant.voltage_noise_v": 0.002,
    "plant.current_noise_a": 0.2,
    "plant.temperature_noise_c": 0.2,
    "plant.current_gain_error": 0.005,
}
SLOWLY = {
    "control.period_s": 60.0,
    "plant.bms_period_s": 20.0,
    "plant.bms_sweep_s": 20.0,
    "node.sweep_s": 60.0,
    "node.precharge_timeout_s": 60.0,
}
"""The BMS reports, and the inverter is sent its frames, only every 20 s, so that a week takes minutes."""
DAY = 1440


class Watched:
    """Every step must be uneventful, and the string must hold sixteen cells."""

    def __init__(self, loop):
        self.loop, self.inverter, self.tally = loop, loop.plant.node.inverter, Counter()
        self._engaged = self._off_since_s = None
        loop.plant.pack.watchers.append(self._count)

    def _count(self):
        """Even within a swap, as the diodes of an open cell have it."""
        pack = self.loop.plant.pack
        if self._off_since_s is not None:
            self.tally["off_count_us"] += round(1e6 * (pack.elapsed_s - self._off_since_s))
        in_string = pack.contacts.series_closed if pack.current_a > 0 else ~pack.contacts.bypass_closed
        loaded = abs(pack.current_a) > 1.5 * self.loop.plant.settings.idle_current_a
        self._off_since_s = pack.elapsed_s if loaded and in_string.sum() != 16 else None

    def step(self, power_w, *orders):
        sample = self.loop.step([power_w], orders)
        operation = sample.operation
        story = sample.number, sample.step.faults, sample.node_faults, sample.violations, self.inverter.told
        assert sample.step.mode is (Mode.DEGRADED if sample.step.excluded else Mode.RUNNING), story
        assert not sample.violations, story
        assert not sample.node_faults, story
        assert operation.contactor_closed, story
        assert operation.engaged.sum() == 16, story
        if self._engaged is not None:
            self.tally["swaps"] += int((operation.engaged & ~self._engaged).sum())
        self._engaged = operation.engaged
        self.tally["out_wh"] += max(operation.power_w, 0) * self.loop.config.control.period_s / 3600
        return sample

    def until_it_stops(self, power_w, rest_steps=10):
        """Until the inverter has been allowed nothing for a while. Returns the currents."""
        currents_a = []
        while len(currents_a) < rest_steps or np.abs(currents_a[-rest_steps:]).max() > 1:
            currents_a.append(self.step(power_w).operation.current_a)
            assert len(currents_a) < 20_000
        return np.array(currents_a)

    def above_floor_ah(self):
        pack, config = self.loop.plant.pack, self.loop.config
        return float((pack.state.soc - config.limits.soc[0]) @ pack.true_soh) * config.cell.capacity_ah


@pytest.mark.full
@needs_shared(YEAR)
def test_a_household_s_week_and_then_a_full_discharge():
    config = site_config(REAL_SENSORS | SLOWLY)
    with open_loop(config, at_rest(config, 0.6, USED_SOH)) as loop:
        site = Watched(loop)
        soc = [
            site.step(w).after.soc.mean() for w in read_demand(YEAR, config)[120 * DAY : 127 * DAY].tolist()
        ]
        print(f"week: {dict(site.tally)}, SOC {min(soc):.3f} to {max(soc):.3f}", flush=True)
        site.until_it_stops(-3000.0)
        full_ah = site.above_floor_ah()
        site.until_it_stops(3000.0)
        used = 1 - site.above_floor_ah() / full_ah
    link = site.inverter.capacitor
    print(
        f"used {used:.2%}; surge {link.largest_surge_a:.1f} A, swing {link.largest_swing_v:.2f} V", site.tally
    )
    assert max(soc) - min(soc) > 0.8
    assert site.tally["off_count_us"] == 0
    assert used >= 0.97


def test_the_end_of_a_discharge_and_the_turn_to_charge():
    """The week's last hour in small. The estimate starts from the truth, as it has had no week to learn."""
    known = {"plant.hide_state": False, "plant.estimator": {"soh_sigma": 0.01}}
    config = site_config(REAL_SENSORS | SLOWLY | known)
    with open_loop(config, at_rest(config, 0.16, USED_SOH)) as loop:
        site = Watched(loop)
        currents_a = site.until_it_stops(3000.0)
        left = site.above_floor_ah() / (0.95 * config.cell.capacity_ah * USED_SOH.sum())
        assert site.inverter.told.soc <= 0.03
        assert min(site.step(-3000.0).operation.current_a for _ in range(3)) < -50
    assert left <= 0.03
    assert site.tally["swaps"] > 0 == site.tally["off_count_us"]
    assert np.diff(currents_a[1:]).max() < 10  # it falls to the end, and never swings back up


def running(changes, soc=0.6, soh=USED_SOH):
    config = site_config({"plant.bms_period_s": 0.25, "plant.bms_sweep_s": 0.5} | changes)
    return open_loop(config, at_rest(config, soc, soh))


def swap_under(power_w, changes=()):
    with running(dict(changes)) as loop:
        site = Watched(loop)
        for _ in range(5):
            engaged = site.step(power_w).operation.engaged
        assert loop.plant.pack.operation.power_w == pytest.approx(power_w, rel=0.01)
        site.step(power_w, Exclude(frozenset({int(engaged.argmax())})))
        site.step(power_w)
    assert site.tally["swaps"] >= 1
    return site


@pytest.mark.parametrize("power_w", [5000.0, -5000.0])
def test_a_swap_under_load_keeps_the_count_and_sends_no_surge(power_w, monkeypatch):
    site = swap_under(power_w)
    assert site.tally["off_count_us"] == 0
    assert site.inverter.capacitor.largest_surge_a < 2
    monkeypatch.setattr(Switches, "_follower_in", lambda *_: 0)  # both dead times at once
    site = swap_under(power_w)
    assert site.tally["off_count_us"] >= 1000
    assert site.inverter.capacitor.largest_surge_a > 100


def test_a_switch_that_is_slow_to_turn_off_sends_a_surge():
    link = swap_under(5000.0, {"plant.switch_open_s": 210e-6}).inverter.capacitor
    # 3.3 V for 200 µs across 5 µH, 10.3 mΩ and 30 mF, by the step response of a series RLC circuit
    assert link.largest_surge_a == pytest.approx(103, rel=0.05)


def test_with_too_few_cells_the_limits_go_to_zero_and_the_count_stays():
    with running({}) as loop:
        site = Watched(loop)
        for _ in range(5):
            site.step(3000.0)
        samples = [loop.step([3000.0], [Exclude(frozenset({0, 1, 2}))] * (not n)) for n in range(8)]
    assert (site.inverter.told.charge_a, site.inverter.told.discharge_a) == (0, 0)
    assert site.tally["off_count_us"] == 0
    assert not any(sample.violations for sample in samples)
    assert {int(s.operation.engaged.sum()) for s in samples if s.operation.contactor_closed} == {16}
    assert samples[-1].node_mode is NodeMode.SAFE
    assert samples[-1].step.faults == Fault.NO_PLAN


def charged_when_full_a(changes):
    """The most that an inverter with sun to spare puts into a pack that allows no charge."""
    with running({"limits.soc": [0.05, 0.3]} | changes, soc=0.3) as loop:
        return -min(loop.step([-4000.0]).operation.current_a for _ in range(7))


def test_a_victron_overrides_a_zero_limit_only_for_the_name_pylon():
    victron = {"plant.inverter.quirks": ["victron"], "load.tolerance_a": 100.0}
    assert charged_when_full_a(victron | {"plant.inverter.profile": "sma"}) == 0
    assert charged_when_full_a(victron | {"plant.inverter.profile": "pylontech"}) > 0


def test_an_inverter_that_ignores_zero_is_held_by_the_charge_voltage_or_stopped_by_a_tenth_of_an_ampere():
    deaf = {"plant.inverter.quirks": ["ignores_zero"]}
    assert (
        0 < charged_when_full_a(deaf) < 0.1 / 0.0063
    )  # one step of the voltage, over the string's resistance
    own = rig_config().bridge.model_dump(mode="json") | {"estimator": {}}
    own["converter"] = {"profile": "pylontech", "limits": {"zero_a": 0.1}}
    assert charged_when_full_a(deaf | {"bridge": own}) == pytest.approx(0.1)


@pytest.mark.parametrize("profile", ["pylontech", "sma"])
def test_the_inverter_sees_the_gateway_s_summary_and_learns_that_the_pack_is_gone(profile):
    with running({"plant.inverter.profile": profile}) as loop:
        site = Watched(loop)
        for _ in range(5):
            step = site.step(2000.0).step
        whole, told = Summariser(loop.config).summarise(step.pack, step.limits), site.inverter.told
        assert told.soc == pytest.approx(whole.usable_soc, abs=0.005 if profile == "pylontech" else 0.0003)
        assert told.discharge_a == pytest.approx(whole.discharge_limit_a, abs=0.1)
        loop.plant.pack.inject(Defects(bms_silent=True))
        samples = [loop.step([2000.0]) for _ in range(8)]
    assert samples[-1].node_mode is NodeMode.SAFE
    assert not any(sample.violations for sample in samples)
    told = site.inverter.told
    assert (told.alarm, told.charge_a, told.discharge_a) == (True, 0, 0)
    assert 52 < told.highest_v < 54


def test_the_bridge_s_last_word_is_that_the_pack_is_gone():
    with running({"plant.inverter.timeout_s": 60.0}) as loop:
        site = Watched(loop)
        for _ in range(4):
            site.step(2000.0)
        loop.plant.node.close()
        loop.plant.pack.advance(2.0)
    told = site.inverter.told
    assert (told.alarm, told.charge_a, told.discharge_a, told.may_discharge) == (True, 0, 0, False)
