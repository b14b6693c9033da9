"""The paper's definitions, on figures small enough to work out by hand."""

import numpy as np
import pytest

from hil.study.measure import evenly
from hil.study.statistics import gap_figures, over_draws, solver_figures


def solve(soh=5.0, soc=0.0, *, ms=1.0, nodes=1, certified=True, bound=None, slack_a=0.0):
    costs = {"soh": soh, "soc": soc, "curtailment": 0.0}
    return {
        "ms": ms,
        "nodes": nodes,
        "certified": certified,
        "bound": bound,
        "costs": costs,
        "slack_a": slack_a,
    }


def test_a_timeout_at_the_root_counts_as_root_but_not_as_certified():
    solves = [
        solve(ms=10, nodes=0),
        solve(ms=20),
        solve(ms=30, nodes=9),
        solve(ms=1000, certified=False, bound=4.9),
    ]
    figures = solver_figures(solves, baseline={"ms_p50": 100.0, "ms_max": 1500.0})
    assert (figures["root_pct"], figures["certified_pct"], figures["nodes_max"]) == (75, 75, 9)
    assert (figures["ms_p50"], figures["speedup_p50"], figures["speedup_max"]) == (25, 4, 1.5)
    assert figures["open_gap_pct"] == pytest.approx(2.0)


def test_only_certified_uncurtailed_states_are_paired():
    pairs = [
        {"prefix": solve(5.06, 0.04), "subset": solve(4.95, 0.05, bound=5.0)},
        {"prefix": solve(4.0), "subset": solve(4.0, bound=4.0, slack_a=0.01)},
        {"prefix": solve(6.0), "subset": solve(5.5, certified=False, bound=5.0)},
        {"prefix": solve(6.0, certified=False), "subset": solve()},
        {"prefix": solve(6.0, slack_a=0.02), "subset": solve()},
        {"prefix": solve(0.0), "subset": solve(0.0, bound=0.0)},
    ]
    expected = {
        "states": 6,
        "paired": 2,
        "objective": 0.05,
        "soh": 0.055,
        "soc": -0.005,
        "gap_mean": 1.0,
        "gap_max": 2.0,
        "bounded": 3,
        "ceiling_mean": (2 + 0 + 20) / 3,
    }
    figures = gap_figures(pairs)
    assert {key: figures[key] for key in expected} == pytest.approx(expected)


def test_with_no_pair_there_is_no_gap():
    figures = gap_figures([{"prefix": solve(), "subset": solve(certified=False)}])
    assert (figures["paired"], figures["objective"], figures.get("gap_mean")) == (0, None, None)


def test_the_confidence_interval_is_that_of_the_mean():
    draws = np.random.default_rng(5).normal(10, 2, 100)
    figures = over_draws(draws.tolist())
    reach = 1.96 * draws.std() / 10
    assert [figures["low"], figures["high"]] == pytest.approx(
        draws.mean() + np.array([-reach, reach]), abs=0.02
    )
    assert (figures["min"], figures["max"]) == (draws.min(), draws.max())


def test_states_are_sampled_evenly_and_never_twice():
    assert evenly(list(range(12)), 3) == [2, 6, 10]
    assert evenly([4, 7], 5) == [4, 7]
    assert evenly([4, 7], 0) == []
