"""The controller proper. It does no I/O and reads no clock, so the same inputs give the same decision."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from controller.config import Config
from controller.control.correction import Correction
from controller.control.following import cells_in_play, rc_currents
from controller.control.memory import Memory
from controller.control.planner import Planned, make_plan
from controller.engines.solver import Proposal, Solver
from controller.governor.chooser import Choice
from controller.governor.governor import CAUSES, ROUNDING, Governor
from controller.governor.holds import Holds, no_holds
from controller.governor.taper import Taper
from controller.mpc.bounds import Bounds
from controller.mpc.model import CellStates, PackModel
from controller.mpc.plan import Plan, PlanStatus, safe_plan
from controller.mpc.problem import Problem, next_spread_bound
from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.cell.model import CellModel
from firmware_bridge.protocol import LoadLimits, PackState

__all__ = ["Controller", "Decision", "Memory", "Unit"]

Unit = Literal["w", "a"]
NOTHING = (0.0,)
ORDINARY = (PlanStatus.OPTIMAL, PlanStatus.FEASIBLE)


@dataclass(slots=True, eq=False)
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
    taper: Taper | None = None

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
        self._horizon, self._corrects = config.control.horizon, config.control.voltage_correction
        self._dwell_s = config.control.ranking.min_dwell_s
        self._model = PackModel.from_config(config)
        self._cell = None if config.cell.circuit_is_constant else CellModel(config.cell, config.pack.cells)
        self._governor = Governor(config, self._model, self.whole_string)
        self._limits = Bounds.from_config(config)
        self._bounds = Bounds.from_config(config, config.control.margins, ROUNDING)
        self._limit_v, self._no_cells = config.limits.cell_voltage_v, np.zeros(config.pack.cells, bool)
        self._in_view: tuple[Memory, PackState, frozenset[int]] | None = None
        """What the governor last looked at."""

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
        rc_current_a = rc_currents(
            memory.rc_current_a, model.rc_decay(elapsed_s), state.engaged, state.current_a
        )
        dwell_s = memory.dwell_left_s
        if self._dwell_s:
            dwell_s = np.maximum(
                np.where(state.engaged != memory.engaged, self._dwell_s, dwell_s) - elapsed_s, 0.0
            )

        correction = memory.correction
        if self._corrects:
            drop_v = model.r0_ohm * (state.engaged * state.current_a)
            error_v = state.voltage_v - (model.rest_voltage(state.soc, rc_current_a) - drop_v)
            lowest_v, highest_v = self._limit_v
            alarming = (state.voltage_v < lowest_v) | (state.voltage_v > highest_v)
            correction = correction.updated(error_v, drop_v, alarming, elapsed_s)
            model = correction.applied_to(model)

        in_play, lowest_soc = cells_in_play(state, excluded)
        spread_bound = next_spread_bound(control, memory.spread_bound, lowest_soc)
        self._governor.look(model, state, rc_current_a, in_play, self._dwelling(dwell_s))
        holds = self._governor.updated(memory.holds, elapsed_s)
        memory = Memory(rc_current_a, spread_bound, state.engaged, dwell_s, correction, holds, memory.taper)
        self._in_view = (memory, state, excluded)
        return memory

    def decide(
        self,
        memory: Memory,
        state: PackState,
        request: Sequence[float],
        excluded: frozenset[int] = frozenset(),
        unit: Unit = "w",
        score: Floats | None = None,
    ) -> Decision:
        """Plan for a request and its preview. Past the preview's end, its last value is taken to last."""
        governor = self._governor
        if self._in_view != (memory, state, excluded):
            self._look(memory, state, excluded)
        choice, limits, discharge_w, charge_w = governor.judge(
            memory.holds, memory.taper, request[0], unit == "a"
        )
        request_a = float(request[0]) if unit == "a" and not self._leads else None
        request_w = float(request[0]) if unit == "w" and not self._leads else 0.0
        if choice is None:
            problem = self.problem(memory, state, NOTHING, excluded)
            plan, proposal = safe_plan(1, len(state.soc)), None
        else:
            problem, (plan, proposal) = self._planned(memory, choice, request if request_w else NOTHING)
            if self._leads:
                request_w = float(plan.power_w[0])
            elif request_a:
                request_w = request_a * choice.voltage_v
        if choice is None or plan.status is PlanStatus.SAFE:
            return Decision(problem, plan, proposal, 0.0, 0.0, governor.no_current, request_w, request_a)

        impaired, taper = plan.status is PlanStatus.RELAXED, None
        if choice.cause:
            plan, taper = self._held_back(plan, choice, request_w), governor.taper(choice)
        return Decision(
            problem,
            plan,
            proposal,
            float(discharge_w),
            float(charge_w),
            limits,
            request_w,
            request_a,
            impaired,
            taper,
        )

    def after(self, memory: Memory, decision: Decision) -> Memory:
        """The memory to go on with, once the decision has been commanded."""
        return memory if decision.taper == memory.taper else replace(memory, taper=decision.taper)

    def forget(self, memory: Memory, cell: int) -> Memory:
        """The memory with all that concerns one cell as it is at a start, for a cell that was replaced."""
        new, fresh = np.arange(self._model.cells) == cell, self.start()
        parts = zip(astuple(fresh.correction), astuple(memory.correction), strict=True)
        span_c, owed = (part.copy() for part in memory.holds)
        span_c[:, cell], owed[:, cell] = np.nan, 0.0
        return replace(
            memory,
            rc_current_a=np.where(new, 0.0, memory.rc_current_a),
            correction=Correction(*(np.where(new, first, known) for first, known in parts)),
            holds=Holds(span_c, owed),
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
        model = self._corrected(memory, state)
        cells = CellStates(state.soc, state.soh, memory.rc_current_a, state.temperature_c)
        problem = Problem(
            self._control,
            model,
            self._bounds.yielding_to(model, cells, self._limits),
            cells,
            np.array(self._over_horizon(request_w)),
            memory.spread_bound,
            np.arange(model.cells),
            memory.engaged,
            self._dwelling(memory.dwell_left_s),
        )
        return problem.take(np.flatnonzero(cells_in_play(state, excluded)[0]))

    def _look(self, memory: Memory, state: PackState, excluded: frozenset[int]) -> None:
        in_play, dwelling = cells_in_play(state, excluded)[0], self._dwelling(memory.dwell_left_s)
        self._governor.look(self._corrected(memory, state), state, memory.rc_current_a, in_play, dwelling)
        self._in_view = (memory, state, excluded)

    def _planned(self, memory: Memory, choice: Choice, request_w: Sequence[float]) -> tuple[Problem, Planned]:
        """The planner chooses the cells for a power that can be served. Otherwise the governor's stand."""
        if request_w[0] and not choice.cause:
            power_w = self._over_horizon(request_w)
            problem = self._governor.open_problem(choice, power_w, memory.spread_bound, memory.holds)
            planned = self.plan(problem)
            # A pack that is out of balance has relaxed plans. One that only nears a limit needs none.
            status = planned.plan.status
            if status in ORDINARY or (status is PlanStatus.RELAXED and choice.spread > problem.spread_bound):
                return problem, planned
        problem = self._governor.fixed_problem(choice)
        return problem, self.plan(problem)

    def _held_back(self, plan: Plan, choice: Choice, request_w: float) -> Plan:
        """The plan for a clipped request, as an answer to the whole one."""
        missing_a = abs(request_w / choice.voltage_v - choice.current_a)
        within_cap = missing_a * choice.voltage_v <= self._control.max_curtailment * abs(request_w)
        status, bound = (plan.status, plan.bound) if within_cap else (PlanStatus.RELAXED, None)
        slack_a = plan.slack_a + missing_a
        return replace(plan, status=status, bound=bound, slack_a=slack_a, limited_by=CAUSES[choice.cause])

    def _over_horizon(self, request: Sequence[float]) -> list[float]:
        return [*request[: self._horizon], *[request[-1]] * (self._horizon - len(request))]

    def _described(self, state: PackState) -> PackModel:
        """The paper's model, with each cell's values at its SOC and temperature."""
        if self._cell is None:
            return self._model
        return replace(self._model, **self._cell.circuit(state.soc, state.temperature_c)._asdict())

    def _corrected(self, memory: Memory, state: PackState) -> PackModel:
        model = self._described(state)
        return memory.correction.applied_to(model) if self._corrects else model

    def _dwelling(self, dwell_left_s: Floats) -> Bools:
        return dwell_left_s > 1e-3 * self._control.period_s if self._dwell_s else self._no_cells
