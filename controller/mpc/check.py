"""The plan check: run switches and currents through the exact model, price them and find any broken limit.

No plan is commanded without passing here, whichever engine made it. Each test is written so that NaN fails.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.mpc.bounds import LOWER, UPPER, Bounds
from controller.mpc.plan import Costs, Limit, Plan, PlanStatus
from controller.mpc.problem import Problem
from firmware_bridge.arrays import Bools, Floats

# Numerical error only, far below what any sensor resolves. The pack's currents come from an iteration.
TOLERANCE = 1e-7
CELL_TOLERANCE = 1e-11


class SoftLimit(Enum):
    """The constraints that give way in a relaxed plan."""

    SPREAD = auto()
    CURTAILMENT = auto()


class Breach(NamedTuple):
    """Which constraint a plan breaks.

    For the spread, `cell` is the fullest cell and `other` the emptiest. For the pack voltage, the engines set
    `cell` to the last of the prefix.
    """

    limit: Limit | SoftLimit
    stage: int
    side: int = UPPER
    cell: int = 0
    other: int = 0


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a schedule does on the exact model. Arrays are (stage, cell), in the problem's cell order."""

    problem: Problem
    engaged: Bools
    current_a: Floats
    cell_current_a: Floats
    soc: Floats
    """With a first row for the present, like `rc_current_a` and `temperature_c`."""
    rc_current_a: Floats
    temperature_c: Floats
    cell_voltage_v: Floats
    pack_voltage_v: Floats
    slack_a: Floats

    @cached_property
    def deviation(self) -> Floats:
        """Each cell's SOC less the mean, after each stage."""
        after = self.soc[1:]
        mean: Floats = after.sum(axis=1, keepdims=True) / after.shape[1]
        return after - mean

    @cached_property
    def costs(self) -> Costs:
        return Costs(
            soh=float((self.engaged * self.problem.health_cost).sum()),
            soc=self.problem.balance_weight * float(np.square(self.deviation).sum()),
            curtailment=float(self.problem.slack_cost @ np.maximum(self.slack_a, 0.0)),
        )

    @property
    def objective(self) -> float:
        return sum(self.costs)

    @cached_property
    def breach(self) -> tuple[Breach, float] | None:
        """A constraint of the paper's problem that this breaks, and by how much."""
        return (
            self.physical_breach(self.problem.bounds)
            or self._spread_breach()
            or _outside(SoftLimit.CURTAILMENT, self.slack_a, (0.0, self.problem.max_slack_a))
        )

    def physical_breach(self, bounds: Bounds) -> tuple[Breach, float] | None:
        return (
            _outside(Limit.SOC, self.soc[1:], bounds.soc)
            or _outside(Limit.TEMPERATURE, self.temperature_c[1:], bounds.temperature_c)
            or _outside(Limit.CELL_VOLTAGE, self.cell_voltage_v, bounds.cell_voltage_v)
            or _outside(Limit.PACK_VOLTAGE, self.pack_voltage_v, bounds.pack_voltage_v)
            or _outside(
                Limit.CURRENT, self.current_a * self.problem.direction, (0.0, self.problem.current_limit_a)
            )
        )

    def _spread_breach(self) -> tuple[Breach, float] | None:
        final = self.soc[-1]
        fullest, emptiest = int(final.argmax()), int(final.argmin())
        excess = float(final[fullest] - final[emptiest]) - self.problem.spread_bound
        if excess <= CELL_TOLERANCE:
            return None
        return Breach(SoftLimit.SPREAD, self.problem.stages - 1, UPPER, fullest, emptiest), excess

    def as_plan(
        self,
        status: PlanStatus,
        engine: str,
        bound: float | None = None,
        nodes: int = 0,
        limited_by: Limit = Limit.NONE,
    ) -> Plan:
        engaged = np.zeros((self.problem.stages, self.problem.model.switches), dtype=bool)
        engaged[:, self.problem.positions] = self.engaged
        power_w, slack_a = self.current_a * self.pack_voltage_v, np.maximum(self.slack_a, 0.0)
        return Plan(
            status, engine, engaged, self.current_a, power_w, slack_a, self.costs, bound, nodes, limited_by
        )


def evaluate(problem: Problem, engaged: Bools, current_a: Floats) -> Outcome:
    """Run any schedule, ranked prefix or not, on the exact model."""
    model, forecast = problem.model, problem.forecast
    cell_current = engaged * current_a[:, None]
    soc, rc_current = forecast.soc(cell_current), forecast.rc_current(cell_current)
    cell_voltage = model.rest_voltage(soc[:-1], rc_current[:-1]) - model.r0_ohm * cell_current
    pack_voltage = (cell_voltage * engaged).sum(axis=1) - model.string_ohm * current_a
    # An empty string has no voltage; its slack is then counted at the lowest voltage allowed.
    divisor = np.where(pack_voltage > 0, pack_voltage, problem.bounds.pack_voltage_v[LOWER])
    slack = np.abs(problem.power_w) / divisor - np.abs(current_a)
    temperature = forecast.temperature(cell_current, rc_current, current_a)
    return Outcome(
        problem,
        engaged,
        current_a,
        cell_current,
        soc,
        rc_current,
        temperature,
        cell_voltage,
        pack_voltage,
        slack,
    )


def _outside(
    limit: Limit | SoftLimit,
    values: Floats,
    bounds: Floats | tuple[float, Floats | float],
) -> tuple[Breach, float] | None:
    above = values - bounds[UPPER]
    excess = np.maximum(bounds[LOWER] - values, above)
    worst = excess.argmax()
    if excess.flat[worst] <= (CELL_TOLERANCE if values.ndim == 2 else TOLERANCE):
        return None
    stage, *cell = (int(index) for index in np.unravel_index(worst, excess.shape))
    side = UPPER if above.flat[worst] > 0 else LOWER
    return Breach(limit, stage, side, *cell), float(excess.flat[worst])
