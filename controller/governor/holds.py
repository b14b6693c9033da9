# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
# unit: governor
"""Hysteresis: what stays empty, full, cold or hot until the readings have clearly come back."""

from typing import TYPE_CHECKING, NamedTuple

import cython
import numpy as np

from controller.governor.cells import CHARGE, DISCHARGE, Cells
from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.compiled.native import Bool, ConstDoubles, Doubles2, Flags2, Int

if TYPE_CHECKING:
    from controller.config import Config

LONGEST_LAST_STEP_S = cython.declare(cython.double, 60.0)
"""A cell is at its SOC limit when it has less left than the cut-off current moves in a period, or in this."""


class Holds(NamedTuple):
    span_c: Floats
    """Two rows: the coldest and the warmest that each cell is taken to be. NaN before the first reading."""
    spent: Bools
    """Two rows: which cells are empty, and which are full."""
    pack_spent: tuple[bool, bool]
    """Likewise for the pack, whose other cells cannot hold its voltage under the cut-off current."""


def no_holds(cells: int) -> Holds:
    return Holds(np.full((2, cells), np.nan), np.zeros((2, cells), bool), (False, False))


@cython.cclass
class Hysteresis:
    _cells: Cells
    _temperature_c: float
    _cell_v: float
    _soc: ConstDoubles
    _release_v: ConstDoubles

    def __init__(self, config: "Config", cells: Cells, limit_v: Floats) -> None:
        control = config.control
        self._cells = cells
        self._temperature_c, self._cell_v = (
            control.hysteresis.temperature_c,
            control.hysteresis.cell_voltage_v,
        )
        self._soc = np.array([control.hysteresis.soc, control.charging.restart_soc])
        # On a steep curve a few millivolts hold no charge, so the voltage must also come back by that SOC.
        soc, ocv_v = np.array(config.cell.ocv_table).T
        sign = np.array([1.0, -1.0])
        back_v = np.interp(np.interp(limit_v, ocv_v, soc) + sign * np.asarray(self._soc), soc, ocv_v)
        self._release_v = sign * np.maximum(sign * back_v, sign * limit_v + self._cell_v)

    def updated(self, holds: Holds) -> Holds:
        """The holds after the state that the cells have loaded."""
        span_c, spent = holds.span_c.copy(), holds.spent.copy()
        self._follow_temperatures(span_c)
        self._judge_cells(spent, DISCHARGE)
        self._judge_cells(spent, CHARGE)
        was_empty, was_full = holds.pack_spent
        pack = self._judge_pack(spent, DISCHARGE, was_empty), self._judge_pack(spent, CHARGE, was_full)
        return Holds(span_c, spent, pack)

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
    def _judge_cells(self, spent: Flags2, way: Int) -> None:
        """Release goes by the readings alone, so that one wild reading cannot hold a cell for long."""
        cells: Cells = self._cells
        sign: float = 1 - 2 * way
        last_step_as: float = cells.cutoff_a * min(cells.period_s, LONGEST_LAST_STEP_S)
        cell: Int
        for cell in range(cells.size):
            if not cells.in_play[cell] or (way == CHARGE and cells.dwelling[cell] and cells.engaged[cell]):
                continue
            left_soc: float = sign * (cells.soc[cell] - cells.edge_soc[way, cell])
            left_as: float = left_soc * cells.capacity_as[cell] * cells.soh[cell]
            left_v: float = sign * (cells.rest_v[cell] - cells.edge_v[way])
            # A short pulse the other way moves the RC branch, but makes no room.
            back_v: float = sign * (cells.rest_v[cell] - self._release_v[way])
            back_v += min(sign * cells.r1_ohm[cell] * cells.rc_current_a[cell], 0.0)
            if left_as < last_step_as or left_v < cells.cutoff_a * cells.r0_ohm[cell]:
                spent[way, cell] = True
            elif left_soc > self._soc[way] and back_v > 0:
                spent[way, cell] = False

    @cython.cfunc
    def _judge_pack(self, spent: Flags2, way: Int, was: Bool) -> Bool:
        cells: Cells = self._cells
        floor_v: float = cells.floor_v(way)
        string_v: float = 0.0
        ohm: float = cells.size * cells.switch_ohm
        count: Int = 0
        cell: Int
        for cell in range(cells.size):
            # A discharge lasts longest on every cell that is left, and a charge on the fewest that will do.
            if way == CHARGE and string_v >= floor_v and not cells.whole_string:
                break
            if cells.in_play[cell] and not spent[way, cell]:
                string_v += cells.rest_v[cell]
                ohm += cells.r0_ohm[cell]
                count += 1
        if string_v < floor_v or not count:
            return True
        left_v: float = cells.pack_v[1] - string_v if way == CHARGE else string_v - floor_v
        back_v: float = min(count * self._cell_v, 0.25 * string_v / count) if was else 0.0
        return left_v < cells.cutoff_a * ohm + back_v
