"""The [cell] section: what each cell is."""

from itertools import pairwise
from pathlib import Path

from pydantic import ValidationInfo, field_validator

from firmware_bridge.config.section import Number, Positive, Section, beside_file
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.ocv import MAX_CELL_V, read_ocv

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
