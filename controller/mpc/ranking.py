# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The order in which cells are engaged. A plan engages the first few and bypasses the rest."""

from typing import Any

import cython
import numpy as np

from controller.mpc.cell import Cell
from controller.mpc.energy import Energy
from controller.mpc.pack import Pack
from controller.mpc.tolerances import FAR, NO_VOLTAGE_V, SAME_SCORE
from controller.mpc.views import doubles
from firmware_bridge.compiled.native import Doubles, Doubles2, Int, Ints

SHORT_RUN = cython.declare(cython.int, 16)


@cython.final
@cython.cclass
class Order:
    """Cells by a key, highest first. The sort is stable, so the key sorted by last counts most."""

    cells: Ints
    key: Doubles
    size: Int
    terms: Doubles2
    """Room for the parts of a score."""
    _merged: Ints

    def __init__(self, cells: Int) -> None:
        self.cells, self._merged = np.zeros(cells, np.int64), np.zeros(cells, np.int64)
        self.key, self.terms = np.zeros(cells), np.zeros((3, cells))

    @cython.cfunc
    def reset(self, size: Int) -> None:
        self.size = size
        for i in range(size):
            self.cells[i] = i

    @cython.cfunc
    def sort(self) -> None:
        self._sort(0, self.size)

    @cython.cfunc
    def _sort(self, start: Int, end: Int) -> None:
        if end - start <= SHORT_RUN:
            self._insert(start, end)
            return
        middle = (start + end) // 2
        self._sort(start, middle)
        self._sort(middle, end)
        if self.key[self.cells[middle - 1]] >= self.key[self.cells[middle]]:
            return
        # Which half comes next is as good as random, so it is added up rather than branched on.
        left, right = start, middle
        while left < middle and right < end:
            one, other = self.cells[left], self.cells[right]
            from_left: Int = int(self.key[one] >= self.key[other])
            self._merged[left + right - middle] = other + from_left * (one - other)
            left, right = left + from_left, right + 1 - from_left
        for place in range(left, middle):
            self._merged[place + right - middle] = self.cells[place]
        for place in range(start, right):
            self.cells[place] = self._merged[place]

    @cython.cfunc
    def _insert(self, start: Int, end: Int) -> None:
        for place in range(start + 1, end):
            cell, hole = self.cells[place], place
            while hole > start and self.key[self.cells[hole - 1]] < self.key[cell]:
                self.cells[hole], hole = self.cells[hole - 1], hole - 1
            self.cells[hole] = cell


@cython.cfunc
def rank_cells(pack: Pack, energy: Energy, order: Order) -> Int:
    """Order the pack's cells, and return how many at the head must stay engaged to serve their dwell time.

    Between equal scores, the lower position in the pack comes first.
    """
    problem, size, stage = pack.problem, pack.size, pack.stages[0]
    needed_a: float = problem.needed_a
    order.reset(size)
    if problem.score is not None:
        score = doubles(problem.score, size)
        for i in range(size):
            order.key[i] = score[i]
        order.sort()
        for i in range(size):  # whatever the score, the cells that can carry the current come first
            order.key[i] = min(pack.ceiling_a[stage.flow, i], needed_a)
    elif pack.priced:
        for i in range(size):
            order.key[i] = energy.worth(i, needed_a)
    elif problem.control.ranking.kind == "weighted":
        _weighted_scores(pack, order.key, order.terms, problem.control.ranking.weights)
    else:
        head_start: float = problem.control.ranking.soc_hysteresis
        for i in range(size):
            order.key[i] = stage.direction * pack.cells[i].soc + head_start * pack.cells[i].was_engaged
    order.sort()
    held = _sort_by_dwell(pack, order)
    unranked: list[Cell] = pack.cells.copy()
    for i in range(size):
        pack.cells[i] = unranked[order.cells[i]]
    pack.sum_prefixes()
    if pack.priced:
        energy.sum_prefixes()
    return held


@cython.cfunc
def _sort_by_dwell(pack: Pack, order: Order) -> Int:
    """Cells that have just been engaged go first. Those just bypassed go last, where no count reaches."""
    held: Int = 0
    barred: Int = 0
    for i in range(pack.size):
        cell = pack.cells[i]
        order.key[i] = (1.0 if cell.was_engaged else -1.0) if cell.dwelling else 0.0
        held += order.key[i] > 0
        barred += order.key[i] < 0
    if held or barred:
        order.sort()
    pack.most = min(pack.most, pack.size - barred)
    return held


@cython.cfunc
def _weighted_scores(pack: Pack, scores: Doubles, terms: Doubles2, weights: Any) -> None:
    """The paper's score (section IV-A): voltage headroom, SOC and SOH, each normalised by its range."""
    stage, direction = pack.stages[0], pack.stages[0].direction
    weakest_v = FAR
    for i in range(pack.size):
        weakest_v = min(weakest_v, direction * pack.cells[i].ocv.at(pack.cells[i].soc))
    string_v = max(direction * weakest_v * stage.count_floor, NO_VOLTAGE_V)
    expected_a = min(stage.power_w / string_v, stage.rated_a)

    for i in range(pack.size):
        cell = pack.cells[i]
        loaded_v = cell.ocv.at(cell.soc) + cell.offset_v - direction * expected_a * cell.r0_ohm
        # Headroom is the distance to the limit ahead; the limit itself drops out in normalising.
        terms[0, i] = min(max(loaded_v - cell.r1_ohm * cell.rc_a, cell.lowest_v), cell.highest_v)
        terms[1, i], terms[2, i], scores[i] = cell.soc, -1 / cell.soh, 0.0
    # With the paper's weights, the fullest but most worn cell ties with its opposite, and rounding decides.
    # The paper's figures depend on that, so the order of these operations must stay as it is.
    _add_normalised(scores, terms[0], pack.size, direction * weights.voltage)
    _add_normalised(scores, terms[1], pack.size, direction * weights.soc)
    _add_normalised(scores, terms[2], pack.size, weights.soh)


@cython.cfunc
def _add_normalised(scores: Doubles, values: Doubles, size: Int, weight: float) -> None:
    lowest, highest, mean = FAR, -FAR, _pairwise_sum(values, 0, size) / size
    for i in range(size):
        lowest, highest = min(lowest, values[i]), max(highest, values[i])
    scale = weight / (highest - lowest) if highest - lowest > SAME_SCORE else 0.0
    for i in range(size):
        scores[i] += (values[i] - mean) * scale


@cython.cfunc
def _pairwise_sum(values: Doubles, start: Int, size: Int) -> float:
    """Rounded as NumPy's `sum` rounds it: halves of up to 128 values, each in eight lanes."""
    if size > 128:
        half = size // 16 * 8
        return _pairwise_sum(values, start, half) + _pairwise_sum(values, start + half, size - half)
    end: Int = start + size // 8 * 8
    total: float = _lanes(values, start, end, 8)
    for i in range(end, start + size):
        total += values[i]
    return total


@cython.cfunc
def _lanes(values: Doubles, start: Int, end: Int, lanes: Int) -> float:
    if lanes > 1:
        return _lanes(values, start, end, lanes // 2) + _lanes(values, start + lanes // 2, end, lanes // 2)
    total: float = 0.0
    for i in range(start, end, 8):
        total += values[i]
    return total
