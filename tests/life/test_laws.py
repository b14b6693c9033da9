"""The ageing laws against their check values, by way of histories as the simulated pack gives them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge.config.loader import override
from firmware_bridge.errors import InputError
from hil.ageing.laws import DAY_S, Lfp, Nmc
from hil.ageing.stress import History, StressLog, damage, exponents, rainflow
from hil.ageing.wear import Wear, ambient_c, load_law
from hil.config import load_sim_config
from hil.life.draws import new_cells

FLAT = np.array([[0.0, 3.7], [1.0, 3.7]])
SLOPED = np.array([[0.0, 3.3], [1.0, 4.15]])
NEW = np.ones(1)


def stored(days, soc, celsius, cells=1):
    one = np.ones((1, cells))
    return History(np.array([days * DAY_S]), np.full((2, cells), soc), celsius * one, 0 * one)


def cycled(socs, c_rate=1.0):
    steps = len(socs) - 1
    return History(
        np.zeros(steps), np.array(socs)[:, None], np.full((steps, 1), 25.0), np.full((steps, 1), c_rate)
    )


def percent(law, harm):
    terms = 100 * harm ** exponents(law)
    return float(terms[0::2].sum()), float(terms[1::2].sum())


@pytest.mark.parametrize(
    ("law", "days", "soc", "celsius", "expected", "within"),
    [
        (Lfp(), 20 * 365, 0.5, 25, (19.01, 33.65), 0.005),  # published: about 19.0 and 33.7
        (Lfp(), 365, 1.0, 40, (9.430, 3.080), 6e-4),
        (Nmc(), 365, 0.5, 25, (2.395, 5.065), 6e-4),
        (Nmc(), 365, 0.5, 50, (14.635, 23.943), 6e-4),
    ],
)
def test_storage(law, days, soc, celsius, expected, within):
    assert percent(law, damage(law, FLAT, stored(days, soc, celsius), NEW)) == pytest.approx(
        expected, abs=within
    )


def test_lfp_takes_over_22_years_to_lose_a_fifth():
    daily = damage(Lfp(), FLAT, stored(1, 0.5, 25), NEW)
    assert 0.2**2 / daily[0, 0] / 365 == pytest.approx(22.13, abs=0.01)


@pytest.mark.parametrize(
    ("law", "cycles", "c_rate", "depth", "expected"),
    [
        (Lfp(), 1000, 1.0, 0.8, (5.693, 0.110)),
        (Lfp(), 3000, 0.5, 1.0, (9.508, 5.855)),
        (Nmc(), 2000 / 4.3, 1.0, 0.5, (12.560, 24.965)),
    ],
)
def test_cycling(law, cycles, c_rate, depth, expected):
    once = damage(law, FLAT, cycled([depth / 3, depth, 0, depth / 3], c_rate), NEW)
    assert percent(law, once * cycles / depth) == pytest.approx(expected, abs=6e-4)


def test_no_stress_mends_a_cell():
    low = np.array([[0.0, 3.0], [1.0, 3.0]])
    assert not damage(Nmc(), low, stored(365, 0.5, 25), NEW).any()
    assert damage(Nmc(), FLAT, cycled([0.5, 0.52, 0.5]), NEW)[3] == 0
    assert damage(Lfp(), FLAT, cycled([0, 1, 0], c_rate=2), NEW)[3] == 0


def test_changing_stress_carries_the_loss_and_not_the_clock():
    law = Lfp()
    hot, cool = (damage(law, FLAT, stored(100, 0.5, celsius), NEW) for celsius in (45, 10))
    lost_hot, cool_rate = percent(law, hot)[0], percent(law, cool)[0] / 100**0.5
    virtual_days = (lost_hot / cool_rate) ** 2
    assert percent(law, hot + cool)[0] == pytest.approx(cool_rate * (virtual_days + 100) ** 0.5)


def test_rainflow_counts_the_example_of_astm_e1049():
    cycles = rainflow(np.array([-2.0, 1, -3, 5, -1, 3, -4, 4, -2]))
    assert sorted(np.ptp(cycles, axis=1)) == [3, 4, 7, 9]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 8), min_size=1, max_size=20))
def test_rainflow_loses_no_charge(eighths):
    soc = np.array(eighths) / 8
    assert 2 * np.ptp(rainflow(soc), axis=1).sum() == np.abs(np.diff(soc, append=soc[0])).sum()


def test_a_pause_in_bypass_does_not_cut_a_cycle_in_two():
    whole, paused = [0.9, 0.1, 0.9], [0.9, 0.6, 0.6, 0.3, 0.3, 0.1, 0.5, 0.5, 0.9]
    assert damage(Nmc(), SLOPED, cycled(paused), NEW) == pytest.approx(
        damage(Nmc(), SLOPED, cycled(whole), NEW)
    )


def test_the_log_keeps_each_turn_and_leaves_rests_out_of_the_c_rate():
    soc = np.array([0.5])
    log = StressLog(soc, np.array([10.0]), 1.0)
    for current_a in [20.0] * 90 + [0.0] * 20 + [-20.0] * 5 + [20.0] * 5:
        soc = soc - current_a / 36_000
        log.add(current_a, soc, np.array([25.0]))
    history = log.history()
    assert history.duration_s.tolist() == [60, 50, 5, 5]
    assert history.c_rate == pytest.approx(2.0)
    assert np.abs(np.diff(history.soc[:, 0])).sum() == pytest.approx(100 * 20 / 36_000)


def test_twenty_nmc_cells_differ_as_much_as_those_that_were_measured():
    """Of Baumhöfer's cells, 20 have an ideal gain of 13.0 %, and from 8.7 to 18 % nine times in ten."""
    base, gains = override(load_sim_config(), {"plant.ageing.model": "nmc"}), []
    for seed in range(60):
        config = base.model_copy(update={"plant": base.plant.model_copy(update={"seed": seed})})
        wear = Wear(config, new_cells(config, None).soh)
        wear.ocv_table = SLOPED
        soc = np.array([0.1, 0.5, 0.9, 0.5, 0.1])[:, None] * np.ones(20)
        day = History(np.full(4, DAY_S / 4), soc, np.tile(ambient_c(config), (4, 1)), np.ones((4, 20)))
        lives = wear.days_until(0.8, wear.damage_of(day, np.ones(20)))
        gains.append(100 * (lives.mean() / lives.min() - 1))
    assert np.mean(gains) == pytest.approx(13.0, abs=1.0)
    assert 8.7 < gains[0] < 18
    assert np.mean([8.7 < gain < 18 for gain in gains]) > 0.75


def test_used_cells_keep_their_differences_and_are_past_their_first_quick_fade():
    config = override(load_sim_config(), {"plant.ageing.spread": 0.0})
    soh = np.linspace(0.8, 0.9, 20)
    used, new = Wear(config, soh), Wear(config, np.ones(20))
    assert used.soh() == pytest.approx(soh)
    year = new.damage_of(stored(365, 0.5, 25, 20), soh)
    assert soh - used.soh(year) == pytest.approx(np.hypot(0.075, 1 - new.soh(year)) - 0.075)


LAW = """
import numpy as np, packrank
class Mine(packrank.AgeingLaw):
    def calendar(self, storage):
        return 0.001, 0.0
    def cycling(self, cycles):
        return 0.002 * cycles.depth, 0.0
"""


def own_wear(folder, text):
    (folder / "law.py").write_text(text)
    config = override(load_sim_config(), {"plant.ageing.model": f"{folder}/law.py:Mine"})
    return damage(load_law(config), FLAT, cycled([0, 0.5, 0])._replace(duration_s=np.full(2, DAY_S)), NEW)


def test_a_users_law_is_used(tmp_path):
    assert own_wear(tmp_path, LAW)[:, 0] == pytest.approx([2 * 0.001**2, 0, 0.5 * 0.001**2, 0])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("(packrank.AgeingLaw)", "", "derives from packrank.AgeingLaw"),
        ("def cycling", "def cycle", "Mine lacks cycling"),
        ("0.001, 0.0", "0.001", "Mine.calendar must return a pair"),
        ("0.001, 0.0", "storage.soc", "Mine.calendar must return a pair"),
        ("0.001, 0.0", "np.ones(7), 0.0", "Mine.calendar must return a pair"),
        ("0.001, 0.0", "np.nan, 0.0", "not finite"),
        ("0.001, 0.0", "2.5, 0.0", "returned 2.5; give shares"),
        ("cycles.depth", "cycles.dod", "Mine.cycling raised AttributeError"),
        ("Law):", "Law):\n    cycle_exponents = (0, 1)", "cycle_exponents must be two numbers"),
        ("Law):", "Law):\n    def __init__(self, size): pass", r"Mine\(\) raised TypeError"),
    ],
)
def test_a_bad_law_is_named(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=f"plant.ageing.model: .*{cause}"):
        own_wear(tmp_path, LAW.replace(old, new))
