"""Every prefix of the ranking at every stage, as one table.

Tables are (stage, prefix). Column k is the prefix that ends at ranked cell k, so it engages k + 1 cells,
and a sum over a prefix is a cumulative sum along the cells. The engines' currents are magnitudes.
"""

import numpy as np

from controller.mpc.bounds import LOWER, UPPER
from controller.mpc.headroom import voltage_ceiling_a
from controller.mpc.problem import Problem
from controller.mpc.ranking import rank
from firmware_bridge.arrays import Bools, Floats, Ints

NO_VOLTAGE_V = 1e-6


class Prefixes:
    """A problem with its cells in ranked order, and what stays fixed about each prefix."""

    def __init__(self, problem: Problem) -> None:
        order, held = rank(problem)
        self.problem = problem = problem.take(order)
        self.stages = np.arange(problem.stages)
        self.columns = np.arange(problem.model.cells)
        self.direction = problem.direction[:, None]
        self.power_w = np.abs(problem.power_w)[:, None]
        self.rated_a = problem.current_limit_a[:, None]
        self.max_slack_a = problem.max_slack_a[:, None]
        self.slack_cost = problem.slack_cost[:, None]
        self.health_cost = problem.health_cost.cumsum()
        self.signed_ohm = self.direction * (problem.model.r0_ohm.cumsum() + problem.model.string_ohm)
        self.side_ahead = np.where(problem.power_w < 0, UPPER, LOWER)
        self._limit_ahead_v = problem.bounds.cell_voltage_v[self.side_ahead]
        self._amps_per_volt = self.direction / problem.model.r0_ohm
        fewest = np.minimum(problem.count_floor, problem.model.cells)
        fewest[0] = max(fewest[0], held)
        fewest = np.maximum(fewest, problem.counts[0])
        self.allowed: Bools = (self.columns >= fewest[:, None] - 1) & (self.columns < problem.counts[1])

    def engaged(self, picks: Ints) -> Bools:
        """The switch pattern of one prefix for each stage."""
        return self.columns <= picks[:, None]

    def only(self, picks: Ints) -> Bools:
        """The table that allows just these prefixes, if they are allowed at all."""
        only: Bools = self.allowed & (self.columns == picks[:, None])
        return only

    def cell_ceiling_a(self, rest_v: Floats) -> Floats:
        """The current at which each cell reaches its voltage limit."""
        ceiling_a: Floats = (rest_v - self._limit_ahead_v) * self._amps_per_volt
        return ceiling_a

    def ceiling_a(self, rest_v: Floats, emf_v: Floats) -> Floats:
        """The most current that the rating, the pack voltage and its cells' voltages allow each prefix."""
        by_cell_a = np.minimum.accumulate(self.cell_ceiling_a(rest_v), axis=1)
        by_pack_a = voltage_ceiling_a(emf_v, self.signed_ohm, self.problem.bounds.pack_voltage_v)
        ceiling_a: Floats = np.minimum(np.minimum(by_cell_a, by_pack_a), self.rated_a)
        return ceiling_a


def string_emf_v(rest_v: Floats) -> Floats:
    """Each prefix's voltage without its ohmic drop, from that of each cell."""
    emf_v: Floats = rest_v.cumsum(axis=-1)
    return np.maximum(emf_v, NO_VOLTAGE_V)
