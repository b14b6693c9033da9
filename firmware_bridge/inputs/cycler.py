"""A cell's log, as a cycler exports it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.inputs.columns import TEMPERATURE
from firmware_bridge.inputs.series import CURRENT, TIME
from firmware_bridge.inputs.sign import VOLTAGE, Positive
from firmware_bridge.inputs.table import read_table


@dataclass(frozen=True, eq=False)
class CellLog:
    """One value for each row of the file."""

    path: Path
    time_s: Floats
    """Never falls. It may repeat, as cyclers log both sides of a step's edge, and may have gaps."""
    current_a: Floats
    """Positive for discharge."""
    voltage_v: Floats
    temperature_c: Floats | None


def read_log(path: Path, positive: Positive | None = None) -> CellLog:
    """Read time, current, voltage and any temperature. `positive` states the file's sign."""
    table = read_table(path, [[TIME], [CURRENT], [VOLTAGE]], [TEMPERATURE])
    time_s = table.values[TIME]
    if (back := np.flatnonzero(np.diff(time_s) < 0)).size:
        raise table.error(back[0] + 1, "the time goes back from the row above")
    current_a = table.values[CURRENT] * (-1 if positive == "charge" else 1)
    return CellLog(path, time_s, current_a, table.values[VOLTAGE], table.values.get(TEMPERATURE))
