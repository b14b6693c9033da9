"""The campaign itself: every shipped scenario, and 150 random sequences (`make test-full`: 10,000)."""

import pytest

from hil.faults import text
from hil.faults.kinds import KINDS
from hil.faults.reader import read_scenario, shipped
from hil.faults.sequences import DRAWN, as_toml, draw_sequence
from tests.faults.running import assert_passed, run_shipped, run_table, study_pack

SEQUENCES, ALL_SEQUENCES, CHUNK = 150, 10_000, 25


def pytest_generate_tests(metafunc):
    if "first" in metafunc.fixturenames:
        metafunc.parametrize(
            "first", range(0, ALL_SEQUENCES if metafunc.config.getoption("full") else SEQUENCES, CHUNK)
        )


@pytest.mark.parametrize("name", shipped())
def test_shipped_scenario(name):
    verdict = run_shipped(name)
    if verdict.skipped:
        pytest.skip(verdict.skipped)
    assert_passed(verdict)
    assert all(effect.count > 0 for effect in verdict.effects)


def test_every_kind_of_fault_has_a_shipped_scenario():
    scenarios = [read_scenario(path, study_pack()) for path in shipped().values()]
    assert {fault.kind for scenario in scenarios for fault in scenario.faults} == set(KINDS)
    assert all(scenario.head.description and scenario.expectations for scenario in scenarios)


def test_random_sequences(first):
    acted, stopped = [], 0
    for number in range(first, first + CHUNK):
        sequence = draw_sequence(0, number, 20)
        verdict = run_table(**sequence)
        assert verdict.result == "pass", (
            f"{text.findings(verdict)}\n{text.timeline(verdict)}\n{as_toml(sequence)}"
        )
        assert verdict.trace.periods[-1].hardware.current_a != 0
        acted += [effect.count > 0 for effect in verdict.effects]
        stopped += verdict.stop_periods is not None
    # One fault can hide another, but the sequences must not be mostly idle.
    assert first >= SEQUENCES or (sum(acted) > 0.6 * len(acted) and stopped >= 1)


def test_the_sequences_draw_every_kind_often():
    kinds = [fault["kind"] for number in range(500) for fault in draw_sequence(0, number, 20)["fault"]]
    assert min(kinds.count(kind) for kind in DRAWN) >= 15
    needs_more = {"worker_hung", "worker_killed", "licence_unusable", "inverter_silent", "inverter_deaf"}
    assert set(KINDS) - set(DRAWN) == needs_more


def test_a_seed_gives_the_same_run_and_another_seed_does_not():
    first, again, other = (run_table(**draw_sequence(seed, 3, 20)).trace.holds for seed in (5, 5, 6))
    assert first == again != other


def test_with_two_cells_lost_only_regeneration_past_the_current_limit_falls_short():
    periods = run_shipped("two-cells-lost").trace.periods[6:]
    short = [period for period in periods if abs(period.power_w) < 0.989 * abs(period.request_w)]
    assert max(period.request_w for period in periods) > 300
    assert short
    for period in short:
        assert period.hardware.current_a == pytest.approx(-3.0, abs=1e-3)
        assert period.hardware.series.bit_count() == 18
