"""The [control] section: the MPC's horizon, costs, ranking and engine."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

from firmware_bridge.config.root import Timing
from firmware_bridge.config.section import (
    Fraction,
    Idle,
    NonNegative,
    Number,
    Positive,
    Range,
    Section,
    beside_file,
)

MAX_HORIZON = 120

EngineName = Literal["gurobi", "search"]
RankingKind = Literal["weighted", "steady"]


class CostWeights(Section):
    soh: NonNegative = 10.0
    """The cost of engaging a cell, which is higher for an aged one."""
    soc: NonNegative = 4.0
    """The cost of SOC imbalance."""
    curtailment: NonNegative = 1000.0
    """The cost of serving less than the request."""


class EnergyPrices(Section):
    switch_j: Positive | None = None
    """What one transition is worth, in joules. Default: 0.14 % of the energy that one cell holds."""


class Spread(Section):
    """The bound on SOC spread at the end of the horizon, which tightens as the pack empties."""

    bound: tuple[Positive, Positive] = (0.03, 0.06)
    """The largest SOC spread at the end of the horizon: [when nearly empty, when full]."""
    soc_band: Range = (0.25, 0.40)
    """The range of the lowest SOC over which the bound moves between those."""
    tighten_per_s: Positive = 0.005
    """How fast the bound may tighten."""

    @model_validator(mode="after")
    def _tight_then_loose(self) -> Self:
        if self.bound[0] > self.bound[1]:
            raise ValueError("bound is [when nearly empty, when full], and the first cannot be larger")
        return self


class RankingWeights(Section):
    voltage: NonNegative = 0.20
    """In the `weighted` ranking: the weight of voltage headroom."""
    soc: NonNegative = 0.30
    """The weight of SOC."""
    soh: NonNegative = 0.50
    """The weight of SOH."""


class Ranking(Section):
    kind: RankingKind = "weighted"
    """`weighted` is the paper's. `steady` goes by SOC with hysteresis, and switches a tenth as often."""
    weights: RankingWeights = RankingWeights()
    soc_hysteresis: Positive = 0.002
    """How far an engaged cell's SOC may fall behind before another takes its place."""
    min_dwell_s: NonNegative = 0.0
    """The least time between two moves of a cell's switches. Only a limit overrides it, not a request."""
    score: str | None = None
    """Your own ranking, as `FILE.py:NAME` or `MODULE:NAME`. It gives each cell a number, highest first."""

    @field_validator("score")
    @classmethod
    def _names_a_function(cls, name: str | None, info: ValidationInfo) -> str | None:
        """The file is not opened here, so that a recording's configuration loads without it."""
        source, _, member = (name or "").rpartition(":")
        if source.endswith(".py") and member.isidentifier():
            return f"{beside_file(Path(source), info).absolute()}:{member}"
        if name is None or all(part.isidentifier() for part in (*source.split("."), member)):
            return name
        raise ValueError(f"{name!r} is neither FILE.py:NAME nor MODULE:NAME")


class Margins(Section):
    """How far inside each limit the controller plans."""

    cell_voltage_v: NonNegative = 0.0
    """Inside `limits.cell_voltage_v`. The constant-voltage part of a charge is held here."""
    pack_voltage_v: NonNegative = 0.0
    """Inside `limits.pack_voltage_v`. With any margin, the string is also kept inside it at zero current."""
    current_a: NonNegative = 0.0
    """Inside every current limit."""
    soc: NonNegative = 0.0
    """Inside `limits.soc`."""
    temperature_c: NonNegative = 0.0
    """Inside both temperature windows."""


class Hysteresis(Section):
    """How far a reading must come back from a limit before current flows again."""

    temperature_c: NonNegative = 2.0
    """How far a cold or hot cell must come back. Keep it above the swing of the readings."""
    soc: Fraction = 0.02
    """How much an empty cell must be charged before it is discharged again."""
    cell_voltage_v: NonNegative = 0.02
    """How far an empty or full cell's voltage must come back, at the least."""


class Charging(Section):
    cutoff_a: Positive | None = None
    """A cell is full, or empty, when its voltage limit allows less than this. Default: C/20."""
    restart_soc: Fraction = 0.02
    """How much a full cell must be discharged before it is charged again."""


class Control(Timing):
    model_config = ConfigDict(extra="forbid")

    engine: EngineName = "gurobi"
    """`gurobi` solves the MICP, with the search as its fallback. `search` needs no licence."""
    objective: Literal["paper", "energy"] = "paper"
    """What the optimiser minimises: the paper's costs, or joules of loss, transitions and stranded charge."""
    count: Literal["fewest", "low_loss"] = "fewest"
    """The older name for that choice: where `objective` is not given, `low_loss` means `energy`."""
    horizon: int = Field(default=10, ge=1, le=MAX_HORIZON)
    """How many periods a plan looks ahead."""
    deadline_fraction: Annotated[Number, Field(gt=0, lt=1)] = 0.5
    """The share of a period by which the command must be ready."""
    relative_gap: Fraction = 1e-4
    """A plan this close to the lower bound is certified optimal."""
    search_effort: int = Field(default=30, ge=1, le=1_000_000)
    """The search's allowance of work, for each second to the deadline. Lower it on a slow machine."""
    max_curtailment: Annotated[Number, Field(ge=0, lt=1)] = 0.01
    """The share of a request that a plan may leave unserved where that is cheaper."""
    end_of_life_soh: Positive = 0.80
    """The SOH that scales the cost of engaging a cell."""
    voltage_correction: bool = False
    """Correct the model from measured cell voltages. A real pack needs this."""
    soc_sigmas: NonNegative = 1.0
    """Where SOC is estimated: the SOC margin grows to this many standard deviations, but only so far."""
    prices: EnergyPrices = EnergyPrices()
    weights: CostWeights = CostWeights()
    spread: Spread = Spread()
    ranking: Ranking = Ranking()
    margins: Margins = Margins()
    hysteresis: Hysteresis = Hysteresis()
    charging: Charging = Charging()

    @property
    def deadline_s(self) -> float:
        """How long after a tick the command must be ready."""
        return self.deadline_fraction * self.period_s

    @property
    def switch_j(self) -> float:
        assert self.prices.switch_j is not None, "loading a configuration derives it"
        return self.prices.switch_j

    def completed(self, switch_j: float) -> Self:
        """A copy with the keys that follow from others filled in. They still count as not given."""
        control = self.model_copy()
        if "objective" not in self.model_fields_set:
            vars(control)["objective"] = "energy" if self.count == "low_loss" else "paper"
        if self.prices.switch_j is None:
            vars(control)["prices"] = EnergyPrices.model_construct(set(), switch_j=switch_j)
        return control

    @model_serializer(mode="wrap")
    def _as_given(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """What was derived is left out, so that it follows when a copy changes what it came from."""
        given = {"objective": "objective" in self.model_fields_set, "prices": self.prices.model_fields_set}
        return {key: value for key, value in dump(self).items() if given.get(key, True)}

    def idle_keys(self) -> Idle:
        if "objective" in self.model_fields_set:
            yield "count", "beside control.objective"
        if self.objective == "energy":
            of_the_paper = ("weights", "spread", "end_of_life_soh", "ranking.soc_hysteresis")
            by_weights = ("ranking.kind", "ranking.weights") if self.ranking.kind == "weighted" else ()
            yield from ((key, "under the energy objective") for key in (*of_the_paper, *by_weights))
        elif self.ranking.kind == "weighted":
            yield "ranking.soc_hysteresis", "under the weighted ranking"
        if self.ranking.kind == "steady":
            yield "ranking.weights", "under the steady ranking"
