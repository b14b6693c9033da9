"""Open-circuit voltage tables."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.inputs.columns import SOC, Column, Unit, fraction_column
from firmware_bridge.inputs.table import read_table

log = structlog.get_logger()

MAX_CELL_V = 20.0
NOISE_V = 0.005
"""A measured curve may dip this far on its plateau."""


def _volts_or_millivolts(values: Floats) -> str:
    # No cell is under 1,000 mV for most of a test, and hardly a pack is over 1,000 V.
    return "v" if np.median(values) < 1000 else "mv"


_OVERHANG = (-0.25, 1.25)
"""Tables for other simulators go on past empty and full."""
_SOC = replace(SOC, bounds=_OVERHANG)
DOD = fraction_column("dod", ("dod|depthofdischarge",), _OVERHANG)
OCV = Column(
    "voltage",
    "OCV (V)",
    ("(cell)?(ocv|opencircuitvoltage|voc|uoc|uocv)", "(cell)?voltage|volts|[uve]|ewe|ecell"),
    {"v": Unit(1.0), "volt": Unit(1.0), "volts": Unit(1.0), "mv": Unit(1e-3)},
    (0.1, MAX_CELL_V),
    _volts_or_millivolts,
)


def read_ocv(path: Path) -> tuple[tuple[float, float], ...]:
    """Return (SOC, volts) points in ascending SOC, along which the voltage never falls."""
    table = read_table(path, [[_SOC, DOD], [OCV]])
    written = table.values[_SOC] if _SOC in table.values else np.round(1 - table.values[DOD], 10)
    soc, rows, point = np.unique(written, return_index=True, return_inverse=True)
    volts = table.values[OCV][rows]
    if (clash := np.flatnonzero(table.values[OCV] != volts[point])).size:
        first_line = table.lines[rows[point[clash[0]]]]
        raise table.error(clash[0], f"line {first_line} gives another voltage for this SOC; keep one curve")
    if soc[0] < 0 or soc[-1] > 1:
        log.info("cut the OCV table to SOC 0 to 1", file=str(path))
        inside, kept = np.unique(soc.clip(0, 1), return_index=True)
        soc, volts, rows = inside, np.round(np.interp(inside, soc, volts), 13), rows[kept]
    if len(soc) < 2:
        raise table.error(0, "an OCV table needs at least two points")
    level = np.maximum.accumulate(volts)
    if (dips := np.flatnonzero(level - volts > NOISE_V)).size:
        at = dips[0]
        raise table.error(rows[at], f"the voltage falls from {level[at]:g} V to {volts[at]:g} V as SOC rises")
    if (level > volts).any():
        log.warning(
            "levelled dips in the OCV table", file=str(path), mv=round(1e3 * (level - volts).max(), 2)
        )
    return tuple(zip(soc.tolist(), level.tolist(), strict=True))
