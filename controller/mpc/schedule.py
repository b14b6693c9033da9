# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Any switch patterns on the exact model, for the policies that the engines are compared with."""

from typing import Any

import cython
import numpy as np

from controller.mpc.check import CONSTRAINTS, Trajectory
from controller.mpc.headroom import Headroom, String
from controller.mpc.pack import Pack
from controller.mpc.plan import Limit, Plan, PlanStatus
from controller.mpc.views import flags
from firmware_bridge.compiled.native import Int


@cython.final
@cython.cclass
class Schedule:
    """Starts at the problem's state. `serve` tries a string on the next stage, and `advance` commits to one.

    Cells are in the problem's order. What it all comes to can be read once every stage has advanced.
    """

    _pack: Pack
    _path: Trajectory
    _string: String
    _next: Int

    def __init__(self, problem: Any) -> None:
        self._pack = Pack(problem.model.cells, problem.stages)
        self._pack.load(problem)
        self._path, self._string, self._next = Trajectory(self._pack), String(Headroom(self._pack)), 0
        self._path.start()

    def count_floor(self) -> int:
        """The fewest cells that could hold the pack voltage and carry the next stage's request."""
        return int(self._pack.stages[self._unfinished()].count_floor)

    def serve(self, engaged: Any, slack_a: float = 0.0) -> tuple[float, Limit, bool]:
        """The current that meets the request less `slack_a`, or else the most that the weakest cell allows;
        what limits it; and whether the string then holds the pack voltage."""
        t, string, on = self._unfinished(), self._string, flags(engaged, self._pack.size)
        stage = self._pack.stages[t]
        string.room.measure(self._path, t)
        string.clear()
        for i in range(self._pack.size):
            if on[i]:
                string.add(i, self._path.rest_v[t, i])
        holds = string.serve(min(slack_a, stage.max_slack_a))
        return float(stage.direction * string.amps), string.limited_by, bool(holds)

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
        """SOC, RC current and temperature, each (stage, cell), with a first row for the present."""
        path = self._finished()
        return np.array([np.asarray(path.soc), np.asarray(path.rc_a), np.asarray(path.temperature_c)])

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
