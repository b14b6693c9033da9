"""The estimator, from a preset alone, on packs of cells that are not that preset."""

import numpy as np
import pytest

from tests.estimator.drawn import FLOOR, OTHER_MAKERS, PRADA, Pack, drawn_make, unlike

QUICK_SEEDS = (0, 1)
SEEDS = [pytest.param(seed, marks=[] if seed in QUICK_SEEDS else [pytest.mark.full]) for seed in range(24)]


def drawn(seed, **changes):
    """Every fourth pack is NMC. Its cells are at any SOC, and are cycled at 0.15 to 0.5 C."""
    rng, chemistry = np.random.default_rng(seed), "nmc" if seed % 4 == 1 else "lfp"
    make, c_rate = unlike(chemistry, **drawn_make(chemistry, rng)), rng.uniform(0.15, 0.5)
    return Pack(chemistry, make, rng, soc=rng.uniform(0.2, 0.9), c_rate=c_rate, **changes)


def assert_holds(pack, twin, first):
    """From cycle `first` on, counted from 0. The `twin` is the same pack, and its true state is known."""
    record = pack.record
    assert max(record.soh_error[first:]) <= 0.03
    assert np.mean(record.energy_wh[first:]) >= 0.98 * np.mean(twin.cycles(3).energy_wh[1:])
    assert record.outside_s <= 0.05 * record.elapsed_s
    assert record.lowest_soc >= FLOOR - 0.015
    assert not record.flaws


@pytest.mark.parametrize("seed", SEEDS)
def test_a_pack_learns_its_cells_keeps_them_through_a_winter_and_has_no_flaw(seed, pytestconfig):
    pack = drawn(seed)
    pack.cycles(7)
    pack.winter(30 if pytestconfig.getoption("full") or seed == 0 else 0)
    pack.cycles(13 if pytestconfig.getoption("full") else 1)
    assert_holds(pack, drawn(seed, known=True), 5)
    assert pack.record.energy_wh[7] >= 0.98 * np.mean(pack.record.energy_wh[5:7])


@pytest.mark.full
@pytest.mark.parametrize("chemistry", ["lfp", "nmc"])
def test_so_does_a_pack_of_pybamms_cells(chemistry):
    pytest.importorskip("casadi")
    pack, twin = (
        Pack(chemistry, f"pybamm-{chemistry}", np.random.default_rng(0), known=known)
        for known in (False, True)
    )
    pack.cycles(7)
    assert_holds(pack, twin, 5)


def test_a_knee_that_holds_far_more_charge_than_described_is_used():
    pack, twin = (
        Pack("lfp", unlike("lfp", ocv=PRADA), np.random.default_rng(0), known=known)
        for known in (False, True)
    )
    pack.cycles(6)
    assert_holds(pack, twin, 5)


@pytest.mark.full
@pytest.mark.xfail(raises=AssertionError, reason="a voltage cannot show where a maker puts empty")
def test_a_knee_that_lies_wholly_to_one_side_is_learned():
    make = unlike("nmc", ocv=OTHER_MAKERS["nmc"][0])
    pack, twin = (Pack("nmc", make, np.random.default_rng(0), known=known) for known in (False, True))
    pack.cycles(6)
    assert_holds(pack, twin, 5)


def joint(pack):
    pack.joint_ohm[3] = 0.06


def misread(pack):
    pack.bias_v[3] -= 0.02


def leaking(pack):
    pack.leak_per_day[3] += 0.02


def small(pack):
    pack.age(3, 0.5)


def hot(pack):
    pack.temperature_c = pack.temperature_c + 10 * (np.arange(len(pack.soh)) == 3)


def fading(pack):
    pack.age(3, pack.soh[3] - 0.035)


FLAWS = {
    joint: ("resistance", 0.06),
    misread: ("voltage_offset", -0.02),
    leaking: ("self_discharge", 0.6),
    small: ("capacity", 0.5),
    hot: ("temperature", 10.0),
}
USED = np.linspace(0.95, 0.8, 8)


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.full) for seed in range(1, 6))])
def test_a_flaw_is_named_within_five_cycles_on_its_cell_alone(flaw, seed):
    (kind, figure), pack = FLAWS[flaw], drawn(seed, soh=USED)
    flaw(pack)
    assert pack.cycles(5, rest_hours=8).flaws == {(3, kind)}
    assert pack.estimator.flaws() == ((3, kind, pytest.approx(figure, rel=0.4)),)


@pytest.mark.parametrize(
    "flaw", [fading, misread, *(pytest.param(flaw, marks=pytest.mark.full) for flaw in (joint, leaking))]
)
def test_so_is_one_that_comes_later_and_a_new_cell_starts_clean(flaw):
    pack = drawn(0, soh=USED)
    pack.cycles(3)
    for cycle in range(5):
        if flaw is fading or not cycle:
            flaw(pack)
        pack.cycles(1, rest_hours=8)
    assert pack.record.flaws == {(3, "capacity_fade" if flaw is fading else FLAWS[flaw][0])}

    others = np.delete(pack.estimator.soh, 3)
    pack.replace(3)
    assert not pack.estimator.flaws()
    np.testing.assert_allclose(np.delete(pack.estimator.soh, 3), others, atol=0.001)
    pack.record.flaws.clear()
    assert pack.cycles(3).soh_error[-1] <= 0.03
    assert not pack.record.flaws


def test_a_pack_that_never_reaches_an_end_asks_for_a_few_cells_to_be_taken_there():
    pack, most = drawn(0, soh=USED), 0
    first_sigma = pack.estimator.soh_sigma.min()
    for _ in range(20):
        pack.winter(1)
        most = max(most, np.count_nonzero(pack.estimator.wanted_end))
    assert most == 1
    assert pack.estimator.soh_sigma.min() < 0.5 * first_sigma


def test_another_chemistry_is_reported_for_the_whole_pack():
    pack = Pack("lfp", unlike("lfp", shift_v=0.15), np.random.default_rng(0))
    assert (None, "description") in pack.cycles(3).flaws
