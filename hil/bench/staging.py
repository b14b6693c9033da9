"""Putting a hard state before the real gateway, as the frames that a pack in that state would send."""

from dataclasses import replace

import numpy as np

from controller.control.planner import make_plan
from controller.control.step import Controller, Memory
from controller.gateway import Inputs
from controller.mpc.model import PackModel
from controller.mpc.problem import Problem
from controller.mpc.schedule import evaluate
from firmware_bridge.protocol import (
    NodeFault,
    NodeMode,
    PackState,
    PowerRequest,
    RequestEncoder,
    StateAssembler,
    StateEncoder,
)
from hil.bench.hard import HardState


def inputs_for(state: HardState) -> Inputs:
    """A connected pack's state set, and the request with its preview."""
    model, cells = PackModel.from_config(state.config), state.cells
    voltage_v = model.rest_voltage(cells.soc, cells.rc_current_a)
    engaged = voltage_v.cumsum() - voltage_v <= state.config.limits.pack_voltage_v[0]
    pack = PackState(
        voltage_v=voltage_v,
        soc=cells.soc,
        soh=cells.soh,
        temperature_c=cells.temperature_c,
        engaged=engaged,
        lost=np.zeros_like(engaged),
        current_a=0.0,
        pack_voltage_v=model.pack_voltage(voltage_v, engaged, 0.0),
        contactor_closed=True,
        mode=NodeMode.CONNECTED,
        faults=NodeFault(0),
    )
    request = PowerRequest(tuple(state.request_w.tolist()))
    frames = [*StateEncoder(1).encode(pack), *RequestEncoder(1).encode(request)]
    return Inputs(0.0, [(0.0, frame) for frame in frames])


def memory_for(state: HardState) -> Memory:
    """What a controller that had followed the pack into this state would remember."""
    rested = Controller(state.config).start()
    return replace(rested, rc_current_a=state.cells.rc_current_a, spread_bound=0.0)


def problem_for(state: HardState) -> Problem:
    """The paper's problem in this state, as read from the bus, before the governor has eased it."""
    controller = Controller(state.config)
    pack = StateAssembler().latest([frame for _, frame in inputs_for(state).frames])
    assert pack is not None
    return controller.problem(
        controller.observe(memory_for(state), pack, 0.0), pack, state.request_w.tolist()
    )


def limits_bind(problem: Problem) -> bool:
    """Whether the best plan without cell and spread limits breaks one, or there is none even then."""
    free = make_plan(_without_cell_limits(problem)).plan
    return bool(evaluate(problem, free.engaged[:, problem.positions], free.current_a).breaches())


def _without_cell_limits(problem: Problem) -> Problem:
    bounds, outwards = problem.bounds, np.array([[-1.0], [1.0]])
    lifted = replace(
        bounds,
        cell_voltage_v=bounds.cell_voltage_v + outwards,
        soc=bounds.soc + outwards,
        temperature_c=bounds.temperature_c + 100 * outwards,
    )
    # The spread bound also scales the balancing cost, which must stay as it is.
    weights = problem.control.weights
    weights = weights.model_copy(update={"soc": weights.soc / problem.spread_bound**2})
    control = problem.control.model_copy(update={"weights": weights})
    return replace(problem, bounds=lifted, control=control, spread_bound=1.0)
