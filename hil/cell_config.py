"""The keys of [plant] that say what the simulated cells are."""

from typing import Annotated

from pydantic import Field

from firmware_bridge.config.section import NonNegative, Number, Positive, Section

Tolerance = Annotated[Number, Field(ge=0, lt=1)]


class PlantCells(Section):
    seed: int = Field(default=0, ge=0)
    resistance_error: Tolerance = 0.0
    resistance_activation_k: Annotated[Number, Field(ge=0, le=20_000)] = 0.0
    capacity_error: Tolerance = 0.0
    r2_ohm: NonNegative = 0.0
    c2_farad: Positive = 1000.0
