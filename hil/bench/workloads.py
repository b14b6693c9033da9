"""The steps that are timed: a drive cycle in closed loop, the same on real ticks, and hard states."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from controller.control.step import Controller
from controller.engines.supervisor import Supervisor
from controller.gateway import Step
from controller.mpc.model import CellStates
from firmware_bridge.config.loader import override
from firmware_bridge.config.root import MIN_PERIOD_S
from firmware_bridge.errors import InputError
from firmware_bridge.protocol import CommandAssembler
from firmware_bridge.runtime.ticker import Ticker
from hil.bench.hard import hard_states
from hil.bench.staging import inputs_for, limits_bind, memory_for, problem_for
from hil.bench.stopwatch import Stopwatch, TimedGateway
from hil.config import SimConfig
from hil.inputs.cells import initial_cells
from hil.inputs.demand import wltc
from hil.sim import ClosedLoop, requests

TICK_S = MIN_PERIOD_S
"""Long enough for a processor to fall idle, whatever the configured period."""


@dataclass(frozen=True, slots=True)
class Timed:
    """All that is kept of a step, so that the benchmark's own memory stays small."""

    workload: str
    spent_ms: dict[str, float]
    plan: str
    engine: str
    frames: int
    command_frames: int
    late_ms: float | None = None
    limits_bind: bool | None = None


def drive(
    config: SimConfig, solver: Supervisor | None, watch: Stopwatch, steps: int, ticks: int
) -> Iterator[Timed]:
    """`steps` of WLTC back to back, then `ticks` more that each wake from sleep, with cold caches."""
    # One second of the cycle to each step, or a short period would never get past its idle start.
    demand_w = wltc(override(config, {"control.period_s": 1.0}))
    ticker = Ticker(TICK_S)
    with ClosedLoop(config, _start(config), Controller(config)) as loop:
        loop.gateway = gateway = TimedGateway(config, solver, watch)
        for number, request_w in enumerate(requests(demand_w, config.control.horizon, steps + ticks)):
            late_ms = None
            if number >= steps:
                ticker.poll()  # A tick that the last step overran says nothing about waking up.
                tick = ticker.wait()
                late_ms = 1e3 * (tick.late_s + tick.missed * TICK_S)
            step = loop.step(request_w).step
            assert step is not None
            serves = step.command and step.command.connect and step.status.limited_by != "pack_voltage"
            if number == 0 and not serves:
                cause = step.data_problem or "no switch pattern keeps a healthy pack within its limits"
                raise InputError(f"the configured pack cannot run: {cause}; see `packrank check`")
            timed = _timed("wltc" if late_ms is None else "paced", gateway, step)
            yield replace(timed, late_ms=late_ms)


def hard(
    config: SimConfig, solver: Supervisor | None, watch: Stopwatch, each: int, seed: int
) -> Iterator[Timed]:
    for state in hard_states(config, each, seed):
        gateway = TimedGateway(state.config, solver, watch, memory_for(state))
        step = gateway.step(inputs_for(state))
        yield replace(_timed(state.kind, gateway, step), limits_bind=limits_bind(problem_for(state)))


def _start(config: SimConfig) -> CellStates:
    """The study's cells, moved into the upper part of this pack's SOC range if they are not in it."""
    cells, (lowest, highest) = initial_cells(config), config.limits.soc
    mean = cells.soc.mean()
    wanted = np.clip(mean, (lowest + highest) / 2, highest - 0.2 * (highest - lowest))
    return replace(cells, soc=cells.soc + (wanted - mean))


_COMMAND_IDS = CommandAssembler().can_ids


def _timed(workload: str, gateway: TimedGateway, step: Step) -> Timed:
    frames = len(step.inputs.frames) + len(step.frames)
    command_frames = sum(frame.can_id in _COMMAND_IDS for frame in step.frames)
    return Timed(workload, gateway.spent_ms, step.status.plan, step.status.engine, frames, command_frames)
