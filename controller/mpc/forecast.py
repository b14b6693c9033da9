"""The pack model run over a whole horizon at once.

Arrays are (stage, cell), with any leading axes. States have one row more than inputs: row 0 is the present.
"""

import numpy as np

from controller.mpc.model import CellStates, PackModel
from firmware_bridge.arrays import Floats


class Forecast:
    """What `PackModel.advance` would give, stage after stage, from one starting state."""

    def __init__(self, model: PackModel, start: CellStates, period_s: float) -> None:
        self._model, self._start = model, start
        self.soc_per_amp = model.soc_per_amp(start.soh, period_s)
        self.rc_decay = model.rc_decay(period_s)
        self.thermal_decay = model.thermal_decay(period_s)

    def soc(self, cell_current_a: Floats) -> Floats:
        return _stack(self._start.soc, -self.soc_per_amp * cell_current_a).cumsum(axis=-2)

    def rc_current(self, cell_current_a: Floats) -> Floats:
        return _lag(self._start.rc_current_a, cell_current_a, self.rc_decay)

    def temperature(self, cell_current_a: Floats, rc_current_a: Floats, current_a: Floats) -> Floats:
        """`rc_current_a` is as `rc_current` returns it; `current_a` has one value a stage."""
        settling_c = self._model.settling_temperature(
            cell_current_a, rc_current_a[..., :-1, :], current_a[..., None]
        )
        return _lag(self._start.temperature_c, settling_c, self.thermal_decay)

    def rest_voltage(self, cell_current_a: Floats) -> Floats:
        """Each cell's voltage without its ohmic drop, at the start of each stage."""
        earlier = cell_current_a[..., :-1, :]
        return self._model.rest_voltage(self.soc(earlier), self.rc_current(earlier))


def _stack(first: Floats, rest: Floats) -> Floats:
    *leading, stages, cells = rest.shape
    rows = np.empty((*leading, stages + 1, cells))
    rows[..., 0, :] = first
    rows[..., 1:, :] = rest
    return rows


def _lag(start: Floats, target: Floats, decay: Floats) -> Floats:
    """A first-order lag towards `target`, summed in log2(stages) doubling passes instead of a loop."""
    rows = _stack(start, (1 - decay) * target)
    reach = 1
    while reach < rows.shape[-2]:
        later = rows[..., reach:, :]
        later += decay * rows[..., :-reach, :]
        decay, reach = decay * decay, 2 * reach
    return rows
