"""The paper's closed-loop metrics (section V), and what went wrong. An active step is one with a request."""

from array import array
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from controller.config import Config
from controller.gateway.faults import flag_names
from controller.mpc.plan import Costs, Plan, PlanStatus
from firmware_bridge.findings import Finding
from hil.plant import Operation
from hil.sim.loop import Sample
from hil.sim.tallies import BusiestSwitch, CellTallies

SUMMARY_VERSION = 1
CURTAILED_A = 0.01
"""The paper's threshold on the slack."""
RESOLUTION_W = 1e-6
BATCH_STEPS = 64
"""Samples are taken in batches, since NumPy takes as long over one row as over all."""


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

    @property
    def loss_wh(self) -> float:
        return self.cell_loss_wh + self.switch_loss_wh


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
    fault_steps: int
    energy: Energy
    final_spread_pp: float | None
    """Between the fullest and the emptiest cell."""
    soc_error_pp: Distribution | None
    """Of the worst cell's estimate at each step. None unless SOC is estimated."""
    capacity_error_pp: Distribution | None
    """Likewise, in points of the described capacity."""
    final_capacity_error_pp: float | None
    round_trip_pct: float | None
    busiest_switch: BusiestSwitch | None
    findings: list[dict[str, Any]]
    """The latest of each cell and kind, with when it was `first_s` seen and whether it stood `at_end`."""


def fault_names(sample: Sample) -> list[str]:
    """The gateway's faults, then the node's."""
    gateway = flag_names(sample.step.faults) if sample.step and sample.step.faults else ()
    node = flag_names(sample.node_faults) if sample.node_faults else ()
    return [*gateway, *(f"node_{name}" for name in node)]


def switch_loss_w(config: Config, operation: Operation) -> float:
    """The current crosses one switch for every cell."""
    return config.pack.cells * config.pack.switch_ohm * operation.current_a**2


class Metrics:
    """Keeps 28 bytes a step, for the percentiles."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._deadline_ms, self._hours = 1e3 * config.control.deadline_s, config.control.period_s / 3600
        self._counts: Counter[str] = Counter()
        self._engines: Counter[str] = Counter()
        self._statuses: Counter[str] = Counter()
        self._violations: Counter[str] = Counter()
        self._limited_by: Counter[str] = Counter()
        self._faults: Counter[str] = Counter()
        self._costs = [0.0] * len(Costs._fields)
        self._shortfall_wh = 0.0
        self._energy = Energy()
        self._errors, self._step_ms, self._transitions, self._nodes = (array("f") for _ in range(4))
        self._cells = CellTallies(config)
        self._standing: tuple[Finding, ...] = ()
        self._findings: dict[tuple[int | None, str, bool], tuple[float, Finding]] = {}
        self._engaged: int | None = None
        """One bit set for each engaged cell."""
        self._steps = 0
        self._batch: list[Sample] = []

    def add(self, sample: Sample) -> None:
        self._batch.append(sample)
        if len(self._batch) == BATCH_STEPS:
            self._take_batch()

    def _take_batch(self) -> None:
        batch, self._batch = self._batch, []
        if batch:
            self._cells.add(batch)
        for sample in batch:
            self._count(sample)

    def _count(self, sample: Sample) -> None:
        step = sample.step
        plan = step.decision.plan if step and step.decision else None
        self._engines[plan.engine if plan else "none"] += 1
        self._statuses[plan.status.value if plan else "none"] += 1
        self._steps += 1
        if step:
            self._step_ms.append(sample.step_ms)
            self._counts["late"] += sample.step_ms > self._deadline_ms
            if step.findings != self._standing:
                self._add_findings(step.findings, sample.time_s)
        if sample.violations:
            self._counts["broken"] += 1
            self._violations.update(sorted(violation.value for violation in sample.violations))
        if faults := fault_names(sample):
            self._counts["faulty"] += 1
            self._faults.update(faults)
        self._add_energy(sample.operation)
        engaged = int.from_bytes(sample.operation.engaged.tobytes())
        if sample.request_w:
            self._add_active(sample, plan, engaged)
        self._engaged = engaged

    def _add_findings(self, findings: tuple[Finding, ...], time_s: float) -> None:
        self._standing = findings
        for finding in findings:
            key = finding.cell, finding.kind, finding.outside_limit
            self._findings[key] = self._findings.get(key, (time_s,))[0], finding

    def _add_energy(self, operation: Operation) -> None:
        energy, energy_wh = self._energy, operation.power_w * self._hours
        if energy_wh > 0:
            energy.out_wh += energy_wh
        else:
            energy.in_wh -= energy_wh
        energy.cell_loss_wh += operation.cell_heat_w * self._hours
        energy.switch_loss_wh += switch_loss_w(self._config, operation) * self._hours

    def _add_active(self, sample: Sample, plan: Plan | None, engaged: int) -> None:
        counts, request_w, shortfall_w = self._counts, sample.request_w, sample.shortfall_w
        self._errors.append(100 * abs((sample.operation.power_w - request_w) / request_w))
        counts["engaged"] += engaged.bit_count()
        if self._engaged is not None:
            self._transitions.append((engaged ^ self._engaged).bit_count())
        self._shortfall_wh += shortfall_w * self._hours
        if shortfall_w > RESOLUTION_W:
            cause = plan.limited_by.value if plan else "none"
            self._limited_by["load" if sample.led and cause == "none" else cause] += 1
        if plan is None or plan.status is PlanStatus.SAFE:
            return
        counts["planned"] += 1
        counts["certified"] += plan.status is PlanStatus.OPTIMAL
        counts["curtailed"] += bool(plan.slack_a[0] > CURTAILED_A)
        self._nodes.append(plan.nodes)
        self._costs = [total + cost for total, cost in zip(self._costs, plan.costs, strict=True)]

    def summary(self) -> Summary:
        self._take_batch()
        counts, active, cells = self._counts, len(self._errors), self._config.pack.cells
        steps, totals = self._steps, zip(Costs._fields, self._costs, strict=True)
        costs = {name: float(total) / counts["planned"] for name, total in totals if counts["planned"]}
        tallies = self._cells
        round_trip = tallies.round_trip(self._energy.out_wh, self._energy.in_wh)
        findings = [
            finding.to_dict() | {"first_s": first_s, "at_end": finding in self._standing}
            for first_s, finding in self._findings.values()
        ]
        return Summary(
            version=SUMMARY_VERSION,
            cells=cells,
            period_s=self._config.control.period_s,
            deadline_s=self._config.control.deadline_s,
            steps=steps,
            active_steps=active,
            missed_steps=steps - len(self._step_ms),
            late_steps=counts["late"],
            engines=dict(self._engines),
            statuses=dict(self._statuses),
            certified_pct=100 * counts["certified"] / active if active else None,
            objective=sum(costs.values()) if costs else None,
            costs=costs,
            curtailed_steps=counts["curtailed"],
            soc_std_pp=Distribution.of(tallies.soc_std_pp),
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
            fault_steps=counts["faulty"],
            energy=replace(self._energy),
            final_spread_pp=100 * float(np.ptp(tallies.last.after.soc)) if tallies.last else None,
            soc_error_pp=Distribution.of(tallies.soc_error_pp),
            capacity_error_pp=Distribution.of(tallies.capacity_error_pp),
            final_capacity_error_pp=tallies.capacity_error_pp[-1] if tallies.capacity_error_pp else None,
            round_trip_pct=None if round_trip is None else 100 * round_trip,
            busiest_switch=tallies.busiest_switch(),
            findings=sorted(findings, key=lambda finding: not finding["at_end"]),
        )
