"""One step's control problem (paper, sections II-B and III)."""

import sys
from dataclasses import dataclass

import numpy as np

from controller.config import Config
from controller.config.control import Control
from controller.mpc.bounds import Bounds
from controller.mpc.model import CellStates, PackModel
from controller.mpc.prices import Pricer, Prices
from firmware_bridge.arrays import Bools, Floats, Ints


@dataclass(slots=True, eq=False)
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
    """The fewest and the most cells that any stage may engage."""
    prices: Prices | None = None
    """With these the objective is `energy`, and without them it is the paper's."""
    in_amperes: bool = False
    """`power_w` then holds currents. Zero, in either unit, is rest."""
    soft: bool = False
    """For one stage, with prices and ceilings. Any part of the request may go unserved, at its price, and a
    cell that is past a limit may stay there. So there is a plan whenever a string can hold its voltage."""
    needed_a: float = 0.0
    """A cell whose ceiling is below this would hold the string back, so it ranks lower."""
    least_a: float = 0.0
    """For a soft problem: the magnitude that its current must reach."""
    score: Floats | None = None
    """The user's ranking, highest first."""

    @classmethod
    def from_config(
        cls, config: Config, state: CellStates, power_w: Floats, spread_bound: float
    ) -> "Problem":
        """A problem with no past: every cell is in play, and none was engaged before."""
        model = PackModel.from_config(config)
        bounds = Bounds.from_config(config, config.control.margins)
        bounds = bounds.yielding_to(model, state, Bounds.from_config(config))
        none = np.zeros(model.cells, dtype=bool)
        problem = cls(
            config.control, model, bounds, state, power_w, spread_bound, np.arange(model.cells), none, none
        )
        if count := config.load.cells:
            problem.counts = (count, count)
        if config.control.objective == "energy":
            problem.prices = problem.priced(Pricer(config.control, model, bounds, count))
        return problem

    def priced(self, pricer: Pricer) -> Prices:
        """The prices for the whole of this problem, which must be in watts."""
        nominal_v = pricer.nominal_v(min(self.counts[1], self.model.cells))
        current_a = (self.power_w / nominal_v).clip(*self.bounds.current_a).tolist()
        return pricer.prices(self.state, np.ones(self.model.cells, bool), current_a, nominal_v)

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
            self.prices and self.prices.take(cells),
            self.in_amperes,
            self.soft,
            self.needed_a,
            self.least_a,
            None if self.score is None else self.score[cells],
        )

    @property
    def stages(self) -> int:
        return len(self.power_w)


def next_spread_bound(control: Control, previous: float, lowest_soc: float) -> float:
    """The terminal spread bound: it tightens at a limited rate as the pack empties, and loosens at once."""
    (tight, loose), (empty, full) = control.spread.bound, control.spread.soc_band
    target = tight + (loose - tight) * min(1.0, max(0.0, (lowest_soc - empty) / (full - empty)))
    return max(target, previous - control.spread.tighten_per_s * control.period_s)
