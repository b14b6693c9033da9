"""The numbers in the printed model, worked out from the paper and not taken from the engines."""

import numpy as np

from controller.mpc.bounds import LOWER, UPPER
from controller.mpc.problem import Problem
from firmware_bridge.arrays import Floats

BREAKPOINTS = 18
"""The paper gives no count. On the study pack, this many err by up to 0.03 %, like its power tracking."""


class ModelData:
    """Arrays have one value for each cell, or for each stage."""

    def __init__(self, problem: Problem) -> None:
        control, model, state, bounds = problem.control, problem.model, problem.state, problem.bounds
        self.problem = problem
        self.stages, self.cells = problem.stages, model.cells
        period_s, lowest_v = control.period_s, bounds.pack_voltage_v[LOWER]

        self.soc_per_amp = period_s / (3600 * model.capacity_ah * state.soh)
        self.rc_decay = np.exp(-period_s / (model.r1_ohm * model.c1_farad))
        self.thermal_decay = np.exp(-period_s * model.conductance_w_per_k / model.heat_capacity_j_per_k)
        self.kelvin_per_watt = (1 - self.thermal_decay) / model.conductance_w_per_k
        self.string_ohm = model.switches * model.switch_ohm

        self.power_w = np.abs(problem.power_w)
        self.direction = np.where(problem.power_w >= 0, 1.0, -1.0)
        self.rated_a = np.where(self.direction > 0, bounds.current_a[UPPER], -bounds.current_a[LOWER])
        self.max_slack_a = control.max_curtailment * self.power_w / lowest_v
        cell_v = bounds.cell_voltage_v[UPPER].max()
        needed = np.maximum(lowest_v / cell_v, self.power_w / (cell_v * self.rated_a))
        self.count_floor = np.minimum(np.ceil(needed - 1e-9), self.cells)

        # A cell that sits on a point of the table takes the segment that the request moves it into.
        above = np.searchsorted(model.ocv_soc, state.soc, "left" if problem.power_w.sum() >= 0 else "right")
        segment = np.clip(above - 1, 0, len(model.ocv_soc) - 2)
        self.ocv_slope_v = (np.diff(model.ocv_v) / np.diff(model.ocv_soc))[segment]
        self.ocv_intercept_v = model.ocv(state.soc) + model.offset_v - self.ocv_slope_v * state.soc
        self.breakpoints_v = np.linspace(*bounds.pack_voltage_v, BREAKPOINTS)

        share = 1 / (self.stages * model.switches)
        self.health_cost = share * control.weights.soh * control.end_of_life_soh / state.soh
        self.balance_cost = share * control.weights.soc
        """Of each squared SOC deviation, measured in spread bounds."""
        self.slack_cost = control.weights.curtailment / (self.stages * self.rated_a)

    def reciprocal(self, pack_voltage_v: Floats) -> Floats:
        """One over the pack voltage, as the model interpolates it."""
        return np.interp(pack_voltage_v, self.breakpoints_v, 1 / self.breakpoints_v)
