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
from firmware_bridge.compiled.native import Bool, Doubles, Int, fabs, isfinite, isnan, sqrt
from firmware_bridge.config.cell import Cell
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.estimator.resistance import Resistance, square

# The band's parts. Each is about two standard deviations, as found on measured LFP and NCA cells.
ENTROPY_V_PER_K = cython.declare(cython.double, 0.0002)
SIDE_DOUBT = cython.declare(cython.double, 0.3)
OHMIC_SHARE = cython.declare(cython.double, 0.05)
SECOND_SHARE = cython.declare(cython.double, 0.6)
LOAD_SHARE = cython.declare(cython.double, 0.8)
"""Of the ohmic drop of the last `LOAD_S`, for all that a hard load does and the model leaves out..."""
SETTLED_SHARE = cython.declare(cython.double, 0.75)
"""...less this share of the mean load of the last `RECENT_S`, which the model follows better."""
LOAD_S = cython.declare(cython.double, 60.0)
STEEP_SOC = cython.declare(cython.double, 0.08)
"""Resistance may start its rise towards empty this much sooner than described."""
LEAD_SHARE = cython.declare(cython.double, 0.5)
RECENT_S = cython.declare(cython.double, 600.0)
# What a description leaves out, a real cell still has. These lie only the way that the current has gone.
UNDESCRIBED_HYSTERESIS_V = cython.declare(cython.double, 0.04)
UNDESCRIBED_LAG_S = cython.declare(cython.double, 1000.0)
UNDESCRIBED_LEAD = cython.declare(cython.double, 0.1)
COLD_PER_K = cython.declare(cython.double, 0.04)
"""How much more of each there is for every kelvin below the reference."""
EARLIER_C_RATE = cython.declare(cython.double, 1.5)
"""The load that may have gone before the start, which may have been a crash..."""
RESTED_C_RATE = cython.declare(cython.double, 0.2)
"""...or this, after `RESTED_S` under `RESTING_C_RATE`, or where SOC must come from a reading at rest."""
RESTED_S = cython.declare(cython.double, 60.0)
RESTING_C_RATE = cython.declare(cython.double, 0.05)
FASTEST_K_PER_S = cython.declare(cython.double, 2.0)


@cython.cfunc
@cython.exceptval(check=False)
def _on_scale(soc: float) -> float:
    return 0.5 if isnan(soc) else min(max(soc, 0.0), 1.0)


@cython.cfunc
@cython.exceptval(check=False)
def _same_way(value: float, way: float) -> float:
    return value if value * way > 0 else 0.0


@cython.final
@cython.cclass
class Gauge:
    model: CellModel
    response: SlowResponse
    resistance: Resistance
    rest_error_v: float
    resistance_error: float
    temperature_c: Doubles
    side_doubt: Doubles
    recent_rate: Doubles
    recent_a: Doubles
    """The size of the current, whichever way."""
    table: Floats
    """What outlasts a restart: the resistance, the side of the hysteresis, and the doubt of each."""
    lacks_hysteresis: Bool
    lacks_lag: Bool
    running_s: float
    started_loaded: Bool
    # The last reading.
    open_circuit_v: float
    band_v: float
    surface: float
    lead_doubt: float
    undescribed_v: float
    undescribed_lead: float

    def __init__(self, cell: Cell, cells: int, settings: Estimator) -> None:
        self.model = CellModel(cell, cells)
        self.response = SlowResponse(self.model)
        self.rest_error_v = settings.voltage_error_v
        self.lacks_hysteresis, self.lacks_lag = not cell.hysteresis_v, not cell.diffusion_lag_s
        self.resistance_error = settings.resistance_error
        self.temperature_c = np.full(cells, REFERENCE_C)
        self.table = np.repeat([[1.0], [settings.resistance_error**2], [0.0], [1.0]], cells, axis=1)
        self.resistance = Resistance(self.table[0], self.table[1])
        self.response.side, self.side_doubt = self.table[2:]
        self.recent_rate, self.recent_a = np.zeros((2, cells))
        self.running_s, self.started_loaded = 0.0, False

    @cython.cfunc
    @cython.exceptval(check=False)
    def move(self, i: Int, current_a: float, dt_s: float, soc: float, temperature_c: float) -> cython.void:
        if isfinite(temperature_c):
            change_k: float = temperature_c - self.temperature_c[i]
            most_k: float = FASTEST_K_PER_S * dt_s if self.running_s else fabs(change_k)
            self.temperature_c[i] += min(max(change_k, -most_k), most_k)
        self.response.move(i, current_a, dt_s, _on_scale(soc), self.temperature_c[i])
        rate: float = current_a / self.model.capacity_as[i]
        self.recent_rate[i] = follow(self.recent_rate[i], rate, dt_s / RECENT_S)
        settled_a: float = SETTLED_SHARE * self.recent_rate[i] * self.model.capacity_as[i]
        self.recent_a[i] = follow(self.recent_a[i], fabs(current_a - settled_a), dt_s / LOAD_S)
        if rate:
            moved: float = fabs(rate) * dt_s
            self.side_doubt[i] = follow(self.side_doubt[i], SIDE_DOUBT, moved / self.model.hysteresis_soc)
            self.resistance.drift(i, moved)
            if self.running_s - dt_s < RESTED_S and 3600 * fabs(rate) > RESTING_C_RATE:
                self.started_loaded = True

    @cython.cfunc
    @cython.exceptval(check=False)
    def drop_v(self, i: Int, current_a: float) -> float:
        described_v: float = self.response.r0_ohm[i] * current_a + self.response.first_v[i]
        return float(self.resistance.factor[i] * described_v + self.response.second_v[i])

    @cython.cfunc
    @cython.exceptval(check=False)
    def read(self, i: Int, voltage_v: float, current_a: float, soc: float, doubt_v: float) -> Bool:
        """Take a reading for `self.soc`, and say whether a cell could have given it."""
        model: CellModel = self.model
        response: SlowResponse = self.response
        behind_v: float = response.rest_v(i, _on_scale(soc)) + response.first_v[i]
        described_v: float = response.r0_ohm[i] * current_a + response.first_v[i]
        self.resistance.learn(i, behind_v, voltage_v, described_v, doubt_v, self.running_s)
        self.open_circuit_v = voltage_v + self.drop_v(i, current_a)
        self.surface = model.soc_at(self.open_circuit_v, response.side[i])

        rested: Bool = not self.started_loaded and (self.running_s >= RESTED_S or isnan(soc))
        earlier_rate: float = (RESTED_C_RATE if rested else EARLIER_C_RATE) / 3600
        load_v: float = sqrt(self.load_variance(i, current_a, _on_scale(soc)) + square(doubt_v))
        load_v += self.earlier_v(i, earlier_rate * model.capacity_as[i])
        rest_v: float = self.rest_error_v + ENTROPY_V_PER_K * fabs(self.temperature_c[i] - REFERENCE_C)
        self.band_v = sqrt(square(rest_v) + square(load_v))

        self.lead_doubt = LEAD_SHARE * fabs(response.lead[i])
        earlier_lead: float = earlier_rate * model.lag_s * model.diffusion_by_soc.at(self.surface)
        self.lead_doubt += follow(earlier_lead, 0.0, self.running_s / model.diffusion_s)

        cold: float = 1 + COLD_PER_K * max(REFERENCE_C - self.temperature_c[i], 0.0)
        lead: float = min(max(UNDESCRIBED_LAG_S * self.recent_rate[i], -UNDESCRIBED_LEAD), UNDESCRIBED_LEAD)
        self.undescribed_lead = cold * lead if self.lacks_lag else 0.0
        self.undescribed_v = (
            -cold * UNDESCRIBED_HYSTERESIS_V * response.side[i] if self.lacks_hysteresis else 0.0
        )

        reach_v: float = OVERHANG_V + self.band_v
        return bool(model.ocv.y[0] - reach_v < self.open_circuit_v < model.ocv.y[model.ocv.last] + reach_v)

    @cython.cfunc
    @cython.exceptval(check=False)
    def load_variance(self, i: Int, current_a: float, soc: float) -> float:
        response: SlowResponse = self.response
        factor: float = self.resistance.factor[i]
        unlearned: float = min(2 * sqrt(self.resistance.variance[i]), self.resistance_error)
        surface: float = soc - response.lead[i]
        rise: float = self.model.r1_by_soc.at(surface - STEEP_SOC) / self.model.r1_by_soc.at(surface)
        return float(
            square(response.r0_ohm[i] * current_a * factor * (OHMIC_SHARE + unlearned))
            + square(response.r0_ohm[i] * self.recent_a[i] * max(factor, 1.0) * LOAD_SHARE)
            + square(response.first_v[i] * max(factor, 1.0) * (self.resistance_error + fabs(rise - 1)))
            + square(response.second_v[i] * SECOND_SHARE)
            + self.resistance.scatter[i]
        )

    @cython.cfunc
    @cython.exceptval(check=False)
    def earlier_v(self, i: Int, current_a: float) -> float:
        """What is left in the RC branches of a current that stopped at the start."""
        model: CellModel = self.model
        first_s: float = model.r1_ohm[i] * model.c1_farad[i]
        if self.running_s > 20 * max(first_s, model.rc2_s):
            return 0.0
        first_v: float = follow(current_a * model.r1_ohm[i], 0.0, self.running_s / first_s)
        return first_v + model.bend(follow(current_a * model.r2_ohm, 0.0, self.running_s / model.rc2_s))

    @cython.cfunc
    @cython.exceptval(check=False)
    def surface_at(self, i: Int, bands: float, more_v: float) -> float:
        """The surface SOC of the last reading, if its voltage were wrong by this many bands and `more_v`."""
        side: float = min(max(self.response.side[i] - bands * self.side_doubt[i], -1.0), 1.0)
        return self.model.soc_at(self.open_circuit_v + bands * self.band_v + more_v, side)

    @cython.cfunc
    @cython.exceptval(check=False)
    def soc(self, i: Int, bands: float) -> float:
        """The SOC of the last reading, if all its errors lay this many bands one way."""
        off: float = 0.0
        if bands:
            off = self.surface_at(i, bands, fabs(bands) * _same_way(self.undescribed_v, bands)) - self.surface
            off = sqrt(square(off) + square(bands * self.lead_doubt))
            off += fabs(bands * _same_way(self.undescribed_lead, bands))
        return _on_scale(self.surface + self.response.lead[i] + (off if bands > 0 else -off))
