"""The estimator along one cell's log."""

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.cell.trace import Trace
from firmware_bridge.config.cell import Cell
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.errors import InputError
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.inputs.cycler import CellLog
from firmware_bridge.progress import progress

COLUMNS = ("soc", "soc_sigma", "soh", "soh_sigma", "resistance_factor", "current_offset_a")
OTHER_CELL_V = 0.35


def estimate_along(cell: Cell, log: CellLog, settings: Estimator) -> Floats:
    """A row of `COLUMNS` for each of the log's."""
    cell = cell.typical
    high_v, empty_v, full_v = np.quantile(log.voltage_v, 0.9), cell.ocv_table[0][1], cell.ocv_table[-1][1]
    if not empty_v - OTHER_CELL_V <= high_v <= full_v + OTHER_CELL_V:
        raise InputError(
            f"{log.path}: its voltage reaches {high_v:.3g} V, but the cell's runs from {empty_v:.3g} V "
            f"to {full_v:.3g} V; is it a log of one such cell?"
        )
    trace, e, engaged = Trace.of(log), StringEstimator(cell, 1, settings), np.ones(1, bool)
    voltage_v, temperature_c = log.voltage_v.reshape(-1, 1).copy(), trace.temperature_c.reshape(-1, 1)
    rows = np.empty((len(voltage_v), len(COLUMNS)))
    with progress("Estimating", len(rows)) as reached:
        for row, (dt_s, held_a, current_a) in enumerate(
            zip(trace.dt_s, trace.held_a, log.current_a, strict=True)
        ):
            e.advance(dt_s, held_a, engaged, temperature_c[row])
            e.correct(voltage_v[row], current_a, engaged)
            rows[row] = (
                e.soc[0],
                e.soc_sigma[0],
                e.soh[0],
                e.soh_sigma[0],
                e.resistance[0],
                e.current_offset_a,
            )
            reached(row)
    return rows
