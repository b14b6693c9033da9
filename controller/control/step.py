"""The controller proper. It does no I/O and reads no clock, so the same inputs give the same decision."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.config import Config
from controller.config.control import Margins
from controller.control.correction import Correction
from controller.control.memory import Memory
from controller.control.planner import Planned, make_plan
from controller.engines.solver import Proposal, Solver
from controller.mpc.bounds import Bounds
from controller.mpc.headroom import available_power_w
from controller.mpc.model import CellStates, PackModel
from controller.mpc.plan import Plan, PlanStatus
from controller.mpc.problem import Problem, next_spread_bound
from firmware_bridge.arrays import Bools
from firmware_bridge.protocol.messages import PackState

__all__ = ["Controller", "Decision", "Memory"]

ROUNDING = Margins(cell_voltage_v=1e-4, pack_voltage_v=1e-3, soc=2e-6, temperature_c=0.02)
"""States arrive rounded to the bus's resolution. A plan that rides a limit keeps this far inside it."""


@dataclass(frozen=True, eq=False)
class Decision:
    problem: Problem
    plan: Plan
    proposal: Proposal | None
    available_discharge_w: float
    available_charge_w: float

    @property
    def engaged(self) -> Bools:
        first: Bools = self.plan.engaged[0]
        return first

    @property
    def current_a(self) -> float:
        return float(self.plan.current_a[0])

    @property
    def power_w(self) -> float:
        return float(self.plan.power_w[0])

    @property
    def request_w(self) -> float:
        return float(self.problem.power_w[0])

    @property
    def shortfall_w(self) -> float:
        return self.plan.shortfall_w(self.request_w)


class Controller:
    """With no `solver`, the search decides alone."""

    def __init__(self, config: Config, solver: Solver | None = None) -> None:
        self._control, self._solver = config.control, solver
        self._model = PackModel.from_config(config)
        self._limits = Bounds.from_config(config)
        self._bounds = Bounds.from_config(config, config.control.margins, ROUNDING)
        self._positions = np.arange(config.pack.cells)

    def start(self) -> Memory:
        """The memory of a pack that has been at rest."""
        cells = self._model.cells
        loosest = self._control.spread.bound[1]
        return Memory(
            np.zeros(cells), loosest, np.zeros(cells, bool), np.zeros(cells), Correction.unknown(cells)
        )

    def observe(self, memory: Memory, state: PackState, elapsed_s: float) -> Memory:
        """Take in a state whose current and switches have held for `elapsed_s`. Call it on every tick."""
        model, control = self._model, self._control
        cell_current_a = state.engaged * state.current_a
        rc_current_a = cell_current_a + model.rc_decay(elapsed_s) * (memory.rc_current_a - cell_current_a)
        dwell_s = np.where(state.engaged != memory.engaged, control.ranking.min_dwell_s, memory.dwell_left_s)
        correction = memory.correction
        if control.voltage_correction:
            drop_v = model.r0_ohm * cell_current_a
            error_v = state.voltage_v - (model.rest_voltage(state.soc, rc_current_a) - drop_v)
            lowest_v, highest_v = self._limits.cell_voltage_v
            alarming = (state.voltage_v < lowest_v) | (state.voltage_v > highest_v)
            correction = correction.updated(error_v, drop_v, alarming, elapsed_s)
        lowest_soc = float(state.soc.min(where=_usable(state), initial=1.0))
        spread_bound = next_spread_bound(control, memory.spread_bound, lowest_soc)
        return Memory(
            rc_current_a, spread_bound, state.engaged, np.maximum(dwell_s - elapsed_s, 0.0), correction
        )

    def decide(
        self,
        memory: Memory,
        state: PackState,
        request_w: Sequence[float],
        excluded: frozenset[int] = frozenset(),
    ) -> Decision:
        """Plan for a request and its preview. Past the preview's end, its last value is taken to last."""
        problem = self.problem(memory, state, request_w, excluded)
        # Before planning, so that nothing is left to do after a solver that takes all its time.
        available_w = [available_power_w(problem, way) if problem.model.cells else 0.0 for way in (1.0, -1.0)]
        plan, proposal = self.plan(problem)
        if plan.status is PlanStatus.SAFE:
            available_w = [0.0, 0.0]
        return Decision(problem, plan, proposal, *available_w)

    def plan(self, problem: Problem) -> Planned:
        """A study overrides this to put another policy in the same loop."""
        return make_plan(problem, self._solver)

    def problem(
        self,
        memory: Memory,
        state: PackState,
        request_w: Sequence[float],
        excluded: frozenset[int] = frozenset(),
    ) -> Problem:
        """The problem for the cells in play: those that are measured, and neither lost nor excluded."""
        control = self._control
        power_w = np.full(control.horizon, float(request_w[-1]))
        power_w[: len(request_w)] = request_w[: control.horizon]
        model = memory.correction.applied_to(self._model) if control.voltage_correction else self._model
        cells = CellStates(state.soc, state.soh, memory.rc_current_a, state.temperature_c)
        bounds = self._bounds.yielding_to(model, cells, self._limits)
        dwelling = memory.dwell_left_s > 1e-3 * control.period_s
        problem = Problem(
            control,
            model,
            bounds,
            cells,
            power_w,
            memory.spread_bound,
            self._positions,
            memory.engaged,
            dwelling,
        )
        in_play = _usable(state)
        if excluded:
            in_play &= ~np.isin(self._positions, list(excluded))
        return problem if in_play.all() else problem.take(np.flatnonzero(in_play))


def _usable(state: PackState) -> Bools:
    return ~state.lost & (state.soh > 0) & np.isfinite(state.soc + state.temperature_c)
