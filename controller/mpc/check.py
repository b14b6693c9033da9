# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The plan check: run switches and currents through the exact model, price them and find any broken limit.

No plan is commanded without passing here, whichever engine made it. Each test is written so that NaN fails.
"""

from typing import Any

import cython
import numpy as np

from controller.mpc.cell import Cell
from controller.mpc.energy import Energy
from controller.mpc.pack import Pack
from controller.mpc.plan import Costs, Limit, Plan, PlanStatus
from controller.mpc.tolerances import CELL_TOLERANCE, FAR, PACK_TOLERANCE
from firmware_bridge.compiled.native import Bool, Doubles, Doubles2, Flags2, Int, fabs

# The constraints. The first four depend on earlier stages.
SOC = cython.declare(cython.int, 0)
TEMPERATURE = cython.declare(cython.int, 1)
CELL_VOLTAGE = cython.declare(cython.int, 2)
SPREAD = cython.declare(cython.int, 3)
PACK_VOLTAGE = cython.declare(cython.int, 4)
CURRENT = cython.declare(cython.int, 5)
CURTAILMENT = cython.declare(cython.int, 6)
CONSTRAINTS = ("soc", "temperature", "cell_voltage", "spread", "pack_voltage", "current", "curtailment")


@cython.final
@cython.cclass
class Breach:
    """Where a constraint is broken. For the spread, `cell` is the fullest and `other` the emptiest."""

    constraint: Int
    excess: float
    """Zero if it is kept."""
    stage: Int
    side: float
    """1 for above the highest value allowed, -1 for below the lowest."""
    cell: Int
    other: Int

    def __init__(
        self, constraint: Int, stage: Int = 0, side: float = 1.0, cell: Int = 0, other: Int = 0
    ) -> None:
        self.constraint, self.stage, self.side, self.cell, self.other = constraint, stage, side, cell, other
        self.excess = 0.0

    @cython.cfunc
    @cython.inline
    def note(
        self, value: float, lowest: float, highest: float, tolerance: float, stage: Int, cell: Int
    ) -> None:
        """Become this value's breach, if it is the worst so far."""
        above, below = value - highest, lowest - value
        if above <= tolerance and below <= tolerance:
            return
        excess = above if above > 0 else below if below > 0 else FAR
        if excess > self.excess:
            self.excess, self.stage, self.side, self.cell = excess, stage, 1.0 if above > 0 else -1.0, cell


@cython.final
@cython.cclass
class Trajectory:
    """A schedule on the exact model: `start`, then set `engaged` and `advance` for each stage, then `finish`.

    Tables are (stage, cell), in the pack's present order. States are those at the start of the stage.
    """

    pack: Pack
    energy: Energy
    engaged: Doubles2
    """1 or 0. Only the search's lower bound uses fractions."""
    current_a: Doubles
    """Positive for discharge."""
    soc: Doubles2
    rc_a: Doubles2
    temperature_c: Doubles2
    rest_v: Doubles2
    pack_v: Doubles
    slack_a: Doubles
    mean_soc: Doubles
    health_cost: float
    balance_cost: float
    curtailment_cost: float
    cost: float
    breaches: list[Breach]
    """The worst of each constraint."""

    def __init__(self, energy: Energy) -> None:
        self.pack, self.energy = energy.pack, energy
        pack = self.pack
        rows = pack.most_stages + 1
        self.engaged, self.soc, self.rc_a, self.temperature_c, self.rest_v = np.zeros(
            (5, rows, pack.most_cells)
        )
        self.current_a, self.pack_v, self.slack_a, self.mean_soc = np.zeros((4, rows))
        self.breaches = [Breach(constraint) for constraint in range(len(CONSTRAINTS))]

    @cython.cfunc
    def start(self) -> None:
        for i in range(self.pack.size):
            cell = self.pack.cells[i]
            self.soc[0, i], self.rc_a[0, i], self.temperature_c[0, i] = (
                cell.soc,
                cell.rc_a,
                cell.temperature_c,
            )
            self.rest_v[0, i] = cell.rest_v(cell.soc, cell.rc_a)
        for constraint in range(len(self.breaches)):
            self.breaches[constraint].excess = 0.0

    @cython.cfunc
    def engage_prefix(self, t: Int, count: Int) -> None:
        for i in range(self.pack.size):
            self.engaged[t, i] = 1.0 if i < count else 0.0

    @cython.cfunc
    def count(self, t: Int) -> Int:
        count: Int = 0
        for i in range(self.pack.size):
            count += self.engaged[t, i] > 0
        return count

    @cython.cfunc
    def advance(self, t: Int, current_a: float) -> None:
        pack, stage = self.pack, self.pack.stages[t]
        pack_v: float = -pack.string_ohm * current_a
        total_soc: float = 0.0
        shares, socs, rcs_a = self.engaged[t], self.soc[t], self.rc_a[t]
        rests_v, temperatures_c = self.rest_v[t], self.temperature_c[t]
        next_soc, next_rc_a = self.soc[t + 1], self.rc_a[t + 1]
        next_v, next_c = self.rest_v[t + 1], self.temperature_c[t + 1]
        for i in range(pack.size):
            cell, engaged = pack.cells[i], shares[i]
            voltage = rests_v[i] - cell.r0_ohm * engaged * current_a
            soc = socs[i] - cell.soc_per_amp * engaged * current_a
            temperature_c = cell.temperature_after(temperatures_c[i], rcs_a[i], engaged, current_a)
            rc_a = cell.rc_after(rcs_a[i], engaged * current_a)
            next_soc[i], next_rc_a[i], next_c[i], next_v[i] = soc, rc_a, temperature_c, cell.rest_v(soc, rc_a)
            pack_v += engaged * voltage
            total_soc += soc
            if not (
                cell.lowest_v <= voltage <= cell.highest_v
                and cell.lowest_soc <= soc <= cell.highest_soc
                and cell.coldest_c <= temperature_c <= cell.hottest_c
            ):
                self._note_cell(cell, t, i, voltage)
        # An empty string has no voltage; its slack is then counted at the lowest voltage allowed.
        slack_a = stage.whole_a(pack_v if pack_v > 0 else pack.lowest_v) - fabs(current_a)
        self.current_a[t], self.pack_v[t], self.slack_a[t] = current_a, pack_v, slack_a
        self.mean_soc[t + 1] = total_soc / pack.size
        self.breaches[PACK_VOLTAGE].note(pack_v, pack.lowest_v, pack.highest_v, PACK_TOLERANCE, t, 0)
        self.breaches[CURRENT].note(
            stage.direction * current_a, pack.least_a, stage.rated_a, PACK_TOLERANCE, t, 0
        )
        self.breaches[CURTAILMENT].note(slack_a, 0.0, stage.max_slack_a, PACK_TOLERANCE, t, 0)

    @cython.cfunc
    def check_command(self) -> None:
        """Hold the first stage, which is the one commanded, to the datasheet's own figures and to each cell's
        ceiling, and to the counts that are allowed. A cell that is too cold has a rating of zero."""
        pack, ratings, flow, amps = self.pack, self.pack.ratings, self.pack.stages[0].flow, self.current_a[0]
        rest_v: float = 0.0
        for i in range(pack.size):
            if self.engaged[0, i]:
                cell = pack.cells[i]
                rated_a = min(
                    ratings.at_temperature(flow, cell.temperature_c), ratings.at_soc(flow, cell.soc)
                )
                most_a = min(rated_a, ratings.rated_a[flow], pack.ceiling_a[flow, cell.index])
                self.breaches[CURRENT].note(fabs(amps), 0.0, most_a, PACK_TOLERANCE, 0, i)
                rest_v += self.rest_v[0, i]
        fewest, most = pack.problem.counts
        self.breaches[PACK_VOLTAGE].note(self.count(0), fewest, most, 0.0, 0, 0)
        if pack.rests_inside:
            self.breaches[PACK_VOLTAGE].note(rest_v, pack.lowest_v, pack.highest_v, PACK_TOLERANCE, 0, 0)

    @cython.cfunc
    def _note_cell(self, cell: Cell, t: Int, i: Int, voltage: float) -> None:
        lowest_v, highest_v = cell.lowest_v, cell.highest_v
        lowest_soc, highest_soc = cell.lowest_soc, cell.highest_soc
        coldest_c, hottest_c = cell.coldest_c, cell.hottest_c
        if self.pack.soft:  # it may stay as bad as it is, or as it would get with no current
            now_c = self.temperature_c[t, i]
            idle_c = cell.temperature_after(now_c, self.rc_a[t, i], 0.0, 0.0)
            lowest_v, highest_v = min(lowest_v, self.rest_v[t, i]), max(highest_v, self.rest_v[t, i])
            lowest_soc, highest_soc = min(lowest_soc, self.soc[t, i]), max(highest_soc, self.soc[t, i])
            coldest_c, hottest_c = min(coldest_c, now_c, idle_c), max(hottest_c, now_c, idle_c)
        self.breaches[CELL_VOLTAGE].note(voltage, lowest_v, highest_v, CELL_TOLERANCE, t, i)
        self.breaches[SOC].note(self.soc[t + 1, i], lowest_soc, highest_soc, CELL_TOLERANCE, t, i)
        self.breaches[TEMPERATURE].note(
            self.temperature_c[t + 1, i], coldest_c, hottest_c, CELL_TOLERANCE, t, i
        )

    @cython.cfunc
    def finish(self) -> None:
        if self.pack.priced:
            self._price_in_joules()
        else:
            self._price_as_the_paper()
        self.cost = self.health_cost + self.balance_cost + self.curtailment_cost

    @cython.cfunc
    def _price_in_joules(self) -> None:
        """For prefixes of the ranked cells."""
        energy, before = self.energy, self.count(0)
        self.health_cost = self.balance_cost = self.curtailment_cost = 0.0
        for t in range(self.pack.horizon):
            count = self.count(t)
            self.health_cost += energy.string_cost(t, count) + energy.switch_j * fabs(count - before)
            self.balance_cost += energy.charge_cost(t, count)
            self.curtailment_cost += self.pack.stages[t].unserved_cost(
                fabs(self.current_a[t]), self.pack_v[t]
            )
            before = count

    @cython.cfunc
    def _price_as_the_paper(self) -> None:
        """And check the spread that the schedule leaves."""
        pack, end = self.pack, self.pack.horizon
        health: float = 0.0
        squares: float = 0.0
        curtailment: float = 0.0
        fullest = emptiest = 0
        for t in range(end):
            curtailment += pack.stages[t].slack_cost * max(self.slack_a[t], 0.0)
        for i in range(pack.size):
            cell = pack.cells[i]
            for t in range(end):
                deviation = self.soc[t + 1, i] - self.mean_soc[t + 1]
                squares += deviation * deviation
                health += self.engaged[t, i] * cell.health_cost
            fullest = i if self.soc[end, i] > self.soc[end, fullest] else fullest
            emptiest = i if self.soc[end, i] < self.soc[end, emptiest] else emptiest
        self.health_cost, self.curtailment_cost = health, curtailment
        self.balance_cost = pack.balance_weight * squares
        spread = self.soc[end, fullest] - self.soc[end, emptiest]
        self.breaches[SPREAD].note(spread, 0.0, pack.spread_bound, CELL_TOLERANCE, end - 1, fullest)
        self.breaches[SPREAD].other = emptiest

    @cython.cfunc
    def keeps(self, constraint: Int) -> Bool:
        return self.breaches[constraint].excess == 0

    @cython.cfunc
    def is_feasible(self) -> Bool:
        broken: Int = 0
        for constraint in range(len(self.breaches)):
            broken += not self.keeps(constraint)
        return not broken

    @cython.cfunc
    def as_plan(self, status: PlanStatus, engine: str, bound: Any, nodes: Int, limited_by: Limit) -> Plan:
        pack = self.pack
        pattern, figures = np.zeros((pack.horizon, pack.switches), bool), np.empty((3, pack.horizon))
        switches: Flags2 = pattern
        table: Doubles2 = figures
        for t in range(pack.horizon):
            table[0, t], table[1, t] = self.current_a[t], self.current_a[t] * self.pack_v[t]
            table[2, t] = max(self.slack_a[t], 0.0)
        for i in range(pack.size):
            position = pack.cells[i].position
            for t in range(pack.horizon):
                switches[t, position] = self.engaged[t, i] > 0
        costs = Costs(float(self.health_cost), float(self.balance_cost), float(self.curtailment_cost))
        current_a, power_w, slack_a, voltage_v = figures[0], figures[1], figures[2], float(self.pack_v[0])
        return Plan(
            status, engine, pattern, current_a, power_w, slack_a, costs, bound, nodes, limited_by, voltage_v
        )
