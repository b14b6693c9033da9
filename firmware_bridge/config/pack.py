"""The [cell], [pack] and [limits] sections: what the pack is, whoever reads the file."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from firmware_bridge.config.section import (
    KeyProblem,
    NonNegative,
    Number,
    Positive,
    Range,
    Section,
    beside_file,
)
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.ocv import MAX_CELL_V, read_ocv

MAX_CELLS = 512
CELSIUS_RANGE = (-100.0, 200.0)


def _celsius(value: float) -> float:
    if not CELSIUS_RANGE[0] <= value <= CELSIUS_RANGE[1]:
        raise ValueError(f"{value:g} is no temperature for a cell in °C; is it in kelvin?")
    return value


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
        if not isinstance(value, str):
            return value
        try:
            return read_ocv(beside_file(Path(value), info))
        except InputError as error:
            raise ValueError(str(error)) from error

    @field_validator("ocv_table")
    @classmethod
    def _rising(cls, points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
        if len(points) < 2:
            raise ValueError("needs a file name, or at least two [SOC, volts] points")
        for number, (soc, volts) in enumerate(points, 1):
            if not (0 <= soc <= 1 and 0 < volts <= MAX_CELL_V):
                raise ValueError(f"point {number} is not [SOC from 0 to 1, a cell's voltage in V]")
        for number, (before, after) in enumerate(pairwise(points), 2):
            if after[0] <= before[0] or after[1] < before[1]:
                raise ValueError(f"SOC must rise, and the voltage must not fall, at point {number}")
        return points


class Pack(Section):
    cells: int = Field(ge=2, le=MAX_CELLS)
    switch_ohm: NonNegative
    ambient_c: Annotated[Number, AfterValidator(_celsius)]


class Limits(Section):
    """Each limit is (lowest, highest)."""

    cell_voltage_v: Range
    pack_voltage_v: Range
    current_a: Range
    soc: Range
    temperature_c: Range

    @field_validator("temperature_c")
    @classmethod
    def _in_celsius(cls, limits: tuple[float, float]) -> tuple[float, float]:
        return _celsius(limits[0]), _celsius(limits[1])

    @model_validator(mode="after")
    def _physical(self) -> Self:
        if not self.current_a[0] < 0 < self.current_a[1]:
            raise KeyProblem("current_a", "needs a negative (charge) and a positive (discharge) limit")
        if self.soc[0] < 0 or self.soc[1] > 1:
            raise KeyProblem("soc", "is a fraction from 0 to 1, not a percentage")
        for key in ("cell_voltage_v", "pack_voltage_v"):
            if getattr(self, key)[0] <= 0:
                raise KeyProblem(key, "must be above zero")
        return self
