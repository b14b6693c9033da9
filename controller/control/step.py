"""The controller proper. It does no I/O and reads no clock, so the same inputs give the same decision."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from controller.config import Config
from controller.control.correction import Correction
from controller.control.following import cells_in_play, rc_currents
from controller.control.memory import Memory
from controller.control.planner import Planned, optimise
from controller.engines.solver import Proposal, Solver
from controller.governor.governor import ROUNDING, Governor, Outlook
from controller.governor.holds import Holds, no_holds
from controller.governor.taper import Taper
from controller.mpc.bounds import Bounds
from controller.mpc.ceilings import Ceilings
from controller.mpc.model import CellStates, PackModel
from controller.mpc.plan import LIMITS, Limit, Plan, PlanStatus
from controller.mpc.prices import Pricer
from controller.mpc.problem import Problem, next_spread_bound
from controller.mpc.schedule import evaluate
from firmware_bridge.arrays import Bools, Floats, Ints
from firmware_bridge.cell.model import CellModel
from firmware_bridge.protocol import LoadLimits, PackState

__all__ = ["Controller", "Decision", "Memory", "Unit"]

Unit = Literal["w", "a"]
NOTHING = (0.0,)
BY_VOLTAGE = (Limit.CELL_VOLTAGE, Limit.PACK_VOLTAGE)


@dataclass(slots=True, eq=False)
class Decision:
    problem: Problem
    """As the optimiser got it from the governor."""
    plan: Plan
    proposal: Proposal | None
    available_discharge_w: float
    available_charge_w: float
    limits: LoadLimits
    """The currents that go with those powers, and the window that the string is held in."""
    ceilings: Ceilings
    request_w: float
    """For a request in amperes, or a load that leads, the current times the string's voltage."""
    request_a: float | None = None
    impaired: bool = False
    """The paper's spread bound had to give way. A request that a limit holds back is no such trouble."""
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

    @property
    def barred(self) -> Ints:
        """For discharge and for charge, the place in `Limit` of what allows each cell no current; else 0."""
        return np.where(self.ceilings.cell_a > 0, 0, self.ceilings.cause)

    @property
    def limiting_cell(self) -> int | None:
        """The cell that holds the request back, if it is one cell's limit that does."""
        if self.plan.limited_by is Limit.NONE:
            return None
        flow = int(self.request_w < 0)
        limited = self.ceilings.cause[flow] == LIMITS.index(self.plan.limited_by)
        cells = np.flatnonzero(limited & self.engaged if self.current_a else limited)
        return int(cells[self.ceilings.cell_a[flow, cells].argmin()]) if len(cells) else None


class Controller:
    """With no `solver`, the search decides alone."""

    whole_string: ClassVar[bool] = False
    """For comparisons: an ordinary pack, in which no cell can be left out."""

    def __init__(self, config: Config, solver: Solver | None = None) -> None:
        self._control, self._solver, self._leads = config.control, solver, config.load.leads
        self._horizon, self._corrects = config.control.horizon, config.control.voltage_correction
        self._papers = config.control.objective == "paper"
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
            memory.rc_current_a, self._model.rc_decay(elapsed_s), state.engaged, state.current_a
        )
        dwell_s = memory.dwell_left_s
        if self._dwell_s:
            dwell_s = np.maximum(
                np.where(state.engaged != memory.engaged, self._dwell_s, dwell_s) - elapsed_s, 0.0
            )

        correction = memory.correction
        if self._corrects:
            correction = correction.updated(model, state, rc_current_a, self._limit_v, elapsed_s)
            model = correction.applied_to(model, state)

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
        outlook = governor.outlook(memory.holds, memory.taper, self._over_horizon(request), unit == "a")
        for problem in governor.problems(outlook, memory.spread_bound, score):
            plan, proposal = self.plan(problem)
            if plan.status is not PlanStatus.SAFE:
                break
        request_a = float(request[0]) if unit == "a" and not self._leads else None
        request_w = float(request[0]) if unit == "w" and not self._leads else 0.0
        if plan.status is PlanStatus.SAFE:
            limits = governor.no_current
            return Decision(problem, plan, proposal, 0.0, 0.0, limits, outlook.ceilings, request_w, request_a)

        limits, out_w, in_w = governor.published(outlook, plan.engaged[0])
        if self._leads:
            request_w = float(plan.power_w[0])
        elif request_a:
            request_w = request_a * float(plan.voltage_v)
        impaired, taper = plan.status is PlanStatus.RELAXED, None
        if problem.soft and request_w and not self._leads:
            plan = self._held_back(problem, plan, outlook, request_w)
            impaired = self._papers and plan.limited_by is Limit.NONE and self._too_spread(problem, outlook)
        if plan.limited_by in BY_VOLTAGE and problem.soft and plan.current_a[0] and not self._leads:
            taper = Taper(float(plan.power_w[0]), float(plan.current_a[0]), LIMITS.index(plan.limited_by))
        return Decision(
            problem,
            plan,
            proposal,
            out_w,
            in_w,
            limits,
            outlook.ceilings,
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
        span_c, held = (part.copy() for part in memory.holds)
        span_c[:, cell], held[:, cell] = np.nan, 0.0
        return replace(
            memory,
            rc_current_a=np.where(new, 0.0, memory.rc_current_a),
            correction=Correction(*(np.where(new, first, known) for first, known in parts)),
            holds=Holds(span_c, held),
        )

    def plan(self, problem: Problem) -> Planned:
        """A study overrides this to put another policy in the same loop."""
        return optimise(problem, self._solver)

    def problem(
        self,
        memory: Memory,
        state: PackState,
        request_w: Sequence[float],
        excluded: frozenset[int] = frozenset(),
    ) -> Problem:
        """The problem for the cells in play, as it would be with no governor."""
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
        problem = problem.take(np.flatnonzero(cells_in_play(state, excluded)[0]))
        if not self._papers:
            problem.prices = problem.priced(Pricer(self._control, problem.model, problem.bounds, None))
        return problem

    def _look(self, memory: Memory, state: PackState, excluded: frozenset[int]) -> None:
        in_play, dwelling = cells_in_play(state, excluded)[0], self._dwelling(memory.dwell_left_s)
        self._governor.look(self._corrected(memory, state), state, memory.rc_current_a, in_play, dwelling)
        self._in_view = (memory, state, excluded)

    def _held_back(self, problem: Problem, plan: Plan, outlook: Outlook, request_w: float) -> Plan:
        """A soft problem's plan, as an answer to the whole request under the configured objective."""
        if self._papers:
            schedule = evaluate(problem, plan.engaged[:, problem.positions], plan.current_a)
            plan = schedule.as_plan(PlanStatus.RELAXED, plan.engine, plan.limited_by, None, plan.nodes)
        if problem.power_w[0] != outlook.request[0]:
            plan.slack_a[0] = abs(request_w / plan.voltage_v - plan.current_a[0])
            if not problem.power_w[0]:
                plan.limited_by = self._governor.obstacle(outlook)
            elif outlook.taper and plan.limited_by is Limit.NONE:
                plan.limited_by = LIMITS[outlook.taper.cause]
        return plan

    @staticmethod
    def _too_spread(problem: Problem, outlook: Outlook) -> bool:
        able = outlook.ceilings.cell_a[outlook.flow, problem.positions] >= problem.needed_a
        return bool(np.ptp(problem.state.soc[able]) > problem.spread_bound)

    def _over_horizon(self, request: Sequence[float]) -> list[float]:
        return [*request[: self._horizon], *[request[-1]] * (self._horizon - len(request))]

    def _described(self, state: PackState) -> PackModel:
        """The paper's model, with each cell's values at its SOC and temperature."""
        if self._cell is None:
            return self._model
        return self._model.with_circuit(
            *self._cell.circuit(state.soc, state.temperature_c), self._model.offset_v
        )

    def _corrected(self, memory: Memory, state: PackState) -> PackModel:
        model = self._described(state)
        return memory.correction.applied_to(model, state) if self._corrects else model

    def _dwelling(self, dwell_left_s: Floats) -> Bools:
        return dwell_left_s > 1e-3 * self._control.period_s if self._dwell_s else self._no_cells
