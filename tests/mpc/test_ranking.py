from dataclasses import replace

import numpy as np
import pytest

from controller.mpc.ranking import rank, weighted_score
from tests.engines.cases import STUDY, changed, even_case

THREE = changed(STUDY, pack={"cells": 3}, limits={"pack_voltage_v": (5.0, 10.8)})


def order(kind, request_w, engaged=(0, 0, 0), dwelling=(0, 0, 0), **values):
    problem = even_case([request_w], THREE, **values).ranked(kind).problem
    problem = replace(problem, was_engaged=np.array(engaged, bool), dwelling=np.array(dwelling, bool))
    return rank(problem).order.tolist()


def test_the_weighted_score_is_the_papers():
    values = {"soc": [0.54, 0.55, 0.58], "soh": [1.0, 0.8, 0.8], "rc_current_a": [0.0, 1.0, 0.0]}
    by_voltage = np.array([9.379167, -20.245833, 10.866667]) / 31.125  # mV from the mean, over the range
    by_soc, by_soh = np.array([-5, -2, 7]) / 12, np.array([2, -1, -1]) / 3
    discharge, charge = (weighted_score(even_case([w], THREE, **values).problem) for w in (10.0, -10.0))
    assert discharge == pytest.approx(0.2 * by_voltage + 0.3 * by_soc + 0.5 * by_soh, abs=1e-4)
    assert charge == pytest.approx(-0.2 * by_voltage - 0.3 * by_soc + 0.5 * by_soh, abs=1e-4)


@pytest.mark.parametrize("kind", ["weighted", "steady"])
def test_equal_cells_keep_their_physical_order_and_no_request_ranks_as_discharge(kind):
    assert rank(even_case([-5.0]).ranked(kind).problem).order.tolist() == list(range(20))
    soc = [0.5, 0.52, 0.51]
    assert order(kind, 0.0, soc=soc) == order(kind, 10.0, soc=soc) == [1, 2, 0]
    assert order(kind, -10.0, soc=soc) == [0, 2, 1]


def test_steady_swaps_cells_only_for_a_difference_that_matters():
    assert order("steady", 10.0, engaged=(1, 1, 0), soc=[0.5, 0.501, 0.5019]) == [1, 0, 2]
    assert order("steady", 10.0, engaged=(1, 1, 0), soc=[0.5, 0.501, 0.5021]) == [1, 2, 0]


@pytest.mark.parametrize(
    ("request_w", "values"),
    [
        (10.0, {"temperature_c": [43.0, 30.0, 30.0]}),
        (10.0, {"rc_current_a": [42.0, 0.0, 0.0]}),
        (10.0, {"soc": [0.0545, 0.056, 0.056]}),
        (-10.0, {"soc": [0.9992, 0.9985, 0.9985]}),
    ],
)
def test_a_cell_near_a_limit_sinks_even_during_its_dwell_time(request_w, values):
    assert order("steady", request_w, engaged=(1, 0, 0))[0] == 0
    assert order("steady", request_w, engaged=(1, 0, 0), **values)[-1] == 0
    assert order("steady", request_w, engaged=(1, 0, 0), dwelling=(1, 0, 0), **values)[-1] == 0


@pytest.mark.parametrize("kind", ["weighted", "steady"])
def test_dwell_holds_cells_where_they_are(kind):
    assert order(kind, 10.0, engaged=(0, 0, 1), dwelling=(1, 0, 1), soc=[0.6, 0.55, 0.5]) == [2, 1, 0]
