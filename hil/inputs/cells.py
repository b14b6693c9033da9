"""The cells' state at the start of a simulation."""

from pathlib import Path

import numpy as np
import structlog

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Floats, Ints
from firmware_bridge.config import PackConfig
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.columns import SOC, Column, Unit, fraction_column
from firmware_bridge.inputs.table import Table, read_table
from firmware_bridge.inputs.temperature import TEMPERATURE
from hil.config import DATA

log = structlog.get_logger()

STUDY_CELLS = DATA / "initial-cells.csv"


CELL = Column(
    "cell",
    "Cell",
    ("cell(no|nr|number|id|index)?", "id|no|nr|number|index|position"),
    {"1": Unit(1.0)},
    (0, 1e6),
    lambda _: "1",
    label=r"(?i)^(cell|c)?[ _#-]*(?=\d)",
)
SOH = fraction_column("soh", ("(initial|cell)?(soh|stateofhealth)",), (0.1, 1.25))


def initial_cells(
    config: PackConfig, path: Path | None = None, seed: int | None = None, soc: float | None = None
) -> CellStates:
    """The cells in `path`, or else the draw for `seed` (by default 0). With `soc`, all start there."""
    if path:
        return read_cells(path, config, soc)
    if soc is not None:
        return at_rest(config, soc, initial_cells(config, seed=seed).soh)
    if seed is None:
        # NumPy does not promise the same draw in every version, so the study's is kept in a file.
        study = read_table(STUDY_CELLS, [[SOC], [SOH]])
        if len(study.lines) == config.pack.cells:
            return at_rest(config, study.values[SOC], study.values[SOH])
    return draw_cells(config, seed or 0)


def at_rest(
    config: PackConfig,
    soc: Floats | float,
    soh: Floats | float = 1.0,
    temperature_c: Floats | float | None = None,
) -> CellStates:
    """Relaxed cells, at ambient temperature unless given. Each takes one value, or one for each cell."""
    zeros = np.zeros(config.pack.cells)
    temperature_c = config.pack.ambient_c if temperature_c is None else temperature_c
    return CellStates(zeros + soc, zeros + soh, zeros, zeros + temperature_c)


def draw_cells(config: PackConfig, seed: int, spread: float = 1.0) -> CellStates:
    """A draw from the paper's distribution (Table I), with both standard deviations times `spread`."""
    rng = np.random.default_rng(seed)
    soc = rng.normal(0.8, 0.001 * spread, config.pack.cells).clip(*SOC.bounds)
    soh = rng.normal(0.98, 0.01 * spread, config.pack.cells).clip(*SOH.bounds)
    return at_rest(config, soc.round(6), soh.round(6))


def read_cells(path: Path, config: PackConfig, soc: float | None = None) -> CellStates:
    """Read one row for each cell. With `soc`, every cell starts there, and the file need not give one."""
    table = read_table(path, [[SOC] if soc is None else [SOC, SOH, TEMPERATURE]], [CELL, SOH, TEMPERATURE])
    order = _order(table) if CELL in table.values else np.arange(len(table.lines))
    if len(order) != config.pack.cells:
        raise InputError(f"{path}: the file has {len(order)} cells, but pack.cells is {config.pack.cells}")
    values = {column: written[order] for column, written in table.values.items()}
    for column, default in ((SOH, 1.0), (TEMPERATURE, config.pack.ambient_c)):
        if column not in values:
            log.warning(f"found no column like '{column.header}'", file=str(path), using=default)
            values[column] = np.full(len(order), default)
    return at_rest(config, values[SOC] if soc is None else soc, values[SOH], values[TEMPERATURE])


def _order(table: Table) -> Ints:
    numbers = table.values[CELL]
    order = np.argsort(numbers, kind="stable")
    expected = np.arange(len(order)) + (numbers.min() != 0)
    if (wrong := np.flatnonzero(numbers[order] != expected)).size:
        at = wrong[0]
        number = numbers[order[at]]
        if at and number == numbers[order[at - 1]]:
            raise table.error(order[at], f"cell {number:g} is listed twice")
        raise table.error(order[at], f"cell {number:g} is listed, but cell {expected[at]} is not")
    return order
