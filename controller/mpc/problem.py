"""One step's control problem (paper, sections II-B and III)."""

import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.config import Config
from controller.config.control import Control
from controller.mpc.bounds import LOWER, UPPER, Bounds
from controller.mpc.forecast import Forecast
from controller.mpc.model import CellStates, PackModel
from firmware_bridge.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Problem:
    """The cells in play, in some order, and the power asked of them at each stage."""

    control: Control
    model: PackModel
    bounds: Bounds
    state: CellStates
    power_w: Floats
    spread_bound: float
    positions: Ints
    """Where in the pack each of these cells sits, from 0."""
    was_engaged: Bools
    dwelling: Bools
    """Cells that switched less than the minimum dwell time ago."""
    counts: tuple[int, int] = (0, sys.maxsize)
    """The fewest and the most cells that any stage may engage. A relaxed plan keeps to it if it can."""
    preference: Floats | None = None
    """A score for each cell, highest first, in place of the ranking's own."""

    @classmethod
    def from_config(
        cls, config: Config, state: CellStates, power_w: Floats, spread_bound: float
    ) -> "Problem":
        """A problem with no past: every cell is in play, and none was engaged before."""
        model = PackModel.from_config(config)
        bounds = Bounds.from_config(config, config.control.margins)
        bounds = bounds.yielding_to(model, state, Bounds.from_config(config))
        none = np.zeros(model.cells, dtype=bool)
        return cls(
            config.control, model, bounds, state, power_w, spread_bound, np.arange(model.cells), none, none
        )

    def take(self, cells: Ints) -> "Problem":
        """The same problem for these cells, in this order. The others stay bypassed and do not count."""
        return Problem(
            self.control,
            self.model.take(cells),
            self.bounds.take(cells),
            self.state.take(cells),
            self.power_w,
            self.spread_bound,
            self.positions[cells],
            self.was_engaged[cells],
            self.dwelling[cells],
            self.counts,
            None if self.preference is None else self.preference[cells],
        )

    @property
    def stages(self) -> int:
        return len(self.power_w)

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast(self.model, self.state, self.control.period_s, self.stages)

    @cached_property
    def direction(self) -> Floats:
        """1 for discharge or no request, -1 for charge, at each stage."""
        return np.where(self.power_w < 0, -1.0, 1.0)

    @cached_property
    def current_limit_a(self) -> Floats:
        """The largest current magnitude in each stage's direction."""
        return np.where(self.power_w < 0, -self.bounds.current_a[LOWER], self.bounds.current_a[UPPER])

    @cached_property
    def max_slack_a(self) -> Floats:
        """The curtailment cap at each stage, as a current."""
        return np.abs(self.power_w) * (self.control.max_curtailment / self.bounds.pack_voltage_v[LOWER])

    @cached_property
    def count_floor(self) -> Floats:
        """The fewest cells that could hold the pack voltage and carry each stage's request."""
        needed_v = np.maximum(np.abs(self.power_w) / self.current_limit_a, self.bounds.pack_voltage_v[LOWER])
        return np.ceil(needed_v / float(self.bounds.cell_voltage_v[UPPER].max()) - 1e-9)

    @cached_property
    def health_cost(self) -> Floats:
        """What engaging each cell for one stage adds to the objective."""
        weight = self.control.weights.soh / (self.stages * self.model.switches)
        return weight * self.control.end_of_life_soh / self.state.soh

    @cached_property
    def balance_weight(self) -> float:
        """What multiplies each squared SOC deviation in the objective."""
        return self.control.weights.soc / (self.stages * self.model.switches * self.spread_bound**2)

    @cached_property
    def slack_cost(self) -> Floats:
        """What one ampere of curtailment adds to the objective, at each stage."""
        return self.control.weights.curtailment / self.stages / self.current_limit_a


def next_spread_bound(control: Control, previous: float, lowest_soc: float) -> float:
    """The terminal spread bound: it tightens at a limited rate as the pack empties, and loosens at once."""
    (tight, loose), (empty, full) = control.spread.bound, control.spread.soc_band
    target = tight + (loose - tight) * min(1.0, max(0.0, (lowest_soc - empty) / (full - empty)))
    return max(target, previous - control.spread.tighten_per_s * control.period_s)
