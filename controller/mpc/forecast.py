"""The pack model run over a whole horizon at once.

Arrays are (stage, cell), with any leading axes. States have one row more than inputs: row 0 is the present.
"""

from functools import lru_cache

import numpy as np

from controller.mpc.model import CellStates, PackModel
from firmware_bridge.arrays import Floats, Ints


class Forecast:
    """What `PackModel.advance` would give, stage after stage, from one starting state."""

    def __init__(self, model: PackModel, start: CellStates, period_s: float, stages: int) -> None:
        self._model, self._start = model, start
        self.soc_per_amp = model.soc_per_amp(start.soh, period_s)
        self.rc_decay = model.rc_decay(period_s)
        self.thermal_decay = model.thermal_decay(period_s)
        self._earlier = _earlier(stages)
        self._rc = _Lag(start.rc_current_a, self.rc_decay, stages)
        self._thermal = _Lag(start.temperature_c, self.thermal_decay, stages)

    def soc(self, cell_current_a: Floats) -> Floats:
        return self._start.soc - self.soc_per_amp * (self._earlier @ cell_current_a)

    def rc_current(self, cell_current_a: Floats) -> Floats:
        return self._rc.towards(cell_current_a)

    def temperature(self, cell_current_a: Floats, rc_current_a: Floats, current_a: Floats) -> Floats:
        """`rc_current_a` is as `rc_current` returns it; `current_a` has one value a stage."""
        before_a = rc_current_a[..., :-1, :]
        return self._thermal.towards(
            self._model.settling_temperature(cell_current_a, before_a, current_a[..., None])
        )

    def rest_voltage(self, cell_current_a: Floats) -> Floats:
        """Each cell's voltage without its ohmic drop, at the start of each stage."""
        return self._model.rest_voltage(self.soc(cell_current_a), self.rc_current(cell_current_a))[
            ..., :-1, :
        ]


def fading(decay: Floats | float, age: Ints) -> Floats:
    """What is left of an input to a first-order lag, `age` stages after it took effect; 0 before."""
    return np.where(age >= 0, (1 - decay) * decay ** np.maximum(age, 0), 0.0)


class _Lag:
    """A first-order lag for each cell. Cells that decay alike, as they usually do, share one matrix."""

    def __init__(self, start: Floats, decay: Floats, stages: int) -> None:
        self._start, self._decay = start, decay
        self._matrix = _response(float(decay[0]), stages) if (decay == decay[0]).all() else None

    def towards(self, target: Floats) -> Floats:
        if self._matrix is not None:
            return self._start + self._matrix @ (target - self._start)
        # Otherwise, sum the inputs in log2(stages) doubling passes.
        decay, reach = self._decay, 1
        rows = np.insert((1 - decay) * target, 0, self._start, axis=-2)
        while reach < rows.shape[-2]:
            rows[..., reach:, :] += decay * rows[..., :-reach, :]
            decay, reach = decay * decay, 2 * reach
        return rows


@lru_cache(maxsize=8)
def _earlier(stages: int) -> Floats:
    return np.tri(stages + 1, stages, -1)


@lru_cache(maxsize=16)
def _response(decay: float, stages: int) -> Floats:
    return fading(decay, np.arange(stages + 1)[:, None] - np.arange(stages) - 1)
