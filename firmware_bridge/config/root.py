"""The part of the configuration file that the pack's side reads."""

import math
from typing import Annotated, Self

from pydantic import ConfigDict, Field, model_validator

from firmware_bridge.config.bridge import Bridge
from firmware_bridge.config.bus import Bus
from firmware_bridge.config.cell import Cell, refuse_newer
from firmware_bridge.config.leading import Load
from firmware_bridge.config.node import Node
from firmware_bridge.config.pack import Limits, Pack
from firmware_bridge.config.section import Idle, KeyProblem, Number, Section, idle_without

MIN_PERIOD_S = 0.05
MAX_PERIOD_S = 3600.0
MAX_UNCOVERED_SOC = 0.05
"""How far the SOC limits may reach past the OCV table, whose end values hold there."""
VERSION = 1


class Timing(Section):
    """The one key of [control] that the pack's side needs; the controller validates the rest."""

    model_config = ConfigDict(extra="ignore")

    period_s: Annotated[Number, Field(ge=MIN_PERIOD_S, le=MAX_PERIOD_S)] = 1.0
    """The time between control steps."""


class PackConfig(Section):
    version: int = Field(default=VERSION, ge=1)
    """The version of this file's format."""
    cell: Cell
    """What each cell is."""
    pack: Pack
    limits: Limits
    control: Timing = Timing()
    load: Load = Load()
    node: Node = Node()
    bus: Bus = Bus()
    """The CAN bus between gateway and pack node."""
    bridge: Bridge | None = None

    def idle_keys(self) -> Idle:
        by_soc = self.limits.charge_a_by_soc or self.limits.discharge_a_by_soc
        yield from idle_without("a current limit by SOC in [limits]", by_soc, "node.soc_margin")

    @model_validator(mode="before")
    @classmethod
    def _not_newer(cls, table: object) -> object:
        refuse_newer(table, VERSION)
        return table

    @model_validator(mode="after")
    def _one_value_per_cell(self) -> Self:
        for key, value in self.cell.lists.items():
            if len(value) != self.pack.cells:
                raise KeyProblem(f"cell.{key}", f"lists {len(value)} values for {self.pack.cells} cells")
        return self

    @model_validator(mode="after")
    def _table_suits_limits(self) -> Self:
        (first_soc, empty_v), (last_soc, full_v) = self.cell.ocv_table[0], self.cell.ocv_table[-1]
        low_v, high_v = self.limits.cell_voltage_v
        if full_v <= low_v or empty_v >= high_v or high_v > 2 * full_v:
            cause = f"does not suit an OCV table that runs from {empty_v:g} V to {full_v:g} V"
            raise KeyProblem("limits.cell_voltage_v", cause)
        low, high = self.limits.soc
        if round(max(first_soc - low, high - last_soc), 9) > MAX_UNCOVERED_SOC:
            cause = f"covers SOC {first_soc:g} to {last_soc:g}, but limits.soc is {low:g} to {high:g}"
            raise KeyProblem("cell.ocv_table", cause)
        return self

    @model_validator(mode="after")
    def _held_count_suits_the_pack(self) -> Self:
        if (count := self.load.cells) is None:
            return self
        if count > self.pack.cells:
            raise KeyProblem("load.cells", f"the pack has only {self.pack.cells} cells, not {count}")
        low_v, high_v = (count * volts for volts in self.limits.cell_voltage_v)
        for key, window in (
            ("limits.pack_voltage_v", self.limits.pack_voltage_v),
            ("load.voltage_v", self.load.voltage_v),
        ):
            if window and (high_v <= window[0] or low_v >= window[1]):
                cause = f"{count} cells give {low_v:g} V to {high_v:g} V, and {key} is {list(window)}"
                raise KeyProblem("load.cells", cause)
        return self

    @model_validator(mode="after")
    def _pack_voltage_is_reachable(self) -> Self:
        cell_low, cell_high = self.limits.cell_voltage_v
        pack_low, pack_high = self.limits.pack_voltage_v
        cells = self.pack.cells
        if cells * cell_high < pack_low:
            cause = f"{cells} cells of at most {cell_high:g} V cannot reach {pack_low:g} V"
            raise KeyProblem("limits.pack_voltage_v", cause)
        if math.ceil(pack_low / cell_high) * cell_low > pack_high:
            cause = f"no number of cells of {cell_low:g} V to {cell_high:g} V falls in this range"
            raise KeyProblem("limits.pack_voltage_v", cause)
        return self
