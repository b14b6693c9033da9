"""One run as `simulate` makes it, from the shell or from Python: the loop, a fixed string, the summary."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import partial
from itertools import repeat
from typing import Any, Self

from controller.control.step import Controller
from controller.mpc.model import CellStates
from controller.scoring import Function
from firmware_bridge.cell.mismatches import mismatches
from hil.ageing.daily import ageing
from hil.config import SimConfig
from hil.fixed_string import Outcome, gain, open_fixed_string, without_switches
from hil.inputs.demand import SimDemand
from hil.period import period_warnings
from hil.sim import Metrics, Sample, Summary, open_loop, run
from hil.sim.quick import LEFT_OUT
from hil.sim.text import describe


@dataclass
class Simulation:
    """Enter it, and then take its `samples`."""

    config: SimConfig
    cells: CellStates
    demand: SimDemand
    steps: int
    compare: bool = False
    quick: bool = False
    preview: bool = True
    realtime: bool = False
    policy: Controller | None = None
    score: Function | None = None

    def __enter__(self) -> Self:
        config, cells, quick = self.config, self.cells, self.quick
        with ExitStack() as stack:
            self.loop = stack.enter_context(
                open_loop(
                    config,
                    cells,
                    realtime=self.realtime,
                    policy=self.policy,
                    score=self.score,
                    quick=quick,
                    state_file=True,
                )
            )
            self._fixed = (
                stack.enter_context(open_fixed_string(config, cells, quick=quick)) if self.compare else None
            )
            self._metrics = Metrics(config)
            self._fixed_metrics = Metrics(without_switches(config)) if self.compare else None
            self._resources = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def warnings(self) -> Iterator[str]:
        yield from mismatches(self.config)
        for sentence, longest_s in period_warnings(self.config):
            yield f"{sentence}; use at most {longest_s:g} s"
        if self.quick and self.loop.supervisor and self.config.control.engine == "gurobi":
            yield "the quick loop waits for Gurobi at every step; for a long run, use the search engine"
        for key, value in LEFT_OUT.items():
            if self.quick and getattr(self.config.plant, key) != value:
                yield f"plant.{key} does nothing in the quick loop, which has no frames and no node"

    def samples(
        self, idle: Callable[[float], bool | None] = time.sleep
    ) -> Iterator[tuple[Sample, Sample | None]]:
        """Each step's sample, with the fixed string's if there is one."""
        demand, metrics, fixed_metrics = self.demand, self._metrics, self._fixed_metrics
        drive = partial(run, demand_w=demand.values, unit=demand.unit, steps=self.steps, preview=self.preview)
        ours = ageing(self.loop, drive(self.loop, realtime=self.realtime, idle=idle))
        theirs = ageing(self._fixed, drive(self._fixed)) if self._fixed else repeat(None)
        for sample, fixed in zip(ours, theirs, strict=False):
            metrics.add(sample)
            if fixed_metrics and fixed:
                fixed_metrics.add(fixed)
            yield sample, fixed

    def summaries(self) -> tuple[Summary, Summary | None]:
        return self._metrics.summary(), self._fixed_metrics.summary() if self._fixed_metrics else None


def as_text(summary: Summary, fixed: Summary | None, facts: Mapping[str, str] | None = None) -> str:
    if not fixed:
        return describe(summary, facts)
    both = (Outcome(each.energy, each.shortfall_wh, each.final_spread_pp or 0) for each in (summary, fixed))
    return f"{gain(*both)}\n\n{describe(summary, facts)}"


def as_json(summary: Summary, fixed: Summary | None) -> dict[str, Any]:
    return asdict(summary) | ({"fixed_string": asdict(fixed)} if fixed else {})
