# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Any switch patterns on the exact model, priced as the paper does: a relaxed plan, or another policy's."""

from dataclasses import replace
from typing import Any

import cython
import numpy as np

from controller.mpc.ceilings import Ceiling, Ceilings, on_the_model
from controller.mpc.check import CONSTRAINTS, Trajectory
from controller.mpc.energy import Energy
from controller.mpc.pack import Pack
from controller.mpc.plan import LIMITS, Limit, Plan, PlanStatus
from controller.mpc.string import BY_CURRENT, String
from controller.mpc.tolerances import FAR, NO_VOLTAGE_V, PACK_TOLERANCE
from controller.mpc.views import flags
from firmware_bridge.compiled.native import Doubles2, Int, Ints2


@cython.final
@cython.cclass
class Schedule:
    """Starts at the problem's state. `serve` tries a string on the next stage, and `advance` commits to one.

    Cells are in the problem's order. What it all comes to can be read once every stage has advanced.
    """

    _pack: Pack
    _path: Trajectory
    _next: Int

    def __init__(self, problem: Any) -> None:
        self._pack = Pack(problem.model.cells, problem.stages)
        self._pack.load(replace(problem, prices=None, soft=False))
        self._path, self._next = Trajectory(Energy(self._pack)), 0
        self._path.start()

    def count_floor(self) -> int:
        """The fewest cells that could hold the pack voltage and carry the next stage's request."""
        return int(self._pack.stages[self._unfinished()].count_floor)

    def ceilings(self) -> Ceilings:
        """For the next stage, on the model alone."""
        t, pack, path = self._unfinished(), self._pack, self._path
        tables, causes = np.zeros((3, 2, pack.size)), np.empty((2, pack.size), np.int64)
        tables[1] = [[FAR], [-FAR]]  # the string's voltage is held only at the start of the stage
        cell_a: Doubles2 = tables[0]
        cause: Ints2 = causes
        string_a, string_cause = [0.0, 0.0], [0, 0]
        own: Ceiling = Ceiling()
        any_: Ceiling = Ceiling()
        for flow in range(2):
            any_.amps, any_.cause = pack.string_a[flow], BY_CURRENT
            for i in range(pack.size):
                soc, rc_a, now_c = path.soc[t, i], path.rc_a[t, i], path.temperature_c[t, i]
                on_the_model(pack.cells[i], pack.ratings, flow, soc, rc_a, now_c, own, any_)
                cell_a[flow, i], cause[flow, i] = own.amps, own.cause
            string_a[flow], string_cause[flow] = any_.amps, any_.cause
        return Ceilings(tables[0], causes, tables[1], tables[2], tuple(string_a), tuple(string_cause))

    def serve(self, engaged: Any, slack_a: float = 0.0) -> tuple[float, Limit, bool]:
        """The current that meets the request less `slack_a`, or else the most that the weakest cell allows;
        what limits it; and whether the string then holds the pack voltage."""
        t, pack, on, limits = self._unfinished(), self._pack, flags(engaged, self._pack.size), self.ceilings()
        stage, flow = pack.stages[t], pack.stages[t].flow
        string: String = String()
        string.lowest_v, string.highest_v = pack.lowest_v, pack.highest_v
        string.clear(flow, pack.string_ohm, limits.string_a[flow], limits.string_cause[flow])
        for i in range(pack.size):
            if on[i]:
                ceiling_a, cause = limits.cell_a[flow, i], limits.cause[flow, i]
                string.add(
                    self._path.rest_v[t, i], pack.cells[i].r0_ohm, stage.direction * FAR, 0, ceiling_a, cause
                )
        wanted_a = stage.current_a(
            max(string.emf_v, NO_VOLTAGE_V), string.ohm, min(slack_a, stage.max_slack_a)
        )
        amps = max(min(wanted_a, string.most_a()), 0.0)
        holds = pack.lowest_v - PACK_TOLERANCE <= string.voltage(amps) <= pack.highest_v + PACK_TOLERANCE
        return float(stage.direction * amps), LIMITS[string.cause if amps < wanted_a else 0], bool(holds)

    def advance(self, engaged: Any, current_a: float) -> None:
        t, on = self._unfinished(), flags(engaged, self._pack.size)
        for i in range(self._pack.size):
            self._path.engaged[t, i] = 1.0 if on[i] else 0.0
        self._path.advance(t, current_a)
        self._next += 1
        if self._next == self._pack.horizon:
            self._path.finish()

    def objective(self) -> float:
        return self._finished().cost

    def breaches(self) -> dict[str, tuple[int, int, int]]:
        """For each constraint that is broken, the worst stage, side (1 above, -1 below) and cell."""
        path, found = self._finished(), {}
        for constraint in range(len(CONSTRAINTS)):
            breach = path.breaches[constraint]
            if breach.excess:
                found[CONSTRAINTS[constraint]] = breach.stage, int(breach.side), breach.cell
        return found

    def states(self) -> Any:
        """SOC, RC current and temperature, each (stage, cell): for the start, and after each stage so far."""
        path = self._path
        tables = [np.asarray(path.soc), np.asarray(path.rc_a), np.asarray(path.temperature_c)]
        return np.array(tables)[:, : self._next + 1]

    def as_plan(
        self, status: PlanStatus, engine: str, limited_by: Limit, bound: Any = None, nodes: Int = 0
    ) -> Plan:
        return self._finished().as_plan(status, engine, bound, nodes, limited_by)

    @cython.cfunc
    def _unfinished(self) -> Int:
        if self._next == self._pack.horizon:
            raise ValueError("every stage has advanced")
        return self._next

    @cython.cfunc
    def _finished(self) -> Trajectory:
        if self._next < self._pack.horizon:
            raise ValueError("a stage has yet to advance")
        return self._path


def evaluate(problem: Any, engaged: Any, current_a: Any) -> Schedule:
    """Run a whole schedule, ranked prefix or not."""
    schedule = Schedule(problem)
    for pattern, amps in zip(engaged, current_a, strict=True):
        schedule.advance(pattern, amps)
    return schedule
