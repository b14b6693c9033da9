# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""What a voltage says of a cell's SOC.

The voltage is referred to open circuit, given a band for all that may be wrong with that, and read off the
OCV curve. The range that results hardly depends on the estimate, so a wrong estimate cannot confirm itself.
It is narrowest for a bypassed cell, and on LFP's plateau it is tens of points wide.
"""

import cython
import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.cell.model import OVERHANG_V, REFERENCE_C, CellModel, SlowResponse, follow
from firmware_bridge.compiled.native import Bool, Doubles, Int, exp, fabs, isnan, sqrt
from firmware_bridge.config.cell import Cell
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.estimator.resistance import Resistance, square

# The band's parts, each about two standard deviations.
UNDESCRIBED_HYSTERESIS_V = cython.declare(cython.double, 0.01)
ENTROPY_V_PER_K = cython.declare(cython.double, 0.0002)
OHMIC_SHARE = cython.declare(cython.double, 0.05)
SECOND_SHARE = cython.declare(cython.double, 0.6)
LOAD_SHARE = cython.declare(cython.double, 0.8)
LOAD_S = cython.declare(cython.double, 100.0)
SIDE_DOUBT = cython.declare(cython.double, 0.3)
LEAD_SHARE = cython.declare(cython.double, 0.35)
UNDESCRIBED_LAG_S = cython.declare(cython.double, 120.0)
RECENT_S = cython.declare(cython.double, 600.0)
EARLIER_C_RATE = cython.declare(cython.double, 1.0)
"""The load that may have gone before a start under load."""
EARLIER_AT_REST = cython.declare(cython.double, 0.3)
"""The share of that before a start at rest."""


@cython.final
@cython.cclass
class Gauge:
    model: CellModel
    response: SlowResponse
    rest_error_v: float
    resistance_error: float
    temperature_c: Doubles
    resistor: Resistance
    side_doubt: Doubles
    recent_rate: Doubles
    recent_a: Doubles
    """The size of the current, whichever way."""
    table: Floats
    """What outlasts a restart: the resistance, the side of the hysteresis, and the doubt of each."""
    running_s: float
    earlier_rate: float
    # The last reading.
    open_circuit_v: float
    band_v: float
    surface: float
    lead: float
    lead_doubt: float

    def __init__(self, cell: Cell, cells: int, settings: Estimator) -> None:
        self.model = CellModel(cell, cells)
        self.response = SlowResponse(self.model)
        self.rest_error_v = settings.voltage_error_v + (
            0.0 if cell.hysteresis_v else UNDESCRIBED_HYSTERESIS_V
        )
        self.resistance_error = settings.resistance_error
        self.temperature_c = np.full(cells, REFERENCE_C)
        self.table = np.repeat([[1.0], [settings.resistance_error**2], [0.0], [1.0]], cells, axis=1)
        self.resistor = Resistance(self.table[0], self.table[1])
        self.response.side, self.side_doubt = self.table[2:]
        self.recent_rate, self.recent_a = np.zeros((2, cells))
        self.running_s, self.earlier_rate = 0.0, np.nan

    @cython.cfunc
    @cython.exceptval(check=False)
    def move(self, i: Int, current_a: float, dt_s: float, soc: float, temperature_c: float) -> cython.void:
        if not isnan(temperature_c):
            self.temperature_c[i] = temperature_c
        self.response.move(i, current_a, dt_s, soc, self.temperature_c[i])
        rate: float = current_a / self.model.capacity_as[i]
        self.recent_rate[i] = follow(self.recent_rate[i], rate, dt_s / RECENT_S)
        self.recent_a[i] = follow(self.recent_a[i], fabs(current_a), dt_s / LOAD_S)
        if rate:
            moved: float = fabs(rate) * dt_s
            self.side_doubt[i] = follow(self.side_doubt[i], SIDE_DOUBT, moved / self.model.hysteresis_soc)
            self.resistor.drift(i, moved)

    @cython.cfunc
    @cython.exceptval(check=False)
    def resistive_v(self, i: Int, current_a: float) -> float:
        """The drop across r0 and r1, as they are described."""
        return self.response.r0_ohm[i] * current_a + self.response.first_v[i]

    @cython.cfunc
    @cython.exceptval(check=False)
    def slow_v(self, i: Int, soc: float) -> float:
        """The voltage behind r0 and r1."""
        return self.response.rest_v(i, soc) + self.response.first_v[i]

    @cython.cfunc
    @cython.exceptval(check=False)
    def learn_resistance(
        self, i: Int, voltage_v: float, current_a: float, soc: float, doubt_v: float
    ) -> cython.void:
        self.resistor.learn(
            i, self.slow_v(i, soc), voltage_v, self.resistive_v(i, current_a), doubt_v, self.running_s
        )

    @cython.cfunc
    @cython.exceptval(check=False)
    def read(self, i: Int, voltage_v: float, current_a: float, doubt_v: float) -> Bool:
        """Take a reading for `soc`, and say whether a cell could have given it."""
        model: CellModel = self.model
        response: SlowResponse = self.response
        factor: float = self.resistor.factor[i]
        self.open_circuit_v = voltage_v + factor * self.resistive_v(i, current_a) + response.second_v[i]
        unlearned: float = min(2 * sqrt(self.resistor.variance[i]), self.resistance_error)
        load_v: float = sqrt(
            square(response.r0_ohm[i] * current_a * factor * (OHMIC_SHARE + unlearned))
            + square(response.first_v[i] * max(factor, 1.0) * self.resistance_error)
            + square(response.second_v[i] * SECOND_SHARE)
            + square(response.r0_ohm[i] * self.recent_a[i] * max(factor, 1.0) * LOAD_SHARE)
            + square(doubt_v)
            + self.resistor.scatter[i]
        )
        self.lead = response.lead[i]
        self.lead_doubt = max(LEAD_SHARE * fabs(self.lead), UNDESCRIBED_LAG_S * fabs(self.recent_rate[i]))

        # What a load before the start may have left.
        earlier_a: float = self.earlier_rate * model.capacity_as[i]
        load_v += earlier_a * model.r1_ohm[i] * exp(-self.running_s / (model.r1_ohm[i] * model.c1_farad[i]))
        load_v += model.bend(earlier_a * model.r2_ohm * exp(-self.running_s / model.rc2_s))
        self.surface = model.soc_at(self.open_circuit_v, response.side[i])
        lag_s: float = model.lag_s * model.diffusion_by_soc.at(self.surface)
        self.lead_doubt += self.earlier_rate * lag_s * exp(-self.running_s / model.diffusion_s)

        rest_v: float = self.rest_error_v + ENTROPY_V_PER_K * fabs(self.temperature_c[i] - REFERENCE_C)
        self.band_v = sqrt(rest_v * rest_v + load_v * load_v)
        beyond_v: float = max(
            model.ocv.y[0] - self.open_circuit_v, self.open_circuit_v - model.ocv.y[model.ocv.last]
        )
        return beyond_v < OVERHANG_V + self.band_v

    @cython.cfunc
    @cython.exceptval(check=False)
    def soc(self, i: Int, bands: float) -> float:
        """The SOC of the last reading, if all its errors lay this many bands one way."""
        side: float = min(max(self.response.side[i] - bands * self.side_doubt[i], -1.0), 1.0)
        off: float = self.model.soc_at(self.open_circuit_v + bands * self.band_v, side) - self.surface
        off = sqrt(square(off) + square(bands * self.lead_doubt))
        return min(max(self.surface + self.lead + (off if bands > 0 else -off), 0.0), 1.0)
