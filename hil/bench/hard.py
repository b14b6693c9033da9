"""Seeded states that are hard to decide, derived from a configuration's own limits.

A state far inside the limits is easy, and so is one far outside. The hard ones reach a limit within the
horizon, so cells are placed about as far from it as the request will move them. No engine has a say in this,
so two versions of packrank are given the same states.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from controller.config import Config
from controller.mpc.bounds import LOWER, UPPER, Bounds
from controller.mpc.model import CellStates, PackModel
from controller.mpc.problem import next_spread_bound
from firmware_bridge.arrays import Floats
from firmware_bridge.config.loader import override

DISCHARGE, CHARGE = 1.0, -1.0
REVERSING_SHARE = 0.3
HOT_DAY_LOAD = 0.3
"""On the hot day, this share of the largest current holds a cell just at its temperature limit."""


@dataclass(frozen=True, eq=False)
class HardState:
    kind: str
    config: Config
    """The user's, but for the ambient temperature of hot states."""
    cells: CellStates
    request_w: Floats


class _Draw:
    """A pack in mid-range under a random request, for a kind of state to move to its limit."""

    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        self.config, self.rng = config, rng
        self.model = PackModel.from_config(config)
        self.bounds = Bounds.from_config(config, config.control.margins)
        self.soh = rng.uniform(1 - rng.uniform(0.02, 0.2), 1, config.pack.cells)
        self.middle_soc: Floats = self.bounds.soc.mean(axis=0)

    def largest_a(self, direction: float, soc: Floats) -> float:
        """The largest lasting current, at the lowest pack voltage, which is where plans put the string."""
        model, lowest_v = self.model, self.bounds.pack_voltage_v[LOWER]
        if direction == CHARGE:
            return -self.bounds.current_a[LOWER]
        ohm = (model.r0_ohm + model.r1_ohm).sum() + model.string_ohm
        rated_a = self.bounds.current_a[UPPER]
        return float(np.clip((model.ocv(soc).sum() - lowest_v) / ohm, 0.02 * rated_a, rated_a))

    def currents(self, direction: float, soc: Floats, load: tuple[float, float] = (0.2, 1.0)) -> Floats:
        """A wandering current for each stage. Some turn round for a few stages, as braking does."""
        stages = self.config.control.horizon
        shape = np.exp(self.rng.normal(0, 0.5 / math.sqrt(stages), stages).cumsum())
        shape *= self.rng.uniform(*load) / shape.max()
        amps: Floats = direction * self.largest_a(direction, soc) * shape
        if stages > 2 and self.rng.random() < REVERSING_SHARE:
            first = self.rng.integers(1, stages)
            turned = slice(first, first + math.ceil(stages / 5))
            amps[turned] = -direction * np.minimum(np.abs(amps[turned]), self.largest_a(-direction, soc))
        return amps

    def pack(self, soc: Floats, amps: Floats) -> CellStates:
        """Cells that have been sharing a current like the first stage's."""
        temperature_c = np.clip(self.model.ambient_c, *self.bounds.temperature_c + np.array([[0.5], [-0.5]]))
        return CellStates(soc, self.soh, amps[0] * self.rng.uniform(0.3, 0.6, len(soc)), temperature_c)

    def balanced(self) -> Floats:
        return self.middle_soc + self.rng.normal(0, self.config.control.spread.bound[0] / 15, len(self.soh))

    def soc_travel(self, amps: Floats) -> Floats:
        """The furthest that each cell's SOC gets, if it is always engaged."""
        per_amp = self.model.soc_per_amp(self.soh, self.config.control.period_s)
        return per_amp * float(np.abs(amps.cumsum()).max())

    def distances(self) -> Floats:
        """How far each cell is from the limit, where 1 is what the horizon would use up."""
        scatter = self.rng.random(len(self.soh))
        return self.rng.uniform(0.4, 1.1) + self.rng.uniform(0.5, 4) * (scatter - float(scatter.min()))


def _near_end(draw: _Draw, direction: float) -> tuple[CellStates, Floats]:
    """Close to the SOC limit, or to the cell-voltage limit if the request meets that first."""
    model, side = draw.model, LOWER if direction == DISCHARGE else UPPER
    amps = draw.currents(direction, draw.bounds.soc[side])
    cells = draw.pack(draw.middle_soc, amps)
    drop_v = model.r0_ohm * amps[-1] + model.r1_ohm * cells.rc_current_a
    by_voltage = np.interp(draw.bounds.cell_voltage_v[side] + drop_v, model.ocv_v, model.ocv_soc)
    end = by_voltage.clip(*draw.bounds.soc)
    away = np.minimum(draw.soc_travel(amps) * draw.distances(), draw.config.control.spread.bound[0])
    return replace(cells, soc=(end + direction * away).clip(*draw.bounds.soc)), amps


def _near_empty(draw: _Draw) -> tuple[CellStates, Floats]:
    return _near_end(draw, DISCHARGE)


def _near_full(draw: _Draw) -> tuple[CellStates, Floats]:
    return _near_end(draw, CHARGE)


def _hot(draw: _Draw) -> tuple[CellStates, Floats]:
    amps = draw.currents(DISCHARGE, draw.middle_soc, load=(0.5, 1.0))
    coldest_c, hottest_c = draw.bounds.temperature_c
    cells = heated = replace(draw.pack(draw.balanced(), amps), temperature_c=hottest_c)
    for current_a in amps.tolist():
        heated = draw.model.advance(heated, draw.soh > 0, current_a, draw.config.control.period_s)
    rise_k = np.abs(heated.temperature_c - hottest_c)
    return replace(cells, temperature_c=np.maximum(hottest_c - rise_k * draw.distances(), coldest_c)), amps


def _unbalanced(draw: _Draw, excess: float | None = None) -> tuple[CellStates, Floats]:
    """The SOC spread is about at its bound, or `excess` times that."""
    amps = draw.currents(draw.rng.choice([DISCHARGE, CHARGE]), draw.middle_soc)
    bound = next_spread_bound(draw.config.control, 0.0, float(draw.middle_soc.min()))
    # The steady ranking closes the spread by itself, so it must start further out to be troubled.
    beyond = draw.rng.uniform(-0.6, 0.6) + (0.7 if draw.config.control.ranking.kind == "steady" else 0.0)
    near = bound + beyond * min(float(draw.soc_travel(amps).mean()), bound)
    scatter = draw.rng.random(len(draw.soh))
    soc = draw.middle_soc + (excess * bound if excess else near) * (scatter - scatter.min()) / np.ptp(scatter)
    return draw.pack(soc.clip(*draw.bounds.soc), amps), amps


def _infeasible(draw: _Draw) -> tuple[CellStates, Floats]:
    """One of: far out of balance, a cell past its temperature or SOC limit, or too much asked."""
    trouble, cell = draw.rng.integers(4), draw.rng.integers(len(draw.soh))
    if trouble == 0:
        return _unbalanced(draw, excess=draw.rng.uniform(2, 4))
    cells, amps = _near_empty(draw) if trouble == 1 else _unbalanced(draw, excess=0.2)
    if trouble == 1:
        cells.soc[cell] = draw.config.limits.soc[LOWER] - 0.005
    elif trouble == 2:
        cells.temperature_c[cell] = draw.config.limits.temperature_c[UPPER] + 2
    else:
        lowest_v, highest_v = draw.bounds.pack_voltage_v
        rated_a = draw.bounds.current_a[UPPER if amps[0] > 0 else LOWER]
        amps[draw.rng.integers(len(amps)) :] = 1.2 * rated_a * highest_v / lowest_v
    return cells, amps


KINDS: dict[str, Callable[[_Draw], tuple[CellStates, Floats]]] = {
    "near_empty": _near_empty,
    "near_full": _near_full,
    "hot": _hot,
    "unbalanced": _unbalanced,
    "infeasible": _infeasible,
}


def hard_states(config: Config, each: int, seed: int = 0) -> Iterator[HardState]:
    """`each` states of every kind, the kinds in turn. A longer run begins with a shorter one's states."""
    hot_day = _hot_day(config)
    for number in range(each):
        for index, (kind, place) in enumerate(KINDS.items()):
            draw = _Draw(hot_day if kind == "hot" else config, np.random.default_rng([seed, index, number]))
            cells, amps = place(draw)
            yield HardState(kind, draw.config, cells, amps * draw.bounds.pack_voltage_v[LOWER])


def _hot_day(config: Config) -> Config:
    """A well-cooled pack cannot reach its temperature limit at all, unless the air is nearly as hot."""
    draw = _Draw(config, np.random.default_rng(0))
    amps = np.full(config.pack.cells, HOT_DAY_LOAD * draw.largest_a(DISCHARGE, draw.middle_soc))
    spare_k = draw.bounds.temperature_c[UPPER] - draw.model.settling_temperature(amps, amps, amps)
    return override(config, {"pack.ambient_c": config.pack.ambient_c + max(float(spare_k.mean()), 0.0)})
