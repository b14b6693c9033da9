# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Hysteresis: what stays empty, full, cold or hot until it has clearly come back.

A real cell that stops at a limit relaxes away from it, and so does an estimate of its SOC. Neither gives it
any charge. So a hold on an empty or full cell is a debt, which only current the other way or a long wait pays
off; the readings must then agree as well.
"""

from typing import TYPE_CHECKING, NamedTuple

import cython
import numpy as np

from controller.governor.cells import CHARGE, Cells
from firmware_bridge.arrays import Floats
from firmware_bridge.compiled.native import Bool, ConstDoubles, Doubles2, Int

if TYPE_CHECKING:
    from controller.config import Config

LONGEST_LAST_STEP_S = cython.declare(cython.double, 60.0)
"""A cell is at its SOC limit when it has less left than the cut-off current moves in a period, or in this."""
LONG_WAIT_S = cython.declare(cython.double, 3600.0)
FAR_SOC = cython.declare(cython.double, 0.15)
"""This far from its end, a cell was held by a wild reading, and owes nothing."""


class Holds(NamedTuple):
    span_c: Floats
    """Two rows: the coldest and the warmest that each cell is taken to be. NaN before the first reading."""
    owed: Floats
    """Two rows: above zero for each cell that is held as empty, and as full. A last column is for the pack,
    which is held when its other cells cannot keep up its voltage under the cut-off current."""


def no_holds(cells: int) -> Holds:
    return Holds(np.full((2, cells), np.nan), np.zeros((2, cells + 1)))


@cython.final
@cython.cclass
class Hysteresis:
    _cells: Cells
    _temperature_c: float
    _cell_v: float
    _soc: ConstDoubles
    _release_v: ConstDoubles

    def __init__(self, config: "Config", cells: Cells, limit_v: Floats) -> None:
        hysteresis = config.control.hysteresis
        self._cells = cells
        self._temperature_c, self._cell_v = hysteresis.temperature_c, hysteresis.cell_voltage_v
        self._soc = np.array([hysteresis.soc, config.control.charging.restart_soc])
        self._release_v = limit_v + np.array([self._cell_v, -self._cell_v])

    def updated(self, holds: Holds, elapsed_s: float) -> Holds:
        """The holds after the state that the cells have loaded."""
        span_c, owed = holds.span_c.copy(), holds.owed.copy()
        self._follow_temperatures(span_c)
        debts: Doubles2 = owed
        way: Int
        for way in range(2):
            self._judge_cells(debts, way, elapsed_s)
            self._judge_pack(debts, way, elapsed_s)
        return Holds(span_c, owed)

    @cython.cfunc
    def _follow_temperatures(self, span_c: Doubles2) -> None:
        """Each end follows a reading outwards at once, and inwards only from the hysteresis behind."""
        cells: Cells = self._cells
        cell: Int
        for cell in range(cells.size):
            now_c: float = cells.temperature_c[cell]
            if cells.in_play[cell]:
                cool_c: float = span_c[0, cell] if span_c[0, cell] < now_c else now_c
                warm_c: float = span_c[1, cell] if span_c[1, cell] > now_c else now_c
                span_c[0, cell] = max(cool_c, now_c - self._temperature_c)
                span_c[1, cell] = min(warm_c, now_c + self._temperature_c)

    @cython.cfunc
    def _judge_cells(self, owed: Doubles2, way: Int, elapsed_s: float) -> None:
        cells: Cells = self._cells
        sign: float = 1 - 2 * way
        last_step_as: float = cells.cutoff_a * min(cells.period_s, LONGEST_LAST_STEP_S)
        cell: Int
        for cell in range(cells.size):
            if not cells.in_play[cell] or (way == CHARGE and cells.dwelling[cell] and cells.engaged[cell]):
                continue
            capacity_as: float = cells.capacity_as[cell] * cells.soh[cell]
            left_soc: float = sign * (cells.soc[cell] - cells.stop_soc[way, cell])
            left_v: float = sign * (cells.rest_v[cell] - cells.edge_v[way])
            if left_soc * capacity_as < last_step_as or left_v < cells.cutoff_a * cells.r0_ohm[cell]:
                owed[way, cell] = 1.0
            elif owed[way, cell]:
                back_soc: float = -sign * cells.engaged[cell] * cells.current_a * elapsed_s / capacity_as
                is_back: Bool = (
                    left_soc > self._soc[way] and sign * (cells.rest_v[cell] - self._release_v[way]) > 0
                )
                owed[way, cell] = self._paid(owed[way, cell], way, back_soc, elapsed_s, left_soc, is_back)

    @cython.cfunc
    def _judge_pack(self, owed: Doubles2, way: Int, elapsed_s: float) -> None:
        cells: Cells = self._cells
        sign: float = 1 - 2 * way
        floor_v: float = cells.floor_v(way)
        string_v: float = 0.0
        left_soc: float = 0.0
        ohm: float = cells.size * cells.switch_ohm
        count: Int = 0
        cell: Int
        for cell in range(cells.size):
            # A discharge lasts longest on every cell that is left, and a charge on the fewest that will do.
            if way == CHARGE and string_v >= floor_v and not cells.whole_string:
                break
            if cells.in_play[cell] and not owed[way, cell]:
                string_v += cells.rest_v[cell]
                left_soc += sign * (cells.soc[cell] - cells.stop_soc[way, cell])
                ohm += cells.r0_ohm[cell]
                count += 1
        left_v: float = (
            cells.pack_v[1] - string_v if way == CHARGE else string_v - floor_v
        ) - cells.cutoff_a * ohm
        debt: float = owed[way, cells.size]
        spent: Bool = not count or string_v < floor_v or left_v < 0
        if debt:
            back_soc: float = -sign * cells.current_a * elapsed_s / cells.capacity_as[0]
            is_back: Bool = not spent and left_v > min(count * self._cell_v, 0.25 * string_v / count)
            owed[way, cells.size] = self._paid(
                debt, way, back_soc, elapsed_s, left_soc / max(count, 1), is_back
            )
        elif spent:
            owed[way, cells.size] = 1.0

    @cython.cfunc
    def _paid(
        self, owed: float, way: Int, back_soc: float, elapsed_s: float, left_soc: float, is_back: Bool
    ) -> float:
        owed -= back_soc / max(self._soc[way], 1e-9) + elapsed_s / LONG_WAIT_S
        return 0.0 if is_back and (owed <= 0 or left_soc > FAR_SOC) else min(max(owed, 1e-9), 1.0)
