"""The mixed-integer convex program as the paper prints it (sections II and IV-B)."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from controller.mpc.bounds import LOWER, UPPER
from firmware_bridge.arrays import Floats
from hil.reference.backends import Backend, Term
from hil.reference.data import ModelData
from hil.reference.ranges import Ranges


class PrintedModel:
    """Full subset selection, until `restrict_to_prefixes` is called."""

    def __init__(self, backend: Backend, data: ModelData, ranges: Ranges) -> None:
        self._backend, self._data, self._ranges = backend, data, ranges
        self.engaged: list[list[Term]] = []
        """(stage, cell)"""
        self.slack_a: list[Term] = []

        state = data.problem.state
        self._soc: list[Term] = state.soc.tolist()
        self._rc_current_a: list[Term] = state.rc_current_a.tolist()
        self._temperature_c: list[Term] = state.temperature_c.tolist()
        costs, squares = [], []
        for stage in range(data.stages):
            engaged, slack_a = self._add_stage(stage)
            self.engaged.append(engaged)
            self.slack_a.append(slack_a)
            costs += [self._dot(data.health_cost, engaged), data.slack_cost[stage] * slack_a]
            squares.append(self._balancing_cost(ranges.soc[:, stage]))
        self._bound_spread()
        backend.minimise(backend.total(costs), squares)

    def restrict_to_prefixes(self, held: int) -> None:
        """The cells are in ranked order. The first `held` are serving a dwell time."""
        for engaged in self.engaged:
            for better, worse in itertools.pairwise(engaged):
                self._backend.require(better >= worse)
        if held:
            self._backend.require(self.engaged[0][held - 1] >= 1)

    def fix_by_counts(self) -> None:
        """In a prefix, a range of counts decides every cell outside it."""
        for engaged, (fewest, most) in zip(self.engaged, self._ranges.count.T.astype(int), strict=True):
            self._backend.require(engaged[fewest - 1] >= 1)
            if most < len(engaged):
                self._backend.require(engaged[most] <= 0)

    def _add_stage(self, stage: int) -> tuple[list[Term], Term]:
        backend, data, ranges = self._backend, self._data, self._ranges
        engaged = [backend.variable(0, 1, "B") for _ in range(data.cells)]
        self._defined(backend.total(engaged), ranges.count[:, stage], integer=True)

        amps, signed = ranges.amps[:, stage], np.sort(data.direction[stage] * ranges.amps[:, stage])
        current_a = backend.variable(*signed)
        if ranges.temperature_may_bind:
            self._advance_temperatures(engaged, current_a, amps**2)

        string = []
        for cell, on in enumerate(engaged):
            cell_current_a = self._product(on, current_a, signed, signed)
            engaged_v, bypassed_v = ranges.engaged_v[:, stage, cell], ranges.bypassed_v[:, stage, cell]
            voltage = self._cell_voltage(cell, cell_current_a)
            string.append(self._product(on, voltage, engaged_v, bypassed_v))
            self._advance(cell, cell_current_a, ranges.soc[:, stage, cell])

        voltage_range = ranges.pack_voltage_v[:, stage]
        pack_voltage_v = self._defined(backend.total(string) - data.string_ohm * current_a, voltage_range)
        asked_a = data.power_w[stage] * self._reciprocal(pack_voltage_v, voltage_range)
        return engaged, self._defined(asked_a - data.direction[stage] * current_a, ranges.slack_a[:, stage])

    def _cell_voltage(self, cell: int, cell_current_a: Term) -> Term:
        data, model = self._data, self._data.problem.model
        ocv = data.ocv_intercept_v[cell] + data.ocv_slope_v[cell] * self._soc[cell]
        drop_v = model.r0_ohm[cell] * cell_current_a + model.r1_ohm[cell] * self._rc_current_a[cell]
        return self._defined(-drop_v + ocv, data.problem.bounds.cell_voltage_v[:, cell])

    def _advance(self, cell: int, cell_current_a: Term, soc_range: Floats) -> None:
        data, limits_a = self._data, self._data.problem.bounds.current_a
        self._soc[cell] = self._defined(-data.soc_per_amp[cell] * cell_current_a + self._soc[cell], soc_range)
        decay, now_a = data.rc_decay[cell], data.problem.state.rc_current_a[cell]
        reach_a = (min(limits_a[LOWER], now_a), max(limits_a[UPPER], now_a))
        rc_current_a = (1 - decay) * cell_current_a + decay * self._rc_current_a[cell]
        self._rc_current_a[cell] = self._defined(rc_current_a, reach_a)

    def _advance_temperatures(self, engaged: Sequence[Term], current_a: Term, squared_range: Floats) -> None:
        """The model keeps ohmic and switch losses, and leaves out those of the RC branch."""
        data, model, limits_c = self._data, self._data.problem.model, self._data.problem.bounds.temperature_c
        squared = self._backend.variable(*squared_range)
        self._backend.require(current_a * current_a <= squared)
        for cell, on in enumerate(engaged):
            cell_squared = self._product(on, squared, squared_range, squared_range)
            heat_w = model.r0_ohm[cell] * cell_squared + model.switch_ohm * squared
            left_c = data.thermal_decay[cell] * (self._temperature_c[cell] - model.ambient_c)
            temperature_c = data.kelvin_per_watt[cell] * heat_w + left_c + model.ambient_c
            self._temperature_c[cell] = self._defined(temperature_c, limits_c[:, cell])

    def _reciprocal(self, pack_voltage_v: Term, voltage_range: Floats) -> Term:
        backend, points_v = self._backend, self._data.breakpoints_v
        first = min(int(np.searchsorted(points_v, voltage_range[LOWER], "right")), len(points_v) - 1) - 1
        points_v = points_v[first : max(int(np.searchsorted(points_v, voltage_range[UPPER])), first + 1) + 1]
        weights = [backend.variable(0, 1) for _ in points_v]
        backend.adjacent(weights)
        backend.require(backend.total(weights) == 1)
        backend.require(self._dot(points_v, weights) == pack_voltage_v)
        return self._dot(1 / points_v, weights)

    def _balancing_cost(self, soc_range: Floats) -> Term:
        backend, data = self._backend, self._data
        mean_range, scale = soc_range.mean(axis=1), 1 / data.problem.spread_bound
        mean = self._defined(backend.total(self._soc) / data.cells, mean_range)
        deviations = [
            self._defined(scale * (soc - mean), scale * (soc_range[:, cell] - mean_range[::-1]))
            for cell, soc in enumerate(self._soc)
        ]
        return backend.total(data.balance_cost * deviation * deviation for deviation in deviations)

    def _bound_spread(self) -> None:
        lowest = self._backend.variable(-math.inf, math.inf)
        for soc in self._soc:
            self._backend.require(soc >= lowest)
            self._backend.require(soc - lowest <= self._data.problem.spread_bound)

    def _product(self, on: Term, factor: Term, if_on: Floats, if_off: Floats) -> Term:
        """A binary times a factor, by four rows derived from the factor's range in either case."""
        backend = self._backend
        product = backend.variable(min(if_on[LOWER], 0.0), max(if_on[UPPER], 0.0))
        backend.require(product >= if_on[LOWER] * on)
        backend.require(product <= if_on[UPPER] * on)
        backend.require(factor - product >= if_off[LOWER] * (1 - on))
        backend.require(factor - product <= if_off[UPPER] * (1 - on))
        return product

    def _defined(self, expression: Term, limits: Floats | tuple[float, float], integer: bool = False) -> Term:
        variable = self._backend.variable(limits[LOWER], limits[UPPER], "I" if integer else "C")
        self._backend.require(variable == expression)
        return variable

    def _dot(self, weights: Floats, terms: Sequence[Term]) -> Term:
        return self._backend.total(
            weight * term for weight, term in zip(weights.tolist(), terms, strict=True)
        )
