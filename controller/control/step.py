"""The controller proper. It does no I/O and reads no clock, so the same inputs give the same decision."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from controller.config import Config
from controller.control.correction import Correction
from controller.control.memory import Memory
from controller.control.planner import Planned, make_plan
from controller.engines.solver import Proposal, Solver
from controller.governor.chooser import Choice
from controller.governor.governor import CAUSES, ROUNDING, Governor, Verdict
from controller.governor.holds import no_holds
from controller.mpc.bounds import Bounds
from controller.mpc.model import CellStates, PackModel
from controller.mpc.plan import Plan, PlanStatus, safe_plan
from controller.mpc.problem import Problem, next_spread_bound
from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.cell.model import CellModel
from firmware_bridge.protocol import LoadLimits, PackState

__all__ = ["Controller", "Decision", "Memory", "Unit"]

Unit = Literal["w", "a"]
ORDINARY = (PlanStatus.OPTIMAL, PlanStatus.FEASIBLE)


@dataclass(frozen=True, eq=False)
class Decision:
    problem: Problem
    """As the planner got it from the governor."""
    plan: Plan
    proposal: Proposal | None
    available_discharge_w: float
    available_charge_w: float
    limits: LoadLimits
    """The currents that go with those powers, and the window that the string is held in."""
    request_w: float
    """For a request in amperes, or a load that leads, the current times the string's voltage."""
    request_a: float | None = None
    impaired: bool = False
    """The planner had to relax its problem. A request that a limit holds back is no such trouble."""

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
    def shortfall_w(self) -> float:
        return self.plan.shortfall_w(self.request_w)

    @property
    def limited_by(self) -> str:
        return self.plan.limited_by.value


class Controller:
    """With no `solver`, the search decides alone."""

    whole_string: ClassVar[bool] = False
    """For comparisons: an ordinary pack, in which no cell can be left out."""

    def __init__(self, config: Config, solver: Solver | None = None) -> None:
        self._control, self._solver, self._leads = config.control, solver, config.load.leads
        self._model = PackModel.from_config(config)
        self._cell = None if config.cell.circuit_is_constant else CellModel(config.cell, config.pack.cells)
        self._governor = Governor(config, self._model, self.whole_string)
        self._limits = Bounds.from_config(config)
        self._bounds = Bounds.from_config(config, config.control.margins, ROUNDING)
        self._positions = np.arange(config.pack.cells)

    def start(self) -> Memory:
        """The memory of a pack that has been at rest."""
        cells = self._model.cells
        loosest = self._control.spread.bound[1]
        return Memory(
            np.zeros(cells),
            loosest,
            np.zeros(cells, bool),
            np.zeros(cells),
            Correction.unknown(cells),
            no_holds(cells),
        )

    def observe(
        self, memory: Memory, state: PackState, elapsed_s: float, excluded: frozenset[int] = frozenset()
    ) -> Memory:
        """Take in a state whose current and switches have held for `elapsed_s`. Call it on every tick."""
        model, control = self._described(state), self._control
        cell_current_a = state.engaged * state.current_a
        rc_current_a = cell_current_a + model.rc_decay(elapsed_s) * (memory.rc_current_a - cell_current_a)
        dwell_s = np.where(state.engaged != memory.engaged, control.ranking.min_dwell_s, memory.dwell_left_s)
        dwell_s = np.maximum(dwell_s - elapsed_s, 0.0)

        correction = memory.correction
        if control.voltage_correction:
            drop_v = model.r0_ohm * cell_current_a
            error_v = state.voltage_v - (model.rest_voltage(state.soc, rc_current_a) - drop_v)
            lowest_v, highest_v = self._limits.cell_voltage_v
            alarming = (state.voltage_v < lowest_v) | (state.voltage_v > highest_v)
            correction = correction.updated(error_v, drop_v, alarming, elapsed_s)
            model = correction.applied_to(model)

        in_play = _in_play(state, excluded)
        lowest_soc = float(state.soc.min(where=in_play, initial=1.0))
        spread_bound = next_spread_bound(control, memory.spread_bound, lowest_soc)
        self._governor.look(model, state, rc_current_a, in_play, self._dwelling(dwell_s))
        holds = self._governor.updated(memory.holds)
        return Memory(rc_current_a, spread_bound, state.engaged, dwell_s, correction, holds)

    def decide(
        self,
        memory: Memory,
        state: PackState,
        request: Sequence[float],
        excluded: frozenset[int] = frozenset(),
        unit: Unit = "w",
    ) -> Decision:
        """Plan for a request and its preview. Past the preview's end, its last value is taken to last."""
        governor, model, dwelling = (
            self._governor,
            self._corrected(memory, state),
            self._dwelling(memory.dwell_left_s),
        )
        governor.look(model, state, memory.rc_current_a, _in_play(state, excluded), dwelling)
        verdict = governor.judge(memory.holds, request[0], unit == "a")
        choice = verdict.choice
        whole = self._whole(
            memory, state, model, governor.bounds(choice) if choice else self._bounds, request
        )
        if choice is None:
            problem, planned = whole, Planned(safe_plan(1, model.switches), None)
        else:
            problem, planned = self._planned(whole, verdict, choice, memory, unit == "w" and not self._leads)

        plan, proposal = planned
        request_a = float(request[0]) if unit == "a" and not self._leads else None
        request_w = float(plan.power_w[0] if self._leads else request[0])
        if request_a is not None:
            request_w *= choice.voltage_v if choice else 0.0
        if plan.status is PlanStatus.SAFE:
            nothing = LoadLimits((0.0, 0.0), verdict.limits.voltage_v)
            return Decision(problem, plan, proposal, 0.0, 0.0, nothing, request_w, request_a)
        impaired = plan.status is PlanStatus.RELAXED
        if choice and choice.cause:
            missing_a = abs(request_w / choice.voltage_v - choice.current_a)
            plan = replace(plan, limited_by=CAUSES[choice.cause], slack_a=plan.slack_a + missing_a)
            if missing_a * choice.voltage_v > self._control.max_curtailment * abs(request_w):
                plan = replace(plan, status=PlanStatus.RELAXED, bound=None)
        return Decision(
            problem, plan, proposal, *verdict.available_w, verdict.limits, request_w, request_a, impaired
        )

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
        """The paper's problem for the cells in play, as it would be with no governor."""
        problem = self._whole(memory, state, self._corrected(memory, state), self._bounds, request_w)
        problem = replace(
            problem, bounds=self._bounds.yielding_to(problem.model, problem.state, self._limits)
        )
        in_play = _in_play(state, excluded)
        return problem if in_play.all() else problem.take(np.flatnonzero(in_play))

    def _planned(
        self, whole: Problem, verdict: Verdict, choice: Choice, memory: Memory, free: bool
    ) -> tuple[Problem, Planned]:
        """The planner chooses the cells for a power that can be served. Otherwise the governor's stand."""
        if free and choice.current_a and not choice.cause:
            problem = self._governor.open_problem(whole, verdict, choice, memory.holds)
            planned = self.plan(problem)
            # A pack that is out of balance has relaxed plans. One that only nears a limit needs none.
            unbalanced = planned.plan.status is PlanStatus.RELAXED and choice.spread > problem.spread_bound
            if unbalanced or planned.plan.status in ORDINARY:
                return problem, planned
        problem = self._governor.fixed_problem(whole, choice)
        return problem, self.plan(problem)

    def _whole(
        self, memory: Memory, state: PackState, model: PackModel, bounds: Bounds, request: Sequence[float]
    ) -> Problem:
        control = self._control
        power_w = np.full(control.horizon, float(request[-1]))
        power_w[: len(request)] = request[: control.horizon]
        cells = CellStates(state.soc, state.soh, memory.rc_current_a, state.temperature_c)
        dwelling = self._dwelling(memory.dwell_left_s)
        return Problem(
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

    def _described(self, state: PackState) -> PackModel:
        """The paper's model, with each cell's values at its SOC and temperature."""
        if self._cell is None:
            return self._model
        return replace(self._model, **self._cell.circuit(state.soc, state.temperature_c)._asdict())

    def _corrected(self, memory: Memory, state: PackState) -> PackModel:
        model = self._described(state)
        return memory.correction.applied_to(model) if self._control.voltage_correction else model

    def _dwelling(self, dwell_left_s: Floats) -> Bools:
        return dwell_left_s > 1e-3 * self._control.period_s


def _in_play(state: PackState, excluded: frozenset[int]) -> Bools:
    """The cells that are measured, and neither lost nor excluded."""
    in_play = ~state.lost & (state.soh > 0) & np.isfinite(state.soc + state.temperature_c)
    if excluded:
        in_play[list(excluded)] = False
    return in_play
