"""The [control] section: the MPC's horizon, costs, ranking and engine."""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from firmware_bridge.config.root import Timing
from firmware_bridge.config.section import Fraction, NonNegative, Number, Positive, Range, Section

MAX_HORIZON = 120

EngineName = Literal["gurobi", "search"]
RankingKind = Literal["weighted", "steady"]


class CostWeights(Section):
    soh: NonNegative = 10.0
    soc: NonNegative = 4.0
    curtailment: NonNegative = 1000.0


class Spread(Section):
    """The bound on SOC spread at the end of the horizon, which tightens as the pack empties."""

    bound: tuple[Positive, Positive] = (0.03, 0.06)
    soc_band: Range = (0.25, 0.40)
    tighten_per_s: Positive = 0.005

    @model_validator(mode="after")
    def _tight_then_loose(self) -> Self:
        if self.bound[0] > self.bound[1]:
            raise ValueError("bound is [when nearly empty, when full], and the first cannot be larger")
        return self


class RankingWeights(Section):
    voltage: NonNegative = 0.20
    soc: NonNegative = 0.30
    soh: NonNegative = 0.50


class Ranking(Section):
    kind: RankingKind = "weighted"
    weights: RankingWeights = RankingWeights()
    soc_hysteresis: Positive = 0.002
    min_dwell_s: NonNegative = 0.0


class Margins(Section):
    """How far inside each limit the controller plans."""

    cell_voltage_v: NonNegative = 0.0
    pack_voltage_v: NonNegative = 0.0
    current_a: NonNegative = 0.0
    soc: NonNegative = 0.0
    temperature_c: NonNegative = 0.0


class Control(Timing):
    model_config = ConfigDict(extra="forbid")

    engine: EngineName = "gurobi"
    horizon: int = Field(default=10, ge=1, le=MAX_HORIZON)
    deadline_fraction: Annotated[Number, Field(gt=0, lt=1)] = 0.5
    relative_gap: Fraction = 1e-4
    search_effort: int = Field(default=30, ge=1, le=1_000_000)
    max_curtailment: Annotated[Number, Field(ge=0, lt=1)] = 0.01
    end_of_life_soh: Positive = 0.80
    voltage_correction: bool = False
    weights: CostWeights = CostWeights()
    spread: Spread = Spread()
    ranking: Ranking = Ranking()
    margins: Margins = Margins()

    @property
    def deadline_s(self) -> float:
        """How long after a tick the command must be ready."""
        return self.deadline_fraction * self.period_s

    @property
    def search_passes(self) -> float:
        """The work that the search may do in a step. It shrinks with a period under 0.25 s."""
        return self.search_effort * min(self.period_s / 0.25, 1.0)
