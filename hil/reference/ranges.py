"""The variable bounds from which the model's products are derived: the limits, or what intervals prove.

With the limits alone, a fraction of a cell can lend the string a whole cell's voltage, and the relaxation
says little. Tightened ranges hold every solution of the printed model that costs no more than a known plan.
"""

from dataclasses import dataclass, replace

import numpy as np

from controller.mpc.bounds import LOWER, UPPER
from firmware_bridge.arrays import Bools, Floats
from hil.reference.data import ModelData

PASSES, CONTRACTIONS = 3, 4
ROUNDING = 1e-9
CLEARANCE = 1e-4
"""Added to both ends of each range. Narrower ones trouble the solvers' tolerances."""


@dataclass(frozen=True, eq=False)
class Ranges:
    """The first axis is (lowest, highest), the second the stage, and any third the cell."""

    count: Floats
    amps: Floats
    """The magnitude of the pack current."""
    slack_a: Floats
    pack_voltage_v: Floats
    engaged_v: Floats
    """A cell's voltage, if it is engaged."""
    bypassed_v: Floats
    soc: Floats
    """After the stage."""
    temperature_may_bind: bool = True


def printed_ranges(data: ModelData) -> Ranges:
    bounds, ones = data.problem.bounds, np.ones(data.stages)
    cell_v = bounds.cell_voltage_v[:, None, :] * ones[:, None]
    return Ranges(
        count=np.array([data.count_floor, data.cells * ones]),
        amps=np.array([0 * ones, data.rated_a * (data.power_w > 0)]),
        slack_a=np.array([0 * ones, data.max_slack_a]),
        pack_voltage_v=np.outer(bounds.pack_voltage_v, ones),
        engaged_v=cell_v,
        bypassed_v=cell_v,
        soc=bounds.soc[:, None, :] * ones[:, None],
    )


def tightened_ranges(data: ModelData, cutoff: float, prefixes_only: bool) -> Ranges | None:
    """None if no solution costs `cutoff` or less."""
    printed = ranges = printed_ranges(data)
    for _ in range(PASSES):
        rest_v, soc = _reachable(data, ranges)
        options = _Options(data, ranges, rest_v, prefixes_only)
        cost = options.least_cost()
        if not options.possible.any(axis=1).all():
            return None
        cheapest = cost.min(axis=1, where=options.possible, initial=np.inf)
        spare = cutoff - _idle_balance_cost(data) - cheapest.sum() + ROUNDING
        if spare < 0:
            return None
        room = spare - (cost - cheapest[:, None])
        kept = options.possible & (room >= 0)
        most_slack_a = options.least_slack_a + room / np.maximum(data.slack_cost, ROUNDING)[:, None]
        amps = _hull(options.amps, kept)
        drop_v = np.sort(data.direction * amps, axis=0)[::-1, :, None] * data.problem.model.r0_ohm
        ranges = Ranges(
            count=_hull(np.array([options.counts] * 2), kept),
            amps=amps,
            slack_a=_hull(np.array([np.zeros_like(room), most_slack_a]), kept).clip(*ranges.slack_a),
            pack_voltage_v=_hull(options.pack_voltage_v, kept),
            engaged_v=rest_v - drop_v,
            bypassed_v=rest_v,
            soc=soc,
        )
    return replace(
        ranges,
        amps=_cleared(ranges.amps, printed.amps),
        slack_a=_cleared(ranges.slack_a, printed.slack_a),
        pack_voltage_v=_cleared(ranges.pack_voltage_v, printed.pack_voltage_v),
        engaged_v=_cleared(ranges.engaged_v, printed.engaged_v),
        bypassed_v=_cleared(ranges.bypassed_v, printed.bypassed_v),
        soc=_cleared(ranges.soc, printed.soc),
        temperature_may_bind=_temperature_may_bind(data, ranges),
    )


class _Options:
    """Each count at each stage, taken with the best and with the worst cells for it."""

    def __init__(self, data: ModelData, ranges: Ranges, rest_v: Floats, prefixes_only: bool) -> None:
        self._data, self._prefixes_only = data, prefixes_only
        self.counts = np.arange(1.0, data.cells + 1) * np.ones((data.stages, 1))
        power_w, direction = data.power_w[:, None], data.direction[:, None]
        (least_a, most_a), (low_v, high_v) = ranges.amps[..., None], ranges.pack_voltage_v[..., None]
        emf_v = np.array([self._least_sums(rest_v[LOWER]), -self._least_sums(-rest_v[UPPER])])
        r0_ohm = data.problem.model.r0_ohm
        ohm = np.array([self._least_sums(r0_ohm), -self._least_sums(-r0_ohm)])[:, None, :] + data.string_ohm

        for _ in range(CONTRACTIONS):
            drop_v = np.sort(direction * ohm * np.array([least_a, most_a]), axis=0)
            low_v = np.maximum(low_v, emf_v[LOWER] - drop_v[UPPER])
            high_v = np.minimum(high_v, emf_v[UPPER] - drop_v[LOWER])
            leeway_v = np.where(direction > 0, emf_v[UPPER] - low_v, high_v - emf_v[LOWER])
            most_a = np.minimum(most_a, np.minimum(power_w * data.reciprocal(low_v), leeway_v / ohm[LOWER]))
            asked_a = power_w * data.reciprocal(high_v)
            least_a = np.maximum(least_a, asked_a - ranges.slack_a[UPPER, :, None])

        self.amps, self.pack_voltage_v = np.array([least_a, most_a]), np.array([low_v, high_v])
        self.least_slack_a = np.maximum(asked_a - most_a, 0.0)
        fewest, most = ranges.count[..., None]
        self.possible = (fewest <= self.counts) & (self.counts <= most)
        self.possible &= (low_v <= high_v + ROUNDING) & (least_a <= most_a + ROUNDING)

    def least_cost(self) -> Floats:
        """The balancing cost is convex, so it lies above its tangent at zero current."""
        data, problem = self._data, self._data.problem
        deviation = (problem.state.soc - problem.state.soc.mean()) / problem.spread_bound**2
        lasting = (data.stages - np.arange(data.stages)) * data.direction
        per_amp = np.outer(lasting, -2 * data.balance_cost * deviation * data.soc_per_amp)
        # For any one set of cells the cost is linear in the current, so it is least at an end of its range.
        per_cell = data.health_cost + per_amp[:, None, :] * self.amps[..., None]
        engaging = np.diagonal(self._least_sums(per_cell), axis1=-2, axis2=-1).min(axis=0)
        cost: Floats = engaging + data.slack_cost[:, None] * self.least_slack_a
        return cost

    def _least_sums(self, values: Floats) -> Floats:
        """The least that one cell's value, two cells', and so on, can add up to."""
        return (values if self._prefixes_only else np.sort(values, axis=-1)).cumsum(axis=-1)


def _reachable(data: ModelData, ranges: Ranges) -> tuple[Floats, Floats]:
    """Each cell's voltage without its ohmic drop, and its SOC, whichever stages it is engaged in."""
    state, r1_ohm = data.problem.state, data.problem.model.r1_ohm
    soc, rc_current_a = np.array([state.soc] * 2), np.array([state.rc_current_a] * 2)
    rest_v, soc_after = np.empty((2, 2, data.stages, data.cells))
    for stage, signed_a in enumerate(data.direction * ranges.amps[UPPER]):
        rest_v[:, stage] = data.ocv_intercept_v + data.ocv_slope_v * soc - r1_ohm * rc_current_a
        # The most discharge leaves the least voltage.
        cell_current_a = np.array([[max(signed_a, 0.0)], [min(signed_a, 0.0)]])
        soc = soc_after[:, stage] = soc - data.soc_per_amp * cell_current_a
        rc_current_a = data.rc_decay * rc_current_a + (1 - data.rc_decay) * cell_current_a
    return rest_v, soc_after


def _temperature_may_bind(data: ModelData, ranges: Ranges) -> bool:
    model, limits_c = data.problem.model, data.problem.bounds.temperature_c
    rise_c = np.array([data.problem.state.temperature_c - model.ambient_c] * 2)
    for most_a in ranges.amps[UPPER] + CLEARANCE:
        rise_c = data.thermal_decay * rise_c
        rise_c[UPPER] += data.kelvin_per_watt * (model.r0_ohm + model.switch_ohm) * most_a**2
        coldest_c, hottest_c = model.ambient_c + rise_c
        if (coldest_c < limits_c[LOWER]).any() or (hottest_c > limits_c[UPPER]).any():
            return True
    return False


def _idle_balance_cost(data: ModelData) -> float:
    variance = float(data.problem.state.soc.var()) / data.problem.spread_bound**2
    return data.balance_cost * data.stages * data.cells * variance


def _hull(intervals: Floats, kept: Bools) -> Floats:
    lowest = intervals[LOWER].min(axis=1, where=kept, initial=np.inf)
    return np.array([lowest, intervals[UPPER].max(axis=1, where=kept, initial=-np.inf)])


def _cleared(interval: Floats, limits: Floats) -> Floats:
    return np.array([interval[LOWER] - CLEARANCE, interval[UPPER] + CLEARANCE]).clip(*limits)
