from dataclasses import replace

import numpy as np
import pytest

from controller.control.planner import ranked
from hil.config import with_cells
from tests.engines.cases import STUDY, changed, even_case

THREE = changed(STUDY, pack={"cells": 3}, limits={"pack_voltage_v": (5.0, 10.8)})


def order(kind, request_w, engaged=(0, 0, 0), dwelling=(0, 0, 0), **values):
    problem = even_case([request_w], THREE, **values).ranked(kind).problem
    problem = replace(problem, was_engaged=np.array(engaged, bool), dwelling=np.array(dwelling, bool))
    return ranked(problem).order()[0].tolist()


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("cells", [3, 20, 200])
def test_the_weighted_order_is_that_of_the_papers_score(cells, direction):
    def normalised(values):
        return (values - values.mean()) / np.ptp(values)

    rng = np.random.default_rng(cells)
    soc, soh, rc_a = rng.uniform(0.3, 0.6, cells), rng.uniform(0.8, 1, cells), rng.uniform(-1, 2, cells)
    case = even_case([10.0 * direction], with_cells(STUDY, cells), soc=soc, soh=soh, rc_current_a=rc_a)
    voltage = case.paper.rest(case.paper.start())[0]  # the ohmic drop is the same for all
    score = direction * (0.2 * normalised(voltage) + 0.3 * normalised(soc)) + 0.5 * normalised(-1 / soh)
    assert case.order.tolist() == np.argsort(-score).tolist()


@pytest.mark.parametrize("kind", ["weighted", "steady"])
def test_equal_cells_keep_their_physical_order_and_no_request_ranks_as_discharge(kind):
    assert even_case([-5.0]).ranked(kind).order.tolist() == list(range(20))
    soc = [0.5, 0.52, 0.51]
    assert order(kind, 0.0, soc=soc) == order(kind, 10.0, soc=soc) == [1, 2, 0]
    assert order(kind, -10.0, soc=soc) == [0, 2, 1]


def test_steady_swaps_cells_only_for_a_difference_that_matters():
    assert order("steady", 10.0, engaged=(1, 1, 0), soc=[0.5, 0.501, 0.5019]) == [1, 0, 2]
    assert order("steady", 10.0, engaged=(1, 1, 0), soc=[0.5, 0.501, 0.5021]) == [1, 2, 0]


@pytest.mark.parametrize("kind", ["weighted", "steady"])
def test_dwell_holds_cells_where_they_are(kind):
    assert order(kind, 10.0, engaged=(0, 0, 1), dwelling=(1, 0, 1), soc=[0.6, 0.55, 0.5]) == [2, 1, 0]
