"""The paper's closed-loop metrics (section V), and what went wrong. An active step is one with a request."""

from array import array
from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from controller.config import Config
from controller.gateway.faults import flag_names
from controller.mpc.model import PackModel
from controller.mpc.plan import Costs, PlanStatus
from firmware_bridge.arrays import Bools
from hil.sim.loop import Sample

SUMMARY_VERSION = 1
CURTAILED_A = 0.01
"""The paper's threshold on the slack."""
RESOLUTION_W = 1e-6


@dataclass(frozen=True)
class Distribution:
    mean: float
    p50: float
    p95: float
    p99: float
    max: float

    @classmethod
    def of(cls, values: ArrayLike) -> Self | None:
        numbers = np.asarray(values, dtype=float)
        if not numbers.size:
            return None
        return cls(float(numbers.mean()), *np.percentile(numbers, [50, 95, 99, 100]).tolist())


@dataclass
class Energy:
    """From the plant's true values, in Wh."""

    out_wh: float = 0.0
    """Given at the pack's terminals."""
    in_wh: float = 0.0
    """Taken at the pack's terminals."""
    cell_loss_wh: float = 0.0
    switch_loss_wh: float = 0.0


@dataclass(frozen=True)
class Summary:
    """A figure is None if no step counts towards it."""

    version: int
    cells: int
    period_s: float
    deadline_s: float
    steps: int
    active_steps: int
    missed_steps: int
    late_steps: int
    engines: dict[str, int]
    statuses: dict[str, int]
    certified_pct: float | None
    objective: float | None
    costs: dict[str, float]
    curtailed_steps: int
    soc_std_pp: Distribution | None
    tracking_error_pct: Distribution | None
    engaged_fraction: float | None
    transitions: Distribution | None
    nodes: Distribution | None
    step_ms: Distribution | None
    limits_broken: int
    """Steps with any violation."""
    violations: dict[str, int]
    shortfall_steps: int
    shortfall_wh: float
    limited_by: dict[str, int]
    faults: dict[str, int]
    energy: Energy


def fault_names(sample: Sample) -> list[str]:
    """The gateway's faults, then the node's."""
    gateway = flag_names(sample.step.faults) if sample.step else ()
    return [*gateway, *(f"node_{name}" for name in flag_names(sample.node_faults))]


class Metrics:
    """Keeps 20 bytes a step, for the percentiles."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._counts: Counter[str] = Counter()
        self._engines: Counter[str] = Counter()
        self._statuses: Counter[str] = Counter()
        self._violations: Counter[str] = Counter()
        self._limited_by: Counter[str] = Counter()
        self._faults: Counter[str] = Counter()
        self._costs = dict.fromkeys(Costs._fields, 0.0)
        self._shortfall_wh = 0.0
        self._energy = Energy()
        self._model = PackModel.from_config(config)
        self._soc_std, self._errors, self._step_ms = array("f"), array("f"), array("f")
        self._transitions, self._nodes = array("f"), array("f")
        self._engaged: Bools | None = None

    def add(self, sample: Sample) -> None:
        plan = sample.decision.plan if sample.decision else None
        self._counts["steps"] += 1
        self._engines[plan.engine if plan else "none"] += 1
        self._statuses[plan.status.value if plan else "none"] += 1
        self._soc_std.append(100 * sample.after.soc.std())
        if sample.step:
            self._step_ms.append(sample.step_ms)
            self._counts["late"] += sample.step_ms > 1e3 * self._config.control.deadline_s
        self._counts["broken"] += bool(sample.violations)
        self._violations.update(sorted(violation.value for violation in sample.violations))
        self._faults.update(fault_names(sample))
        self._add_energy(sample)
        if sample.request_w:
            self._add_active(sample)
        self._engaged = sample.operation.engaged

    def _add_energy(self, sample: Sample) -> None:
        operation, energy, hours = sample.operation, self._energy, self._config.control.period_s / 3600
        if operation.power_w > 0:
            energy.out_wh += operation.power_w * hours
        else:
            energy.in_wh -= operation.power_w * hours
        model, amps_squared = self._model, operation.current_a**2
        heat_w = (
            amps_squared * (model.r0_ohm @ operation.engaged) + model.r1_ohm @ sample.after.rc_current_a**2
        )
        energy.cell_loss_wh += float(heat_w) * hours
        energy.switch_loss_wh += amps_squared * model.string_ohm * hours

    def _add_active(self, sample: Sample) -> None:
        control, engaged, request_w = self._config.control, sample.operation.engaged, sample.request_w
        self._errors.append(100 * abs((sample.operation.power_w - request_w) / request_w))
        self._counts["engaged"] += int(np.count_nonzero(engaged))
        if self._engaged is not None:
            self._transitions.append(int(np.count_nonzero(engaged != self._engaged)))
        self._shortfall_wh += sample.shortfall_w * control.period_s / 3600
        plan = sample.decision.plan if sample.decision else None
        if sample.shortfall_w > RESOLUTION_W:
            self._limited_by[plan.limited_by.value if plan else "none"] += 1
        if plan is None or plan.status is PlanStatus.SAFE:
            return
        self._counts["planned"] += 1
        self._counts["certified"] += plan.status is PlanStatus.OPTIMAL
        self._counts["curtailed"] += bool(plan.slack_a[0] > CURTAILED_A)
        self._nodes.append(plan.nodes)
        for name, cost in plan.costs._asdict().items():
            self._costs[name] += float(cost)

    def summary(self) -> Summary:
        counts, active, cells = self._counts, len(self._errors), self._config.pack.cells
        costs = {name: total / counts["planned"] for name, total in self._costs.items() if counts["planned"]}
        return Summary(
            version=SUMMARY_VERSION,
            cells=cells,
            period_s=self._config.control.period_s,
            deadline_s=self._config.control.deadline_s,
            steps=counts["steps"],
            active_steps=active,
            missed_steps=counts["steps"] - len(self._step_ms),
            late_steps=counts["late"],
            engines=dict(self._engines),
            statuses=dict(self._statuses),
            certified_pct=100 * counts["certified"] / active if active else None,
            objective=sum(costs.values()) if costs else None,
            costs=costs,
            curtailed_steps=counts["curtailed"],
            soc_std_pp=Distribution.of(self._soc_std),
            tracking_error_pct=Distribution.of(self._errors),
            engaged_fraction=counts["engaged"] / (cells * active) if active else None,
            transitions=Distribution.of(self._transitions),
            nodes=Distribution.of(self._nodes),
            step_ms=Distribution.of(self._step_ms),
            limits_broken=counts["broken"],
            violations=dict(self._violations),
            shortfall_steps=self._limited_by.total(),
            shortfall_wh=self._shortfall_wh,
            limited_by=dict(self._limited_by),
            faults=dict(self._faults),
            energy=replace(self._energy),
        )
