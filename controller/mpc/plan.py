"""What an engine's work comes to: switches and current for each stage, and how good they are."""

from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Bools, Floats


class PlanStatus(StrEnum):
    OPTIMAL = auto()
    """Keeps every constraint, and a valid lower bound is within the configured gap."""
    FEASIBLE = auto()
    """Keeps every constraint."""
    RELAXED = auto()
    """Keeps the physical limits, where the problem as it was posed has no plan."""
    SAFE = auto()
    """No string can hold the pack voltage: go to the safe state."""


class Limit(StrEnum):
    """The physical limits, which no plan may cross."""

    NONE = auto()
    CURRENT = auto()
    CELL_VOLTAGE = auto()
    PACK_VOLTAGE = auto()
    SOC = auto()
    TEMPERATURE = auto()


LIMITS = tuple(Limit)
"""Compiled code names a limit by its place here."""


class Costs(NamedTuple):
    """The paper's three costs, weighted and averaged over the horizon.

    The `energy` objective has joules in their places: what the strings cost in losses and transitions, what
    their cells' charge costs, and what goes unserved.
    """

    soh: float
    soc: float
    curtailment: float


@dataclass(slots=True, eq=False)
class Plan:
    status: PlanStatus
    engine: str
    engaged: Bools
    """(stage, cell), in physical order."""
    current_a: Floats
    power_w: Floats
    slack_a: Floats
    costs: Costs
    bound: float | None = None
    """No ranked-prefix plan on the exact model costs less."""
    nodes: int = 0
    limited_by: Limit = Limit.NONE
    """Why the first stage falls short of its request."""
    voltage_v: float = 0.0
    """The string's, in the first stage."""

    @property
    def objective(self) -> float:
        return sum(self.costs)

    def shortfall_w(self, request_w: float) -> float:
        """How much of the first stage's request is not served, as a magnitude."""
        return (
            0.0 if self.limited_by is Limit.NONE else max(abs(request_w) - abs(float(self.power_w[0])), 0.0)
        )


def safe_plan(stages: int, cells: int) -> Plan:
    nothing = np.zeros(stages)
    engaged = np.zeros((stages, cells), dtype=bool)
    return Plan(
        PlanStatus.SAFE,
        "none",
        engaged,
        nothing,
        nothing,
        nothing,
        Costs(0.0, 0.0, 0.0),
        limited_by=Limit.PACK_VOLTAGE,
    )
