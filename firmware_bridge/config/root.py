"""The part of the configuration file that the pack's side reads."""

from typing import Annotated, Self

from pydantic import ConfigDict, Field, model_validator

from firmware_bridge.config.bridge import Bridge
from firmware_bridge.config.bus import Bus
from firmware_bridge.config.node import Node
from firmware_bridge.config.pack import Cell, Limits, Pack
from firmware_bridge.config.section import Number, Section

MIN_PERIOD_S = 0.05


class Timing(Section):
    """The one key of [control] that the pack's side needs; the controller validates the rest."""

    model_config = ConfigDict(extra="ignore")

    period_s: Annotated[Number, Field(ge=MIN_PERIOD_S)] = 1.0


class PackConfig(Section):
    version: int = Field(default=1, ge=1, le=1)
    cell: Cell
    pack: Pack
    limits: Limits
    control: Timing = Timing()
    node: Node = Node()
    bus: Bus = Bus()
    bridge: Bridge | None = None

    @model_validator(mode="after")
    def _one_value_per_cell(self) -> Self:
        for key, value in self.cell:
            if key != "ocv_table" and isinstance(value, tuple) and len(value) != self.pack.cells:
                raise ValueError(f"cell.{key} lists {len(value)} values for {self.pack.cells} cells")
        return self
