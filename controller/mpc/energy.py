# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The `energy` objective, in joules: what each prefix costs at each stage, whatever came before it.

A plan costs the sum of these, plus its transitions between stages, plus what it leaves unserved.
"""

from typing import Any

import cython
import numpy as np

from controller.mpc.pack import Pack
from controller.mpc.tolerances import NO_VOLTAGE_V
from controller.mpc.views import pairs
from firmware_bridge.compiled.native import ConstDoubles2, Doubles, Doubles2, Int

EDGE_CELLS = cython.declare(cython.double, 0.15)
"""A string within this share of a cell's voltage of its window's edge may soon have to change again."""
EDGE_TRANSITIONS = cython.declare(cython.double, 8.0)
"""What one on the very edge costs, or one that is not ready for a load that leads. It is well above the two
transitions of a round trip, so that the count does not go back and forth at the edge."""


@cython.final
@cython.cclass
class Energy:
    pack: Pack
    switch_j: float
    """Zero for a problem with no prices."""
    _period_s: float
    _nominal_v: float
    _reserve_a: Doubles
    _charge_v: ConstDoubles2
    _coulombs: Doubles
    """By flow, over the whole horizon."""
    _prefix_v: Doubles2
    """(flow, count): the price of a coulomb, counted from the cheapest set of cells."""
    _moves: Doubles
    """By count: the transitions from the switches as they stand."""

    def __init__(self, pack: Pack) -> None:
        self.pack, self._moves = pack, np.zeros(pack.most_cells + 1)
        self._prefix_v = np.zeros((2, pack.most_cells + 1))
        self._reserve_a, self._coulombs = np.zeros((2, 2))

    @cython.cfunc
    def load(self, prices: Any) -> None:
        """After the pack has been loaded, and before it is ranked."""
        pack, self.switch_j = self.pack, 0.0
        if prices is None:
            return
        self.switch_j, charge_v, unserved, nominal_a, self._nominal_v, reserve_a = prices
        self._period_s, self._charge_v = pack.problem.control.period_s, pairs(charge_v, pack.size)
        self._reserve_a[0], self._reserve_a[1] = reserve_a
        self._coulombs[0] = self._coulombs[1] = 0.0
        for t in range(pack.horizon):
            stage = pack.stages[t]
            stage.nominal_a, stage.unserved_j = nominal_a[t], unserved[stage.flow]
            stage.unserved_j *= self._period_s * (1.0 if stage.power_w else self._nominal_v)
            self._coulombs[stage.flow] += stage.nominal_a * self._period_s

    @cython.cfunc
    def worth(self, i: Int, needed_a: float) -> float:
        """What engaging a cell for the whole horizon saves. The ranking sorts by this."""
        pack, stage = self.pack, self.pack.stages[0]
        saved_j: float = self.switch_j if pack.cells[i].was_engaged else -self.switch_j
        held_back_a = max(needed_a - pack.ceiling_a[stage.flow, i], 0.0)
        saved_j -= stage.unserved_j * held_back_a * (self._nominal_v if stage.power_w else 1.0)
        for flow in range(2):
            saved_j -= self._coulombs[flow] * self._charge_v[flow, i]
            saved_j -= EDGE_TRANSITIONS * self.switch_j * self._unready(flow, pack.ceiling_a[flow, i])
        return saved_j

    @cython.cfunc
    def sum_prefixes(self) -> None:
        pack = self.pack
        self._moves[0] = self._prefix_v[0, 0] = self._prefix_v[1, 0] = 0.0
        for i in range(pack.size):
            self._moves[0] += pack.cells[i].was_engaged
            self._prefix_v[0, 0] -= min(self._charge_v[0, i], 0.0)
            self._prefix_v[1, 0] -= min(self._charge_v[1, i], 0.0)
        for count in range(1, pack.size + 1):
            cell = pack.cells[count - 1]
            self._moves[count] = self._moves[count - 1] + (-1 if cell.was_engaged else 1)
            self._prefix_v[0, count] = self._prefix_v[0, count - 1] + self._charge_v[0, cell.index]
            self._prefix_v[1, count] = self._prefix_v[1, count - 1] + self._charge_v[1, cell.index]

    @cython.cfunc
    @cython.inline
    def cost(self, t: Int, count: Int) -> float:
        return self.string_cost(t, count) + self.charge_cost(t, count)

    @cython.cfunc
    def charge_cost(self, t: Int, count: Int) -> float:
        stage = self.pack.stages[t]
        return float(stage.nominal_a * self._period_s * max(self._prefix_v[stage.flow, count], 0.0))

    @cython.cfunc
    def string_cost(self, t: Int, count: Int) -> float:
        """The ohmic loss at the nominal power, the first transitions, and those that are likely to follow."""
        pack, stage = self.pack, self.pack.stages[t]
        emf_v, ohm = max(pack.prefix_v[count], NO_VOLTAGE_V), pack.prefix_ohm[count]
        amps = stage.nominal_a * self._nominal_v / emf_v
        transitions: float = 0.0 if t else self._moves[count]
        for flow in range(2 if stage.nominal_a or self._reserve_a[0] or self._reserve_a[1] else 0):
            now_a = amps if flow == stage.flow else 0.0
            room_v = (pack.highest_v - emf_v if flow else emf_v - pack.lowest_v) - ohm * now_a
            wanted_v = ohm * max(self._reserve_a[flow] - now_a, 0.0) + EDGE_CELLS * emf_v / max(count, 1)
            lacking = min(1 - room_v / wanted_v, 1.0) if room_v < wanted_v else 0.0
            lacking = max(lacking, self._unready(flow, pack.prefix_a[flow, count]))
            transitions += EDGE_TRANSITIONS * lacking / pack.horizon
        return float(ohm * amps * amps * self._period_s + self.switch_j * transitions)

    @cython.cfunc
    @cython.inline
    def _unready(self, flow: Int, ceiling_a: float) -> float:
        """The share of the reserve that a ceiling denies. A load that is going one way needs none the other:
        it must pass through rest to turn round."""
        if ceiling_a >= self._reserve_a[flow] or self._coulombs[1 - flow]:
            return 0.0
        return float(1 - ceiling_a / self._reserve_a[flow])
