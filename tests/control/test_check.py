"""The check holds a command to the datasheet, whatever ceilings the optimiser was given."""

from dataclasses import replace

import numpy as np
import pytest

from controller.control.planner import optimise
from controller.control.step import Controller
from controller.mpc.plan import PlanStatus
from firmware_bridge.config.loader import override
from tests.control.test_step import pack_state
from tests.engines.cases import STUDY

RATINGS = {
    "cold for charge": ({"limits.charge_temperature_c": [26.0, 44.0]}, -100.0),
    "cold": ({"limits.temperature_c": [26.0, 44.0]}, 100.0),
    "charge by temperature": ({"limits.charge_a_by_temperature_c": [[20.0, 0.5], [40.0, 1.0]]}, -100.0),
    "discharge by temperature": ({"limits.discharge_a_by_temperature_c": [[20.0, 0.5], [40.0, 1.0]]}, 100.0),
    "charge by SOC": ({"limits.charge_a_by_soc": [[0.0, 1.0], [1.0, 0.5]]}, -100.0),
    "discharge by SOC": ({"limits.discharge_a_by_soc": [[0.0, 0.5], [1.0, 1.0]]}, 100.0),
    "rated charge": ({"limits.current_a": [-1.0, 18.0]}, -100.0),
    "rated discharge": ({"limits.current_a": [-3.0, 1.0]}, 100.0),
}


def decided(config, request_w):
    controller = Controller(config)
    return controller.decide(
        controller.observe(controller.start(), pack_state(), 0.0), pack_state(), [request_w]
    )


@pytest.mark.parametrize("objective", ["paper", "energy"])
@pytest.mark.parametrize("name", RATINGS)
def test_ceilings_that_forget_a_rating_get_no_command_past_it(name, objective):
    changes, request_w = RATINGS[name]
    free = override(STUDY, {"control.objective": objective})
    careless, careful = decided(free, request_w), decided(override(free, changes), request_w)
    assert abs(careless.current_a) > 1.4 > 1.0 >= abs(careful.current_a)
    bounds = replace(careless.problem.bounds, ratings=careful.problem.bounds.ratings)
    assert optimise(careless.problem).plan.status is PlanStatus.OPTIMAL
    assert optimise(replace(careless.problem, bounds=bounds)).plan.status is PlanStatus.SAFE


@pytest.mark.parametrize("objective", ["paper", "energy"])
def test_a_score_orders_the_cells_but_cannot_engage_one_that_may_carry_nothing(objective):
    controller = Controller(override(STUDY, {"control.objective": objective, "load.cells": 16}))
    state = pack_state(temperature_c=np.r_[np.full(19, 25.0), 5.0])
    memory = controller.observe(controller.start(), state, 0.0)
    for request_w in (100.0, 5000.0):
        decision = controller.decide(memory, state, [request_w], score=np.arange(20.0))
        assert np.flatnonzero(decision.engaged).tolist() == list(range(3, 19))
        assert decision.power_w > 99
