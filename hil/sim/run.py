"""Driving the closed loop through a demand, as fast as it goes or in real time."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from controller.control.step import Controller, Unit
from controller.engines.supervisor import open_solver
from controller.mpc.model import CellStates
from controller.scoring import Function, scorer_for
from firmware_bridge.arrays import Floats
from firmware_bridge.runtime.ticker import Ticker
from hil.config import SimConfig
from hil.plant.state_file import keep_state
from hil.sim.loop import ClosedLoop, Loop, Sample, requests
from hil.sim.metrics import Metrics, Summary
from hil.sim.quick import QuickLoop

PATIENT_TIMEOUT_S = 60.0
"""Simulated time waits for the worker, so that a busy machine cannot change a decision."""


@contextmanager
def open_loop(
    config: SimConfig,
    cells: CellStates,
    *,
    realtime: bool = False,
    policy: Controller | None = None,
    score: Function | None = None,
    quick: bool = False,
    learned: object = None,
    state_file: bool = False,
) -> Iterator[Loop]:
    """A loop on `policy` or the configured engine. With `realtime`, the worker is held to the deadline.

    The estimator starts from `learned`, as its `saved` gave it. With `state_file`, it starts from
    `plant.estimator.state_file` and is saved there at the end, which only one loop at a time may ask for.
    """
    with ExitStack() as stack:
        solver = stack.enter_context(open_solver(config, timeout_s=None if realtime else PATIENT_TIMEOUT_S))
        controller, scorer = policy or Controller(config, solver), scorer_for(config, score)
        loop = (QuickLoop if quick else ClosedLoop)(config, cells, controller, scorer)
        loop.supervisor = solver
        if learned is not None and loop.pack.estimator:
            loop.pack.estimator.load(learned)
            loop.pack.first_reading()
        if state_file:
            stack.enter_context(keep_state(loop.pack, config))
        yield stack.enter_context(loop)


def run(
    loop: Loop,
    demand_w: Floats,
    *,
    steps: int | None = None,
    unit: Unit = "w",
    preview: bool = True,
    realtime: bool = False,
    idle: Callable[[float], bool | None] = time.sleep,
) -> Iterator[Sample]:
    """Yield a sample for each step of the demand, or for `steps` of it repeated. `unit="a"` means amperes.

    In real time, `idle` passes the time to the next tick, and ends the run by returning True. A tick that
    is a whole period late is missed: the pack runs on without a command, as a real one would.
    """
    control = loop.config.control
    ticker = Ticker(control.period_s) if realtime else None
    due = -1
    for number, request_w in enumerate(requests(demand_w, control.horizon if preview else 1, steps)):
        while ticker and due < number:
            if tick := ticker.poll():
                due = tick.index
                if loop.supervisor:
                    loop.supervisor.due(tick.deadline_s + control.deadline_s)
            elif idle(ticker.remaining_s()):
                return
        yield loop.step(request_w, missed=number < due, unit=unit)


def summarise(config: SimConfig, cells: CellStates, demand_w: Floats, *, preview: bool = True) -> Summary:
    """Run the whole demand in simulated time."""
    metrics = Metrics(config)
    with open_loop(config, cells) as loop:
        for sample in run(loop, demand_w, preview=preview):
            metrics.add(sample)
    return metrics.summary()
