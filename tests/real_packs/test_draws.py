"""WLTC on seeded draws of the paper's initial distribution. `make test-full` takes 20; `make test`, 2."""

from statistics import median

import pytest

from firmware_bridge.config.loader import override
from hil.inputs.cells import draw_cells
from hil.inputs.demand import wltc
from hil.sim import summarise
from tests.real_packs.driving import FROM_INIT, STEADY, WEIGHTED


@pytest.fixture
def seeds(request):
    return range(20 if request.config.getoption("full") else 2)


def drive(config, seed, preview=True):
    return summarise(config, draw_cells(config, seed), wltc(config), preview=preview)


def assert_balanced_with_little_switching(runs):
    soc_std_pp = median(run.soc_std_pp.mean for run in runs)
    transitions = [run.transitions.mean for run in runs]
    print(f"\nSOC std {soc_std_pp:.4f} pp; transitions {median(transitions):.3f}, max {max(transitions):.3f}")
    assert soc_std_pp <= 0.07
    assert max(transitions) <= 0.8
    assert not any(run.limits_broken or run.curtailed_steps for run in runs)


def test_steady_balances_with_a_tenth_of_the_switching_at_nearly_the_same_cost(seeds):
    steady, weighted = ([drive(config, seed) for seed in seeds] for config in (STEADY, WEIGHTED))
    assert_balanced_with_little_switching(steady)
    dearer = [ours.objective / theirs.objective - 1 for ours, theirs in zip(steady, weighted, strict=True)]
    print(
        f"objective above weighted: {median(dearer):.3%}, at most {max(dearer):.3%}; weighted: SOC std"
        f" {median(run.soc_std_pp.mean for run in weighted):.3f} pp,"
        f" transitions {median(run.transitions.mean for run in weighted):.2f}"
    )
    assert median(dearer) <= 0.003


def test_steady_needs_no_preview(seeds):
    assert_balanced_with_little_switching([drive(STEADY, seed, preview=False) for seed in seeds])


def test_the_configuration_from_init_stands_a_wrong_model(seeds):
    wrong = {"plant.resistance_error": 0.3, "plant.capacity_error": 0.03, "plant.voltage_noise_v": 0.002}
    runs = [drive(override(FROM_INIT, wrong | {"plant.seed": seed}), seed) for seed in seeds]
    worst_pct = max(run.tracking_error_pct.p99 for run in runs)
    print(f"\ntracking error at p99: at most {worst_pct:.3f} %")
    assert not any(run.limits_broken or run.faults for run in runs)
    assert worst_pct <= 1.0
