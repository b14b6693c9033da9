"""The cell's equations.

    voltage = OCV(soc − lead) + hysteresis − r0 i − r1 i1 − r2 i2

The paper's model is OCV(soc) − r0 i − r1 i1. `CellModel.circuit` gives its values, `SlowResponse` the rest.
"""

from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.config.cell import Cell

KELVIN = 273.15
REFERENCE_K = KELVIN + 25.0


class Circuit(NamedTuple):
    r0_ohm: Floats
    r1_ohm: Floats
    c1_farad: Floats


def _curve(points: tuple[tuple[float, float], ...], soc: Floats, default: float) -> Floats:
    return np.interp(soc, *np.array(points or [(0.0, default)]).T)


def _arrhenius(activation_k: float, temperature_c: Floats) -> Floats:
    return np.exp(activation_k * (1 / (np.nan_to_num(temperature_c, nan=25.0) + KELVIN) - 1 / REFERENCE_K))


class CellModel:
    def __init__(self, cell: Cell, cells: int) -> None:
        self.cell = cell
        self.values = cell.per_cell(cells)

    def circuit(self, soc: Floats, temperature_c: Floats) -> Circuit:
        """The paper's model for each cell as it is now."""
        cell, values = self.cell, self.values
        ohmic = _curve(cell.r0_by_soc, soc, 1.0) * _arrhenius(cell.r0_activation_k, temperature_c)
        rc = _curve(cell.rc_by_soc, soc, 1.0) * _arrhenius(cell.rc_activation_k, temperature_c)
        return Circuit(values["r0_ohm"] * ohmic, values["r1_ohm"] * rc, values["c1_farad"] / rc)


class SlowResponse:
    """Hysteresis, the second RC branch and diffusion, for cells that start at rest."""

    def __init__(self, model: CellModel) -> None:
        self._cell, self._capacity_as = model.cell, 3600 * model.values["capacity_ah"]
        self._side, self._rc_a, self._lead = np.zeros((3, len(self._capacity_as)))
        self.offset_v, self.heat_w = np.zeros((2, len(self._capacity_as)))

    def advance(self, cell_current_a: Floats, dt_s: float, soc: Floats, temperature_c: Floats) -> None:
        """Hold each cell's current for `dt_s`, at the end of which it has `soc`."""
        cell, rate = self._cell, cell_current_a / self._capacity_as
        self._side += np.expm1(-np.abs(rate) * dt_s / cell.hysteresis_soc) * (self._side + np.sign(rate))
        if cell.r2_ohm:
            self._rc_a += np.expm1(-dt_s / (cell.r2_ohm * cell.c2_farad)) * (self._rc_a - cell_current_a)
        lead = rate * cell.diffusion_lag_s * _arrhenius(cell.diffusion_activation_k, temperature_c)
        self._lead += np.expm1(-dt_s / cell.diffusion_time_s) * (self._lead - lead)
        r2_ohm = (
            cell.r2_ohm * _curve(cell.rc_by_soc, soc, 1.0) * _arrhenius(cell.rc_activation_k, temperature_c)
        )
        surface_v = _curve(cell.ocv_table, soc - self._lead, 0.0) - _curve(cell.ocv_table, soc, 0.0)
        self.offset_v = surface_v + self._side * _curve(cell.hysteresis_v, soc, 0.0) - r2_ohm * self._rc_a
        self.heat_w = r2_ohm * self._rc_a**2
