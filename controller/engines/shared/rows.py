# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Constraints as linear rows over a box's options.

SOC, temperature, voltage and spread at a late stage all depend on the currents before it. Each becomes one
inequality that every plan in the box satisfies if it keeps the true constraint. The search adds those that
its relaxation breaks; the MICP takes all that could bind. docs/explanation/method.md derives them.
"""

import cython
import numpy as np

from controller.engines.shared.box import Option, Tube
from controller.mpc.check import (
    CELL_VOLTAGE,
    CURTAILMENT,
    PACK_VOLTAGE,
    SOC,
    SPREAD,
    TEMPERATURE,
    Breach,
    Trajectory,
)
from controller.mpc.pack import Pack
from controller.mpc.tolerances import CELL_TOLERANCE, FAR, NO_CURRENT_A, NO_VOLTAGE_V, PACK_TOLERANCE
from firmware_bridge.compiled.native import Bool, Doubles, Doubles2, Int, fabs

NO_LIMIT = cython.declare(cython.int, -1)
"""In place of a constraint, for a row that only ties the relaxation together."""


@cython.final
@cython.cclass
class Row:
    """Summed over the stages, the chosen option's `fixed + per_amp * current` and the stage's `per_slack *
    slack`, plus `per_excess` times what balance costs beyond its tangent, is at most `cap`."""

    constraint: Int
    stage: Int
    """The last that has a part in it. The options up to there number `size`."""
    size: Int
    fixed: Doubles
    per_amp: Doubles
    per_slack: Doubles
    per_excess: float
    moves: Bool
    """Whether the transitions into `stage` are taken off its left side too. No bound uses such a row."""
    cap: float
    multiplier: float
    source: Breach
    """What it was written for, if its constraint is a cell limit."""

    def __init__(self) -> None:
        self.fixed = self.per_amp = self.per_slack = np.zeros(0)

    @cython.cfunc
    def clear(self, tube: Tube, constraint: Int, stage: Int) -> None:
        """Become 0 <= 0, over the options up to the end of `stage`."""
        self.constraint, self.stage, self.size = constraint, stage, tube.first[stage + 1]
        self.per_excess = self.cap = self.multiplier = 0.0
        self.moves = False
        if self.fixed.shape[0] < self.size:
            self.fixed, self.per_amp = np.empty((2, 2 * tube.size))
        if self.per_slack.shape[0] <= stage:
            self.per_slack = np.empty(tube.pack.most_stages)
        for o in range(self.size):
            self.fixed[o] = self.per_amp[o] = 0.0
        for t in range(stage + 1):
            self.per_slack[t] = 0.0

    @cython.cfunc
    def to_amperes(self) -> None:
        """Scale the largest `per_amp` to 1, so that one tolerance suits every row."""
        largest = 0.0
        for o in range(self.size):
            largest = max(largest, fabs(self.per_amp[o]))
        scale = 1 / largest if largest > 1e-15 else 1.0
        for o in range(self.size):
            self.fixed[o] *= scale
            self.per_amp[o] *= scale
        for t in range(self.stage + 1):
            self.per_slack[t] *= scale
        self.cap *= scale


@cython.cfunc
def add_row(total: Row, row: Row, times: float) -> None:
    """`row` may not end later than `total`, and `times` may not be negative."""
    for o in range(row.size):
        total.fixed[o] += times * row.fixed[o]
        total.per_amp[o] += times * row.per_amp[o]
    for t in range(row.stage + 1):
        total.per_slack[t] += times * row.per_slack[t]
    total.per_excess += times * row.per_excess
    total.cap += times * row.cap


@cython.final
@cython.cclass
class RequiredEmf:
    """The open-circuit string voltage that an option needs: at least (side 1) or at most (side -1)
    `volts + per_amp * current - per_slack * slack`, to keep a pack-voltage limit or the power balance."""

    constraint: Int
    """`PACK_VOLTAGE`, or `CURTAILMENT` for (current + slack) * voltage = power."""
    side: float
    volts: float
    per_amp: float
    per_slack: float

    @cython.cfunc
    def of(self, pack: Pack, option: Option) -> None:
        power_w, ohm = pack.stages[option.stage].power_w, option.direction * option.ohm
        self.per_amp, self.per_slack = ohm, 0.0
        if self.constraint == PACK_VOLTAGE:
            self.volts = (pack.lowest_v if self.side > 0 else pack.highest_v) - self.side * PACK_TOLERANCE
        elif power_w <= NO_CURRENT_A or (self.side < 0 and option.least_a <= NO_CURRENT_A):
            self.volts = -self.side * FAR
        elif self.side > 0:  # voltage = power / (current + slack), which is above its tangent
            touch_v = max(option.high_v - ohm * option.amps, NO_VOLTAGE_V)
            self.volts, self.per_slack = 2 * touch_v, touch_v * touch_v / power_w
            self.per_amp -= self.per_slack
        else:  # voltage <= power / current, which is below its chord
            power_w += PACK_TOLERANCE * (pack.highest_v + PACK_TOLERANCE)  # the check lets slack be below 0
            self.volts = power_w / option.least_a + power_w / option.most_a
            self.per_amp -= power_w / (option.least_a * option.most_a)

    @cython.cfunc
    def may_bind(self, pack: Pack, option: Option, width_v: float) -> Bool:
        """Become the option's need. False if it is met at any current, up to `width_v` from the edge."""
        self.of(pack, option)
        return (
            min(self.spare_v(option, option.least_a, 0.0), self.spare_v(option, option.most_a, 0.0)) < width_v
        )

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def edge_v(self, option: Option) -> float:
        """The voltage in the option's range that comes nearest to meeting the need."""
        return option.high_v if self.side > 0 else option.low_v

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def spare_v(self, option: Option, amps: float, slack_a: float) -> float:
        """How far the voltage may be from that edge."""
        return self.side * (self.edge_v(option) - self.volts - self.per_amp * amps + self.per_slack * slack_a)


@cython.final
@cython.cclass
class RowWriter:
    pack: Pack
    tube: Tube
    near: Trajectory
    """Where the rows' lines come closest to their curves."""
    _sag_ohm: Doubles2
    """(stage, count): what one ampere through that prefix, then, takes off the voltage in question."""

    def __init__(self, tube: Tube, near: Trajectory) -> None:
        self.pack, self.tube, self.near = tube.pack, tube, near
        self._sag_ohm = np.zeros((self.pack.most_stages, self.pack.most_cells + 1))

    @cython.cfunc
    def cell_limit(self, row: Row, breach: Breach) -> None:
        """The row for the constraint of `breach`."""
        row.clear(self.tube, breach.constraint, breach.stage)
        cell, side, row.source = self.pack.cells[breach.cell], breach.side, breach
        if breach.constraint == SOC:
            self._add_charge(row, breach.cell, -side * cell.soc_per_amp)
            row.cap = cell.highest_soc - cell.soc if side > 0 else cell.soc - cell.lowest_soc
        elif breach.constraint == SPREAD:
            other = self.pack.cells[breach.other]
            self._add_charge(row, breach.cell, -cell.soc_per_amp)
            self._add_charge(row, breach.other, other.soc_per_amp)
            row.cap = self.pack.spread_bound - cell.soc + other.soc
        elif breach.constraint == CELL_VOLTAGE:
            idle_v = self._add_sag(row, breach.cell, breach.cell + 1, -side)
            for o in range(self.tube.first[row.stage], row.size):
                option = self.tube.options[o]
                row.per_amp[o] = -side * option.direction * cell.r0_ohm if option.count > breach.cell else 0.0
            row.cap = cell.highest_v - idle_v if side > 0 else idle_v - cell.lowest_v
        elif breach.constraint == TEMPERATURE:
            idle_c = self._add_heat(row, breach.cell, side)
            row.cap = cell.hottest_c - idle_c if side > 0 else idle_c - cell.coldest_c
        row.cap += CELL_TOLERANCE  # so that the bound holds for every plan that the check lets through
        row.to_amperes()

    @cython.cfunc
    def string_voltage(self, row: Row, need: RequiredEmf, first: Int, end: Int) -> None:
        """The row that holds options `first` up to `end`, of one stage, to their need.

        It follows the cells of the first of them through the earlier stages. The rest are at their best.
        """
        core = self.tube.options[first]
        row.clear(self.tube, PACK_VOLTAGE if need.constraint == PACK_VOLTAGE else NO_LIMIT, core.stage)
        row.cap = need.side * (self._add_sag(row, 0, core.count, need.side) - need.edge_v(core))
        width_v = core.high_v - core.low_v
        for o in range(self.tube.first[core.stage], row.size):
            option = self.tube.options[o]
            if first <= o < end and need.may_bind(self.pack, option, width_v):
                row.fixed[o], row.per_amp[o] = -need.spare_v(option, 0.0, 0.0), need.side * need.per_amp
                row.per_slack[row.stage] = min(row.per_slack[row.stage], -need.per_slack)
            else:  # whatever the earlier stages do, the row lets this option be
                row.fixed[o] = -width_v
        row.to_amperes()

    @cython.cfunc
    def sag(self, row: Row, t: Int, count: Int) -> float:
        """The prefix rests at stage `t` at no more than the voltage returned, less the row's left side."""
        row.clear(self.tube, NO_LIMIT, t)
        return self._add_sag(row, 0, count, 1.0)

    @cython.cfunc
    def slack_cap(self, row: Row, t: Int) -> None:
        row.clear(self.tube, CURTAILMENT, t)
        row.per_slack[t], row.cap = 1.0, self.tube.box[t].most_slack_a

    @cython.cfunc
    def transitions(self, row: Row, t: Int, side: float) -> None:
        """There are at least as many into stage `t` as the count rises (side 1) or falls (side -1) by."""
        row.clear(self.tube, NO_LIMIT, t)
        row.moves = True
        for o in range(self.tube.first[t - 1], row.size):
            option = self.tube.options[o]
            row.fixed[o] = (side if option.stage == t else -side) * option.count

    @cython.cfunc
    def _add_charge(self, row: Row, i: Int, per_amp: float) -> None:
        """Add so much for each ampere of discharge through cell `i`."""
        for o in range(row.size):
            option = self.tube.options[o]
            if option.count > i:
                row.per_amp[o] += option.direction * per_amp

    @cython.cfunc
    def _add_sag(self, row: Row, start: Int, end: Int, side: float) -> float:
        """Cells `start` up to `end` rest, at the row's stage, at no more (side 1) or no less (side -1) than
        the voltage returned, less their sag from earlier currents. Add `side` times that sag."""
        tube, t, idle_v = self.tube, row.stage, 0.0
        for earlier in range(t):
            self._sag_ohm[earlier, start] = 0.0
        for i in range(start, end):
            cell = self.pack.cells[i]
            slope = cell.ocv.best_slope(tube.low_soc[t, i], self.near.soc[t, i], tube.high_soc[t, i], side)
            by_soc, by_rc, left = slope * cell.soc_per_amp, cell.r1_ohm * (1 - cell.rc_decay), 1.0
            for earlier in range(t - 1, -1, -1):
                self._sag_ohm[earlier, i + 1] = self._sag_ohm[earlier, i] + by_soc + by_rc * left
                left *= cell.rc_decay
            idle_v += cell.ocv.intercept(slope, tube.low_soc[t, i], tube.high_soc[t, i], side)
            idle_v += slope * cell.soc + cell.offset_v - cell.r1_ohm * cell.rc_a * left
        for o in range(tube.first[t]):
            option = tube.options[o]
            shared = min(max(option.count, start), end)
            row.per_amp[o] += side * option.direction * self._sag_ohm[option.stage, shared]
        return idle_v

    @cython.cfunc
    def _add_heat(self, row: Row, i: Int, side: float) -> float:
        """Add `side` times what the currents add to cell `i`'s temperature, and return the rest of it.

        Losses are squares: x² >= (p + q) x - p q if p = q (a tangent), and <= it if p <= x <= q (a chord).
        """
        tube, near, cell = self.tube, self.near, self.pack.cells[i]
        left = 1.0  # the share of this stage's rise that remains at the row's
        per_rc_amp: float = 0.0  # what the RC current after this stage adds
        rest_k: float = 0.0
        for t in range(row.stage, -1, -1):
            kelvin_per_w = left * (1 - cell.thermal_decay) * cell.kelvin_per_w
            for o in range(tube.first[t], tube.first[t + 1]):
                option = tube.options[o]
                p, q = (option.amps, option.amps) if side > 0 else (option.least_a, option.most_a)
                engaged = 1.0 if option.count > i else 0.0
                per_square = kelvin_per_w * (cell.switch_ohm + engaged * cell.r0_ohm)
                through_rc = engaged * option.direction * (1 - cell.rc_decay) * per_rc_amp
                row.fixed[o], row.per_amp[o] = (
                    -side * per_square * p * q,
                    side * (per_square * (p + q) + through_rc),
                )
            p, q = (
                (near.rc_a[t, i], near.rc_a[t, i])
                if side > 0
                else (tube.low_rc_a[t, i], tube.high_rc_a[t, i])
            )
            rest_k -= kelvin_per_w * cell.r1_ohm * p * q
            per_rc_amp = per_rc_amp * cell.rc_decay + kelvin_per_w * cell.r1_ohm * (p + q)
            left *= cell.thermal_decay
        return cell.ambient_c + left * (cell.temperature_c - cell.ambient_c) + rest_k + per_rc_amp * cell.rc_a
