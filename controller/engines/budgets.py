"""Limits as budgets that the stages share.

SOC, temperature, voltage and spread at a late stage all depend on the currents before it. Each becomes
one linear inequality that every plan in a box satisfies if it keeps the true limit. The search prices the
budgets that it runs into; the MICP takes all that could bind as its rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.engines.box import ROUNDING, Box, Reach
from controller.engines.prefixes import Prefixes
from controller.mpc.bounds import LOWER, UPPER
from controller.mpc.check import Breach, Outcome, SoftLimit
from controller.mpc.forecast import fading
from controller.mpc.model import PackModel
from controller.mpc.plan import Limit
from firmware_bridge.arrays import Bools, Floats

BUDGETED = (Limit.SOC, Limit.TEMPERATURE, Limit.CELL_VOLTAGE, Limit.PACK_VOLTAGE, SoftLimit.SPREAD)


@dataclass(frozen=True, eq=False)
class Budget:
    """Summed over the stages, the chosen prefix's `fixed + per_amp * current` is at most `cap`."""

    per_amp: Floats
    cap: float
    fixed: Floats | float = 0.0

    def plus(self, other: "Budget", times: float) -> "Budget":
        return Budget(
            self.per_amp + times * other.per_amp,
            self.cap + times * other.cap,
            self.fixed + times * other.fixed,
        )

    def least_use(self, least_a: Floats, most_a: Floats) -> Floats:
        return self.fixed + self.per_amp * np.where(self.per_amp > 0, least_a, most_a)

    def admits(self, box: Box) -> Bools:
        """The prefixes that fit when every other stage uses as little as it can."""
        use = self.least_use(box.least_a, box.most_a)
        least = use.min(axis=1, where=box.allowed, initial=np.inf, keepdims=True)
        admitted: Bools = use - least <= self.cap - least.sum() + ROUNDING * 1e-3
        return admitted


def budget_for(prefixes: Prefixes, reach: Reach, breach: Breach, near: Outcome | None = None) -> Budget:
    """The budget that stands for the constraint of `breach` within `reach`, closest to it at `near`."""
    problem, cell = prefixes.problem, breach.cell
    soc = problem.state.soc
    if breach.limit is Limit.TEMPERATURE:
        return _temperature(prefixes, reach, breach, near)
    if breach.limit is Limit.CELL_VOLTAGE:
        return _cell_voltage(prefixes, reach, breach)
    if breach.limit is Limit.PACK_VOLTAGE:
        return _pack_voltage(prefixes, reach, breach)
    drained = (prefixes.stages <= breach.stage)[:, None] * problem.forecast.soc_per_amp
    drawn = _through(prefixes, cell, drained[:, cell])
    if breach.limit is SoftLimit.SPREAD:
        drawn_from_other = _through(prefixes, breach.other, drained[:, breach.other])
        return Budget(drawn_from_other - drawn, problem.spread_bound - soc[cell] + soc[breach.other])
    sign = 1 if breach.side == LOWER else -1
    return Budget(sign * drawn, sign * (soc[cell] - problem.bounds.soc[breach.side, cell]))


def possible_breaches(prefixes: Prefixes, reach: Reach) -> Iterator[Breach]:
    """Every cell constraint that the box does not already guarantee, the latest stages first."""
    problem, current_a = prefixes.problem, reach.cell_current_a
    forecast, bounds = problem.forecast, problem.bounds
    soc = forecast.soc(current_a[::-1])[:, 1:]
    voltage = forecast.rest_voltage(current_a[::-1]) - problem.model.r0_ohm * current_a[::-1]
    # Coldest with no losses at all; hottest with every current at its largest.
    largest_a = np.abs(current_a).max(axis=0)
    largest_rc_a = np.abs(forecast.rc_current(current_a)).max(axis=0)
    temperature = np.array([
        forecast.temperature(share * largest_a, share * largest_rc_a, share * largest_a[:, 0])[1:]
        for share in (0, 1)
    ])  # fmt: skip
    too_wide = soc[UPPER, -1, :, None] - soc[LOWER, -1] > problem.spread_bound
    for fullest, emptiest in np.argwhere(too_wide).tolist():
        yield Breach(SoftLimit.SPREAD, problem.stages - 1, UPPER, fullest, emptiest)
    limits = (Limit.SOC, Limit.CELL_VOLTAGE, Limit.TEMPERATURE)
    at_risk = np.array([
        [values[LOWER] < allowed[LOWER], values[UPPER] > allowed[UPPER]]
        for values, allowed in (
            (soc, bounds.soc), (voltage, bounds.cell_voltage_v), (temperature, bounds.temperature_c)
        )
    ])  # fmt: skip
    for stage, limit, side, cell in np.argwhere(at_risk.transpose(2, 0, 1, 3))[::-1].tolist():
        yield Breach(limits[limit], stage, side, cell)


def ocv_band(model: PackModel, low_soc: Floats, high_soc: Floats) -> tuple[Floats, Floats]:
    """Two parallel lines that enclose the OCV curve over each SOC range: slope, and both intercepts."""
    high_soc = np.maximum(high_soc, low_soc + 1e-8)
    slope = (model.ocv(high_soc) - model.ocv(low_soc)) / (high_soc - low_soc)
    # The curve strays furthest from its chord at one of the table's points.
    knots = model.ocv_soc[(model.ocv_soc > low_soc.min()) & (model.ocv_soc < high_soc.max())]
    points = np.append(knots, -np.inf).clip(low_soc[..., None], high_soc[..., None])
    intercepts = model.ocv(points) - slope[..., None] * points
    return slope, np.array([intercepts.min(axis=-1), intercepts.max(axis=-1)])


def _through(prefixes: Prefixes, cell: int, per_stage: Floats) -> Floats:
    """A table from what one ampere of discharge through `cell` does at each stage."""
    return prefixes.direction * per_stage[:, None] * (prefixes.columns >= cell)


def _voltage_line(prefixes: Prefixes, reach: Reach, breach: Breach, cells: slice) -> tuple[float, Floats]:
    """The sum of these cells' voltages at the breach's stage, erring away from its limit: the value with no
    current at all, and what one ampere of discharge through each cell takes off it at each stage."""
    problem, stage = prefixes.problem, breach.stage
    model, forecast, state = problem.model, problem.forecast, problem.state
    soc_per_amp, decay, r1_ohm = forecast.soc_per_amp[cells], forecast.rc_decay[cells], model.r1_ohm[cells]
    soc = state.soc[cells] - soc_per_amp * reach.cell_current_a[::-1, :stage, cells].sum(axis=1)
    slope, intercepts = ocv_band(model, soc[LOWER], soc[UPPER])
    age = stage - 1 - prefixes.stages[:, None]
    sag_ohm = (
        slope * soc_per_amp * (age >= 0) + r1_ohm * fading(decay, age) + model.r0_ohm[cells] * (age == -1)
    )
    idle_v = intercepts[1 - breach.side] + slope * state.soc[cells] + model.offset_v[cells]
    return float((idle_v - r1_ohm * decay**stage * state.rc_current_a[cells]).sum()), sag_ohm


def _cell_voltage(prefixes: Prefixes, reach: Reach, breach: Breach) -> Budget:
    cell, sign = breach.cell, 1 if breach.side == LOWER else -1
    idle_v, sag_ohm = _voltage_line(prefixes, reach, breach, slice(cell, cell + 1))
    room_v = idle_v - prefixes.problem.bounds.cell_voltage_v[breach.side, cell]
    return Budget(sign * _through(prefixes, cell, sag_ohm[:, 0]), sign * room_v)


def _pack_voltage(prefixes: Prefixes, reach: Reach, breach: Breach) -> Budget:
    """For the one prefix that ends at `breach.cell`. Any other there is credited all that it could need."""
    problem, stage, last, box = prefixes.problem, breach.stage, breach.cell, reach.box
    sign = 1 if breach.side == LOWER else -1
    idle_v, sag_ohm = _voltage_line(prefixes, reach, breach, slice(last + 1))
    shared_ohm = sag_ohm.cumsum(axis=1)[:, np.minimum(prefixes.columns, last)]
    shared_ohm[stage] = (shared_ohm[stage] + problem.model.string_ohm) * (prefixes.columns == last)
    per_amp = sign * prefixes.direction * shared_ohm
    cap = sign * (idle_v - problem.bounds.pack_voltage_v[breach.side])
    most_use = np.maximum(per_amp * box.least_a, per_amp * box.most_a)
    earlier_use = most_use[:stage].max(axis=1, where=box.allowed[:stage], initial=-np.inf).sum()
    fixed = np.zeros_like(per_amp)
    fixed[stage] = (cap - earlier_use) * (prefixes.columns != last)
    return Budget(per_amp, cap, fixed)


def _temperature(prefixes: Prefixes, reach: Reach, breach: Breach, near: Outcome | None) -> Budget:
    """Losses are squares: bounded below by a tangent, and above by a chord."""
    problem, stage, cell, box = prefixes.problem, breach.stage, breach.cell, reach.box
    model, forecast, state = problem.model, problem.forecast, problem.state
    decay, rc_decay = forecast.thermal_decay[cell], forecast.rc_decay[cell]
    stages = prefixes.stages
    kelvin_per_w = fading(decay, stage - stages) / model.conductance_w_per_k[cell]

    def line(low: Floats, touch: Floats, high: Floats) -> tuple[Floats, Floats]:
        return (2 * touch, -(touch**2)) if breach.side == UPPER else (low + high, -low * high)

    low_rc_a, high_rc_a = forecast.rc_current(reach.cell_current_a)[:, :-1, cell]
    touch_a, touch_rc_a = box.most_a, (low_rc_a + high_rc_a) / 2
    if near:
        its_own = prefixes.columns == near.engaged.sum(axis=1, keepdims=True) - 1
        touch_a = np.where(its_own, np.abs(near.current_a)[:, None], touch_a)
        touch_rc_a = near.rc_current_a[:-1, cell].clip(low_rc_a, high_rc_a)

    ohmic = kelvin_per_w[:, None] * (model.switch_ohm + model.r0_ohm[cell] * (prefixes.columns >= cell))
    slope, intercept = line(box.least_a, touch_a, box.most_a)
    rc_slope, rc_intercept = line(low_rc_a, touch_rc_a, high_rc_a)
    rc_weight = kelvin_per_w * model.r1_ohm[cell]
    through_rc = (rc_weight * rc_slope) @ fading(rc_decay, stages[:, None] - stages - 1)

    idle_c = model.ambient_c + decay ** (stage + 1) * (state.temperature_c[cell] - model.ambient_c)
    idle_c += rc_weight @ (rc_intercept + rc_slope * rc_decay**stages * state.rc_current_a[cell])
    sign = 1 if breach.side == UPPER else -1
    return Budget(
        per_amp=sign * (ohmic * slope + _through(prefixes, cell, through_rc)),
        cap=sign * (problem.bounds.temperature_c[breach.side, cell] - idle_c),
        fixed=sign * ohmic * intercept,
    )
