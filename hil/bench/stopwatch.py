"""The real gateway, with a clock on each stage of its step.

The core reads no clock and has no hooks in its inner loops. So for as long as a benchmark runs, the ranking
and the plan check are wrapped from outside, as a profiler would; the service pays nothing for it.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from controller.config import Config
from controller.control import planner
from controller.control.planner import Planned
from controller.control.step import Controller, Memory
from controller.engines.supervisor import Supervisor
from controller.gateway import Gateway, Inputs, Start, Step
from controller.gateway.core import Mark
from controller.mpc.problem import Problem

STAGES = ("decode", "prepare", "rank", "solve", "check", "encode")
TOTAL = "total"


class Stopwatch:
    """Charges every instant to exactly one stage, so the stages add up to the total."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self._clock = clock
        self.start()

    def start(self) -> None:
        self._spent_s = dict.fromkeys(STAGES, 0.0)
        self._stage, self._since_s = STAGES[0], self._clock()

    def switch(self, stage: str) -> str:
        """Begin `stage`, and return the one that this interrupts."""
        now_s, before = self._clock(), self._stage
        self._spent_s[before] += now_s - self._since_s
        self._stage, self._since_s = stage, now_s
        return before

    def read_ms(self) -> dict[str, float]:
        self.switch(self._stage)
        spent_ms = {stage: 1e3 * spent_s for stage, spent_s in self._spent_s.items()}
        return spent_ms | {TOTAL: sum(spent_ms.values())}

    def charging(self, stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*args: Any, **kwargs: Any) -> Any:
            before = self.switch(stage)
            try:
                return function(*args, **kwargs)
            finally:
                self.switch(before)

        return timed


@contextmanager
def attached(watch: Stopwatch) -> Iterator[Stopwatch]:
    """Charge the planner's ranking and its check of the plan to their stages."""
    with ExitStack() as stack:
        for name, stage in (("ranked", "rank"), ("checked", "check")):
            original = getattr(planner, name)
            stack.callback(setattr, planner, name, original)
            setattr(planner, name, watch.charging(stage, original))
        yield watch


class _TimedController(Controller):
    def __init__(
        self, config: Config, solver: Supervisor | None, watch: Stopwatch, memory: Memory | None
    ) -> None:
        super().__init__(config, solver)
        self._timed_plan, self._first_memory = watch.charging("solve", super().plan), memory

    def start(self) -> Memory:
        return self._first_memory or super().start()

    def plan(self, problem: Problem) -> Planned:
        planned: Planned = self._timed_plan(problem)
        return planned


class TimedGateway(Gateway):
    """A gateway on a connected pack. After each step, `spent_ms` holds what its stages took."""

    def __init__(
        self, config: Config, solver: Supervisor | None, watch: Stopwatch, memory: Memory | None = None
    ) -> None:
        controller = _TimedController(config, solver, watch, memory)
        super().__init__(config, controller, start=Start(enabled=True, connected=True))
        self.spent_ms: dict[str, float] = {}
        self._solver, self._watch = solver, watch

    def step(self, inputs: Inputs, mark: Mark | None = None) -> Step:
        if self._solver:
            # A late worker is replaced, as in service. Steps here come too fast to go on without it.
            self._solver.wait_ready()
            self._solver.due(time.monotonic() + self.config.control.deadline_s)
        self._watch.start()
        step = super().step(inputs, self._next_stage)
        self.spent_ms = self._watch.read_ms()
        return step

    def _next_stage(self, ended: str) -> None:
        self._watch.switch("prepare" if ended == "decode" else "encode")
