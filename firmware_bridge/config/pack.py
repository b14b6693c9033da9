"""The [cell], [pack] and [limits] sections: what the pack is, whoever reads the file."""

from pathlib import Path
from typing import Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from firmware_bridge.config.section import NonNegative, Number, Positive, Range, Section, beside_file
from firmware_bridge.inputs.ocv import read_ocv

MAX_CELLS = 512

PerCell = Positive | tuple[Positive, ...]
"""One value for all cells, or a list with one for each."""


class Cell(Section):
    capacity_ah: PerCell
    r0_ohm: PerCell
    r1_ohm: PerCell
    c1_farad: PerCell
    heat_capacity_j_per_k: PerCell
    conductance_w_per_k: PerCell
    ocv_table: tuple[tuple[Number, Number], ...]
    """(SOC, volts) points. A file name is read at once, so a dumped configuration stands alone."""

    @field_validator("ocv_table", mode="before")
    @classmethod
    def _read_file(cls, value: object, info: ValidationInfo) -> object:
        return read_ocv(beside_file(Path(value), info)) if isinstance(value, str) else value


class Pack(Section):
    cells: int = Field(ge=2, le=MAX_CELLS)
    switch_ohm: NonNegative
    ambient_c: Number


class Limits(Section):
    """Each limit is (lowest, highest)."""

    cell_voltage_v: Range
    pack_voltage_v: Range
    current_a: Range
    soc: Range
    temperature_c: Range

    @model_validator(mode="after")
    def _physical(self) -> Self:
        if not self.current_a[0] < 0 < self.current_a[1]:
            raise ValueError("current_a needs a negative (charge) and a positive (discharge) limit")
        if self.soc[0] < 0 or self.soc[1] > 1:
            raise ValueError("soc is a fraction from 0 to 1, not a percentage")
        if self.cell_voltage_v[0] <= 0 or self.pack_voltage_v[0] <= 0:
            raise ValueError("voltage limits must be above zero")
        return self
