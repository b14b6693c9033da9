# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: cell
"""What the load has done to a cell's voltage, and how far that may be from its description.

An error that all the cells would share is given as a slope, for the filter to learn. The rest is noise.
"""

import cython
import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.cell.model import OVERHANG_V, REFERENCE_C, CellModel, SlowResponse, follow
from firmware_bridge.compiled.native import Bool, Doubles, Int, fabs, isfinite, isnan, sqrt
from firmware_bridge.config.cell import Cell
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.estimator import priors
from firmware_bridge.estimator.ocv import WARP, LearnedOcv
from firmware_bridge.estimator.resistance import Resistance, square

OCV_SHIFT = cython.declare(cython.Py_ssize_t, priors.Shared.OCV_SHIFT)
HYSTERESIS = cython.declare(cython.Py_ssize_t, priors.Shared.HYSTERESIS)
FIRST_BRANCH = cython.declare(cython.Py_ssize_t, priors.Shared.FIRST_BRANCH)
SECOND_BRANCH = cython.declare(cython.Py_ssize_t, priors.Shared.SECOND_BRANCH)
COLD_BRANCHES = cython.declare(cython.Py_ssize_t, priors.Shared.COLD_BRANCHES)
LEAD = cython.declare(cython.Py_ssize_t, priors.Shared.LEAD)
QUICK_LEAD = cython.declare(cython.Py_ssize_t, priors.Shared.QUICK_LEAD)
COLD_LEAD = cython.declare(cython.Py_ssize_t, priors.Shared.COLD_LEAD)
QUICK_LEAD_SHARE = cython.declare(cython.double, priors.QUICK_LEAD_SHARE)

# The noise's parts, as standard deviations. They were found on measured LFP and NCA cells.
ENTROPY_V_PER_K = cython.declare(cython.double, 0.0001)
SIDE_DOUBT = cython.declare(cython.double, 0.3)
OHMIC_SHARE = cython.declare(cython.double, 0.025)
BRANCH_SHARE = cython.declare(cython.double, 0.4)
LEAD_SHARE = cython.declare(cython.double, 0.2)
LEAST_LEAD = cython.declare(cython.double, 0.4)
"""However small the learned lead, its noise is that of this share of the described one."""
LOAD_SHARE = cython.declare(cython.double, 0.4)
"""Of the ohmic drop of the last `LOAD_S`, for all that a hard load does and the model leaves out..."""
SETTLED_SHARE = cython.declare(cython.double, 0.75)
"""...less this share of the mean load of the last `RECENT_S`, which the model follows better."""
LOAD_S = cython.declare(cython.double, 60.0)
QUICK_S = cython.declare(cython.double, 120.0)
RECENT_S = cython.declare(cython.double, 600.0)
FINEST_SOC = cython.declare(cython.double, 0.002)
COLD_PER_K = cython.declare(cython.double, 0.03)
"""How much more polarisation than described there may be, for every kelvin below the reference."""
EARLIER_C_RATE = cython.declare(cython.double, 0.75)
"""The load that may have gone before the start, which may have been a crash..."""
RESTED_C_RATE = cython.declare(cython.double, 0.1)
"""...or this, after `RESTED_S` under `RESTING_C_RATE`, or where SOC must come from a reading at rest."""
RESTED_S = cython.declare(cython.double, 60.0)
RESTING_C_RATE = cython.declare(cython.double, 0.05)
FASTEST_K_PER_S = cython.declare(cython.double, 2.0)
UNSURE_V = cython.declare(cython.double, 0.06)
"""A cell is taken to be near full, where its curve is steep, only if it would be at this much less."""


@cython.cfunc
@cython.exceptval(check=False)
def on_scale(soc: float) -> float:
    return 0.5 if isnan(soc) else min(max(soc, 0.0), 1.0)


@cython.final
@cython.cclass
class Gauge:
    model: CellModel
    response: SlowResponse
    resistance: Resistance
    ocv: LearnedOcv
    rest_sigma_v: float
    shift_sigma_v: float
    hysteresis_sigma_v: float
    polarisation_sigma: float
    caution: float
    """1 for a description from a datasheet, and less for a better one."""
    lag_s: float
    temperature_c: Doubles
    side_doubt: Doubles
    quick_rate: Doubles
    recent_rate: Doubles
    recent_a: Doubles
    """The size of the current, whichever way."""
    unsettled: Doubles
    """How far the surface's SOC may have moved since the last reading."""
    last_slope: Doubles
    table: Floats
    """What outlasts a restart: the resistance, the side of the hysteresis, and the doubt of each."""
    running_s: float
    started_loaded: Bool
    # The last reading, as described.
    open_circuit_v: float
    variance_v: float
    earlier_lead: float
    lead_share: float
    least_lead: float
    slopes: Doubles
    """How far each shared error would raise the voltage, or else the surface's SOC."""

    def __init__(self, cell: Cell, cells: int, settings: Estimator) -> None:
        self.model = CellModel(cell, cells)
        self.response = SlowResponse(self.model)
        self.ocv = LearnedOcv(cell, settings.description_error)
        self.rest_sigma_v = settings.voltage_error_v / 2
        self.shift_sigma_v = settings.description_error * priors.OCV_SHIFT_V
        self.hysteresis_sigma_v = priors.HYSTERESIS_V * (
            settings.description_error if cell.hysteresis_v else 2
        )
        self.polarisation_sigma = priors.POLARISATION_SHARE * (
            settings.description_error if cell.diffusion_lag_s else 1
        )
        self.caution = min(settings.description_error, 1.0)
        self.lag_s = cell.diffusion_lag_s or priors.UNDESCRIBED_LAG_S
        self.temperature_c = np.full(cells, REFERENCE_C)
        resistance_variance = priors.first_resistance_sigma(settings) ** 2
        self.table = np.repeat([[1.0], [resistance_variance], [0.0], [1.0]], cells, axis=1)
        self.resistance = Resistance(self.table[0], self.table[1])
        self.response.side, self.side_doubt = self.table[2:]
        self.quick_rate, self.recent_rate, self.recent_a, self.unsettled, self.last_slope = np.zeros(
            (5, cells)
        )
        self.slopes = np.zeros(WARP)
        self.running_s, self.started_loaded = 0.0, False

    @cython.cfunc
    @cython.exceptval(check=False)
    def move(self, i: Int, current_a: float, dt_s: float, soc: float, temperature_c: float) -> float:
        """Return how far the surface's SOC may have moved."""
        if isfinite(temperature_c):
            change_k: float = temperature_c - self.temperature_c[i]
            most_k: float = FASTEST_K_PER_S * dt_s if self.running_s else fabs(change_k)
            self.temperature_c[i] += min(max(change_k, -most_k), most_k)
        lead: float = self.response.lead[i]
        quick_rate: float = self.quick_rate[i]
        self.response.move(i, current_a, dt_s, on_scale(soc), self.temperature_c[i])
        rate: float = current_a / self.model.capacity_as[i]
        self.quick_rate[i] = follow(quick_rate, rate, dt_s / QUICK_S)
        self.recent_rate[i] = follow(self.recent_rate[i], rate, dt_s / RECENT_S)
        settled_a: float = SETTLED_SHARE * self.recent_rate[i] * self.model.capacity_as[i]
        self.recent_a[i] = follow(self.recent_a[i], fabs(current_a - settled_a), dt_s / LOAD_S)
        moved: float = fabs(rate) * dt_s
        if rate:
            self.side_doubt[i] = follow(self.side_doubt[i], SIDE_DOUBT, moved / self.model.hysteresis_soc)
            self.resistance.drift(i, moved)
            if self.running_s - dt_s < RESTED_S and 3600 * fabs(rate) > RESTING_C_RATE:
                self.started_loaded = True
        moved += fabs(self.response.lead[i] - lead)
        moved += self.polarisation_sigma * self.lag_s * fabs(self.quick_rate[i] - quick_rate)
        self.unsettled[i] += moved
        return moved

    @cython.cfunc
    @cython.exceptval(check=False)
    def drop_v(self, i: Int, current_a: float) -> float:
        return float(
            self.resistance.factor[i] * self.response.r0_ohm[i] * current_a
            + self.resistance.branch_factor(i) * self.response.first_v[i]
            + self.response.second_v[i]
        )

    @cython.cfunc
    @cython.exceptval(check=False)
    def read(self, i: Int, voltage_v: float, current_a: float, soc: float, doubt_v: float) -> Bool:
        """Take a reading, and say whether a cell could have given it."""
        model: CellModel = self.model
        response: SlowResponse = self.response
        self.learn_resistance(i, voltage_v, current_a, on_scale(soc), doubt_v)
        self.open_circuit_v = voltage_v + self.drop_v(i, current_a)

        factor: float = self.resistance.factor[i]
        first_v: float = self.resistance.branch_factor(i) * response.first_v[i]
        lead: float = response.lead[i] if model.lag_s else self.lag_s * self.recent_rate[i]
        quick_lead: float = self.lag_s * self.quick_rate[i]
        cold: float = COLD_PER_K * (REFERENCE_C - self.temperature_c[i])
        self.slopes[OCV_SHIFT] = self.shift_sigma_v
        self.slopes[HYSTERESIS] = self.hysteresis_sigma_v * response.side[i]
        self.slopes[FIRST_BRANCH] = -self.polarisation_sigma * first_v
        self.slopes[SECOND_BRANCH] = -self.polarisation_sigma * response.second_v[i]
        self.slopes[COLD_BRANCHES] = -cold * (first_v + response.second_v[i])
        self.slopes[LEAD] = -self.polarisation_sigma * lead
        self.slopes[QUICK_LEAD] = -self.polarisation_sigma * quick_lead * QUICK_LEAD_SHARE
        self.slopes[COLD_LEAD] = -cold * lead

        rested: Bool = not self.started_loaded and (self.running_s >= RESTED_S or isnan(soc))
        earlier_rate: float = (RESTED_C_RATE if rested else EARLIER_C_RATE) / 3600
        ohmic_v: float = response.r0_ohm[i] * current_a
        load_variance: float = (
            square(ohmic_v * factor * OHMIC_SHARE)
            + square(ohmic_v + response.first_v[i]) * self.resistance.variance[i]
            + square(response.r0_ohm[i] * self.recent_a[i] * max(factor, 1.0) * LOAD_SHARE)
            + square(BRANCH_SHARE) * (square(first_v) + square(response.second_v[i]))
            + (self.resistance.scatter[i] + square(doubt_v)) / 4
        )
        more: float = 1 + max(cold, 0.0)
        self.variance_v = square(
            self.rest_sigma_v + ENTROPY_V_PER_K * fabs(self.temperature_c[i] - REFERENCE_C)
        ) + square(more * sqrt(load_variance) + self.earlier_v(i, earlier_rate * model.capacity_as[i]))
        earlier_lead: float = follow(earlier_rate * model.lag_s, 0.0, self.running_s / model.diffusion_s)
        earlier_lead *= model.diffusion_by_soc.at(model.soc_at(self.open_circuit_v, response.side[i]))
        self.earlier_lead, self.lead_share, self.least_lead = (
            earlier_lead,
            more * LEAD_SHARE,
            LEAST_LEAD * fabs(lead),
        )

        reach_v: float = OVERHANG_V + 2 * sqrt(self.variance_v)
        return bool(model.ocv.y[0] - reach_v < self.open_circuit_v < model.ocv.y[model.ocv.last] + reach_v)

    @cython.cfunc
    @cython.exceptval(check=False)
    def learn_resistance(
        self, i: Int, voltage_v: float, current_a: float, soc: float, doubt_v: float
    ) -> cython.void:
        """Where the curve is steep, the voltage behind the resistance moves in ways that are hard to tell."""
        response: SlowResponse = self.response
        open_circuit_v: float = voltage_v + self.drop_v(i, current_a)
        self.ocv.soc_at(open_circuit_v - UNSURE_V, response.side[i])
        slope: float = self.ocv.found_slope()
        self.ocv.soc_at(open_circuit_v, response.side[i])
        slope = min(slope, self.ocv.found_slope())
        # Of a step's two readings, the one that a bad joint does not move tells where the cell is.
        doubt_v += min(slope, self.last_slope[i]) * self.unsettled[i]
        self.unsettled[i], self.last_slope[i] = 0.0, slope
        behind_v: float = response.rest_v(i, soc) + response.first_v[i]
        ohmic_v: float = response.r0_ohm[i] * current_a
        self.resistance.learn(i, behind_v, voltage_v, ohmic_v, response.first_v[i], doubt_v, self.running_s)

    @cython.cfunc
    @cython.exceptval(check=False)
    def earlier_v(self, i: Int, current_a: float) -> float:
        """What is left in the RC branches of a current that stopped at the start."""
        model: CellModel = self.model
        first_s: float = model.r1_ohm[i] * model.c1_farad[i]
        if self.running_s > 20 * max(first_s, model.rc2_s):
            return 0.0
        first_v: float = follow(current_a * model.r1_ohm[i], 0.0, self.running_s / first_s)
        second_v: float = follow(2 * current_a * model.r2_ohm, 0.0, self.running_s / model.rc2_s)
        return first_v + model.bend(second_v) / 2
