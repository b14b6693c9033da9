"""How much current each cell can take, and so how much power the pack can give or absorb.

Currents here are magnitudes; `direction` is 1 for discharge and -1 for charge.
"""

from dataclasses import dataclass

import numpy as np

from controller.mpc.bounds import LOWER, UPPER
from controller.mpc.model import CellStates
from controller.mpc.plan import Limit
from controller.mpc.problem import Problem
from firmware_bridge.arrays import Floats, Ints

CELL_LIMITS = (Limit.SOC, Limit.CELL_VOLTAGE, Limit.TEMPERATURE)


@dataclass(frozen=True, eq=False)
class Headroom:
    """Each cell as a voltage behind a resistance, at its worst over the time asked for."""

    emf_v: Floats
    ohm: Floats
    by_limit_a: Floats
    """The current that each of `CELL_LIMITS` allows each engaged cell; zero for one already past it."""
    rated_a: float
    switch_heat_a: float
    """The current at which switch losses alone would overheat a bypassed cell."""

    @property
    def cell_a(self) -> Floats:
        lowest: Floats = self.by_limit_a.min(axis=0)
        return lowest

    def strings(self, order: Ints, string_ohm: float) -> tuple[Floats, Floats, Floats]:
        """Voltage, resistance and allowed current of the first cell in `order`, the first two, and so on."""
        allowed_a = np.minimum.accumulate(self.cell_a[order]).clip(max=min(self.rated_a, self.switch_heat_a))
        return self.emf_v[order].cumsum(), self.ohm[order].cumsum() + string_ohm, allowed_a


def headroom(problem: Problem, state: CellStates, direction: float, stages: int = 1) -> Headroom:
    """What the cells can carry for `stages` periods. Exact for one stage; on the safe side for more."""
    model, bounds, forecast = problem.model, problem.bounds, problem.forecast
    side = LOWER if direction > 0 else UPPER
    rated_a = abs(bounds.current_a[1 - side])
    soc_per_amp = (direction * stages) * forecast.soc_per_amp
    by_soc_a = (state.soc - bounds.soc[side]) / soc_per_amp

    # As time passes the OCV moves and the RC branch charges: both act as more resistance.
    charged = 1 - forecast.rc_decay**stages
    reach_a = np.minimum(np.maximum(by_soc_a, 1e-6), rated_a)
    moved_v = np.abs(model.ocv(state.soc - soc_per_amp * reach_a) - model.ocv(state.soc))
    drift_ohm = model.r1_ohm * charged + moved_v / reach_a
    emf_v, ohm = model.rest_voltage(state.soc, state.rc_current_a), model.r0_ohm
    later_v = emf_v + model.r1_ohm * charged * state.rc_current_a
    rc_peak_a = state.rc_current_a
    if stages > 1:
        emf_v, ohm = direction * np.minimum(direction * emf_v, direction * later_v), ohm + drift_ohm
        rc_peak_a = np.abs(state.rc_current_a) + charged * rated_a
    # Where the OCV is steep, a cell could pass under load now and yet rest outside its limit afterwards.
    limit_v = bounds.cell_voltage_v[side]
    by_voltage_a = np.minimum(
        direction * (emf_v - limit_v) / ohm, direction * (later_v - limit_v) / drift_ohm
    )

    by_heat_a, switch_heat_a = _thermal_ceilings(problem, state, rc_peak_a, stages)
    by_limit_a = np.maximum(np.array([by_soc_a, by_voltage_a, by_heat_a]), 0.0)
    return Headroom(emf_v, ohm, by_limit_a, rated_a, switch_heat_a)


def _thermal_ceilings(
    problem: Problem, state: CellStates, rc_current_a: Floats, stages: int
) -> tuple[Floats, float]:
    """For each cell if engaged, and for the string. A cell that is too hot already may get no hotter."""
    model, (coldest, hottest), now_c = problem.model, problem.bounds.temperature_c, state.temperature_c
    left = problem.forecast.thermal_decay**stages
    settling_c = (np.maximum(hottest, now_c) - left * now_c) / (1 - left)
    spare_w = model.conductance_w_per_k * (settling_c - model.ambient_c) - model.r1_ohm * rc_current_a**2
    spare_w = np.maximum(spare_w, 0.0)
    engaged_a = np.sqrt(spare_w / (model.r0_ohm + model.switch_ohm)) * (
        (coldest <= now_c) & (now_c <= hottest)
    )
    return engaged_a, (float(spare_w.min()) / model.switch_ohm) ** 0.5 if model.switch_ohm else np.inf


def current_for(power_w: Floats | float, emf_v: Floats, signed_ohm: Floats) -> Floats:
    """The smaller current at which a string moves `power_w`; past its peak if no current does.

    `signed_ohm` is the resistance times the direction, so the string's voltage is `emf_v - signed_ohm * a`.
    """
    return 2 * power_w / (emf_v + np.sqrt(np.maximum(emf_v * emf_v - 4 * power_w * signed_ohm, 0.0)))


def voltage_ceiling_a(emf_v: Floats, signed_ohm: Floats, pack_voltage_v: tuple[float, float]) -> Floats:
    """The current at which a string reaches a pack-voltage limit, or the peak of its power curve."""
    lowest, highest = pack_voltage_v
    return (emf_v - np.where(signed_ohm > 0, np.maximum(emf_v / 2, lowest), highest)) / signed_ohm


def available_power_w(problem: Problem, direction: float) -> float:
    """The power, as a magnitude, that one string can hold over the whole horizon within every limit."""
    model, state = problem.model, problem.state
    room = headroom(problem, state, direction, problem.stages)
    order = np.argsort(-room.cell_a, kind="stable")
    emf_v, ohm, allowed_a = room.strings(order, model.string_ohm)
    amps = np.minimum(allowed_a, voltage_ceiling_a(emf_v, direction * ohm, problem.bounds.pack_voltage_v))
    late_v = emf_v - direction * ohm * amps
    # The other extreme: the same current on the cells as they are now.
    rest_v = model.rest_voltage(state.soc, state.rc_current_a)[order].cumsum()
    early_v = rest_v - direction * (model.r0_ohm[order].cumsum() + model.string_ohm) * amps
    lower_v, higher_v = np.minimum(early_v, late_v), np.maximum(early_v, late_v)
    lowest, highest = problem.bounds.pack_voltage_v
    holds = (lower_v >= lowest - 1e-9) & (higher_v <= highest + 1e-9)
    return float((amps * lower_v).max(where=holds, initial=0.0))
