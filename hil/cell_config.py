"""The keys of [plant] that say what the simulated cells are."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from firmware_bridge.config.cell import Cell
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.config.section import (
    Idle,
    KeyProblem,
    NonNegative,
    Number,
    Positive,
    Section,
    beside_file,
    idle_without,
)

BUILT_IN = "built-in"
PYBAMM = {"pybamm-nmc": "Chen2020", "pybamm-lfp": "Prada2013"}
"""With the name of PyBaMM's parameter set."""
OTHER_CHEMISTRY_V = 0.25
"""Half-full cells that rest this far from the configured OCV are not what the configuration is for."""

Tolerance = Annotated[Number, Field(ge=0, lt=1)]


class PlantCells(Section):
    cells: str = BUILT_IN
    """`built-in` (as [cell] describes them), `pybamm-nmc`, `pybamm-lfp`, or your own: `FILE.py:CLASS`."""
    cell: Cell | None = None
    """Built-in cells of another make. It takes the keys of [cell], and without `file` defaults to them."""
    hide_state: bool = False
    """Give the node estimated SOC and SOH in place of the true ones."""
    estimator: Estimator | None = None
    """The settings of that estimator. Default: `[bridge.estimator]`, or else its defaults."""
    seed: int = Field(default=0, ge=0)
    """For the noise, and for each cell's errors."""
    capacity_ah: Positive | None = None
    """The true capacity of a new cell. Default: `cell.capacity_ah`."""
    capacity_error: Tolerance = 0.0
    """Each cell's true capacity is off by a random share, up to this."""
    resistance_error: Tolerance = 0.0
    """Likewise for the resistances of built-in cells."""
    joint_ohm: NonNegative | tuple[NonNegative, ...] = 0.0
    """A resistance in series with a cell, inside its sense wires. One value, or a list with one per cell."""
    self_discharge_per_month: Tolerance | tuple[Tolerance, ...] | None = None
    """The share of its capacity that a cell loses by itself. One value or a list. Default: none."""
    resistance_activation_k: Annotated[Number, Field(ge=0, le=20_000)] = 0.0
    """Built-in cells' resistances rise in the cold by this further Arrhenius factor, in kelvin."""
    r2_ohm: NonNegative = 0.0
    """A further RC branch in built-in cells, which the controller does not know of."""
    c2_farad: Positive = 1000.0
    """Its capacitance."""
    hysteresis_v: Annotated[Number, Field(ge=0, le=0.2)] = 0.0
    """How far PyBaMM's cells rest above their OCV after charge, and below it after discharge."""

    def idle_keys(self) -> Idle:
        yield from idle_without("plant.hide_state = true", self.hide_state, "estimator")
        yield from idle_without("plant.r2_ohm", self.r2_ohm, "c2_farad")

    @field_validator("cells")
    @classmethod
    def _known_or_a_class(cls, name: str, info: ValidationInfo) -> str:
        if name.lower() in (BUILT_IN, *PYBAMM):
            return name.lower()
        source, _, member = name.rpartition(":")
        if source.endswith(".py") and member.isidentifier():
            return f"{beside_file(Path(source), info).absolute()}:{member}"
        if all(part.isidentifier() for part in (*source.split("."), member)):
            return name
        raise ValueError(f"{name!r} is not {BUILT_IN}, {', '.join(PYBAMM)}, FILE.py:CLASS or MODULE:CLASS")

    @model_validator(mode="after")
    def _keys_suit_the_cells(self) -> Self:
        for key in ("cell", "resistance_error", "resistance_activation_k", "r2_ohm"):
            if getattr(self, key) and self.cells != BUILT_IN:
                raise KeyProblem(key, f"is for the built-in cells, not for {self.cells}")
        if self.hysteresis_v and self.cells not in PYBAMM:
            raise KeyProblem(
                "hysteresis_v", "is for PyBaMM's cells; the built-in ones take cell.hysteresis_v"
            )
        return self
