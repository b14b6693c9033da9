"""The [cell] section: what each cell is. A cell file holds the same section, and a version."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from firmware_bridge.arrays import Floats
from firmware_bridge.config.loader import load
from firmware_bridge.config.section import (
    FilePath,
    Fraction,
    Idle,
    KeyProblem,
    NonNegative,
    Number,
    Positive,
    Range,
    Section,
    beside_file,
    idle_without,
)
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.ocv import MAX_CELL_V, read_ocv

FILE_VERSION = 1
PER_CELL_KEYS = (
    "capacity_ah",
    "r0_ohm",
    "r1_ohm",
    "c1_farad",
    "heat_capacity_j_per_k",
    "conductance_w_per_k",
)
"""The paper's model. Only these may differ from cell to cell."""


def _by_soc(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    for number, (before, after) in enumerate(pairwise(points), 2):
        if after[0] <= before[0]:
            raise ValueError(f"SOC must rise, but does not at point {number}")
    return points


PerCell = Positive | tuple[Positive, ...]
"""One value for all cells, or a list with one for each."""
Activation = Annotated[Number, Field(ge=0, le=20_000)]
Factors = Annotated[tuple[tuple[Fraction, Positive], ...], AfterValidator(_by_soc)]
Hysteresis = Annotated[
    tuple[tuple[Fraction, Annotated[Number, Field(ge=0, le=0.5)]], ...], AfterValidator(_by_soc)
]


class Cell(Section):
    file: FilePath | None = Field(default=None, exclude=True)
    """A cell file, as `packrank fit` writes it. Keys beside it override it."""
    capacity_ah: PerCell
    """The charge of a new cell from full to empty, at a slow rate. One value, or a list with one per cell."""
    r0_ohm: PerCell
    """Series resistance at 25 °C. One value or a list."""
    r1_ohm: PerCell
    """The resistance of the first RC branch at 25 °C. One value or a list."""
    c1_farad: PerCell
    """Its capacitance. The time constant holds at every temperature and SOC. One value or a list."""
    heat_capacity_j_per_k: PerCell
    """The heat that warms a cell by 1 K. One value or a list."""
    conductance_w_per_k: PerCell
    """From a cell to the ambient air. One value or a list."""
    ocv_table: tuple[tuple[Number, Number], ...]
    """Open-circuit voltage, midway between charge and discharge: [SOC, volts] points, or a table's file."""
    hysteresis_v: Hysteresis = ()
    """[SOC, volts] points: how far a cell rests above the OCV after charge, and below it after discharge."""
    hysteresis_soc: Positive = 0.05
    """The change of SOC that takes a cell 63 % of the way from one side of the hysteresis to the other."""
    r2_ohm: NonNegative = 0.0
    """The resistance of a second, slower RC branch at 25 °C."""
    c2_farad: Positive = 1000.0
    """Its capacitance."""
    r2_bend_v: Positive | None = None
    """Past this, the second branch's drop grows only as the logarithm of current. Default: it is linear."""
    diffusion_lag_s: NonNegative = 0.0
    """Under a steady current at 25 °C, the SOC that sets the voltage runs this far ahead of the mean."""
    diffusion_time_s: Positive = 1000.0
    """The time constant with which that lead builds up and fades."""
    r0_by_soc: Factors = ()
    """[SOC, factor] points for `r0_ohm`. Straight lines join them, and the ends hold."""
    r1_by_soc: Factors = ()
    """Likewise for `r1_ohm`."""
    diffusion_by_soc: Factors = ()
    """Likewise for `diffusion_lag_s`."""
    r0_activation_k: Activation = 0.0
    """How `r0_ohm` rises in the cold: Arrhenius activation energy over the gas constant."""
    rc_activation_k: Activation = 0.0
    """Likewise for `r1_ohm` and `r2_ohm`."""
    diffusion_activation_k: Activation = 0.0
    """Likewise for `diffusion_lag_s` and `diffusion_time_s`."""

    def idle_keys(self) -> Idle:
        yield from idle_without("hysteresis_v", self.hysteresis_v, "hysteresis_soc")
        yield from idle_without("r2_ohm", self.r2_ohm, "c2_farad", "r2_bend_v")
        diffusion = ("diffusion_time_s", "diffusion_by_soc", "diffusion_activation_k")
        yield from idle_without("diffusion_lag_s", self.diffusion_lag_s, *diffusion)

    def per_cell(self, cells: int) -> dict[str, Floats]:
        """The values of `PER_CELL_KEYS`, one for each cell."""
        return {key: np.full(cells, getattr(self, key), dtype=float) for key in PER_CELL_KEYS}

    @property
    def lists(self) -> dict[str, tuple[float, ...]]:
        """The keys that are written with a value for each cell."""
        return {key: value for key in PER_CELL_KEYS if isinstance(value := getattr(self, key), tuple)}

    @property
    def typical(self) -> Self:
        """One cell, with the mean of each list."""
        return self.model_copy(update={key: float(np.mean(each)) for key, each in self.lists.items()})

    @property
    def circuit_is_constant(self) -> bool:
        """Whether r0, r1 and c1 are the same at every SOC and temperature."""
        return not (self.r0_by_soc or self.r1_by_soc or self.r0_activation_k or self.rc_activation_k)

    @property
    def has_slow_response(self) -> bool:
        """Whether the voltage has parts that the paper's model lacks."""
        return bool(self.hysteresis_v or self.r2_ohm or self.diffusion_lag_s)

    @model_validator(mode="before")
    @classmethod
    def _read_cell_file(cls, table: object, info: ValidationInfo) -> object:
        """Files are read at once, so that a dumped configuration stands alone."""
        if not isinstance(table, dict) or not isinstance(table.get("file"), str):
            return table
        try:
            described = read_cell_file(beside_file(Path(table["file"]), info)).cell
        except (InputError, ValueError) as error:
            raise KeyProblem("file", str(error)) from error
        return described.model_dump(exclude_unset=True) | table | {"file": None}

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


class CellFile(Section):
    version: int = Field(default=FILE_VERSION, ge=1)
    voltage_v: Range | None = None
    """The limits that the cell was cycled between, which `packrank init` takes. Default: the OCV's ends."""
    cell: Cell

    @model_validator(mode="before")
    @classmethod
    def _readable(cls, table: Any) -> object:
        refuse_newer(table, FILE_VERSION)
        if isinstance(table.get("cell"), dict) and "file" in table["cell"]:
            raise KeyProblem("cell.file", "one cell file cannot name another")
        return table


def read_cell_file(path: Path) -> CellFile:
    return load(path, CellFile)


def refuse_newer(table: object, known: int) -> None:
    version = table.get("version") if isinstance(table, dict) else None
    if isinstance(version, int) and version > known:
        raise KeyProblem("version", f"the file is for a newer packrank; this one reads version {known}")
