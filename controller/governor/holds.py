# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Hysteresis: what stays empty, full, cold or hot until it has clearly come back.

A real cell that stops at a limit relaxes away from it, and so does an estimate of its SOC. Neither gives it
any charge. So a hold on an empty or full cell wears off only with current the other way, and the readings
must then agree as well. A full cell also loses charge by standing, so time wears its hold off too.
"""

from typing import TYPE_CHECKING, NamedTuple

import cython
import numpy as np

from controller.governor.cells import Cells
from controller.mpc.string import CHARGE
from firmware_bridge.arrays import Floats
from firmware_bridge.compiled.native import Bool, ConstDoubles, Doubles2, Int

if TYPE_CHECKING:
    from controller.config import Config

LONGEST_LAST_STEP_S = cython.declare(cython.double, 60.0)
"""A cell is at its SOC limit when it has less left than the cut-off current moves in a period, or in this."""
LONG_WAIT_S = cython.declare(cython.double, 3600.0)
"""After this, a full cell whose readings have fallen back may be charged again."""
RELEASE_CELLS = cython.declare(cython.double, 0.25)
"""A held pack need come back by no more than this share of a cell's voltage, as its window may be narrow."""
FAR_SOC = cython.declare(cython.double, 0.15)
"""This far from its end, a cell was held by a wild reading, and is released at once."""


class Holds(NamedTuple):
    span_c: Floats
    """Two rows: the coldest and the warmest that each cell is taken to be. NaN before the first reading."""
    held: Floats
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
        span_c, held = holds.span_c.copy(), holds.held.copy()
        self._follow_temperatures(span_c)
        latches: Doubles2 = held
        flow: Int
        for flow in range(2):
            self._judge_cells(latches, flow, elapsed_s)
            self._judge_pack(latches, flow, elapsed_s)
        return Holds(span_c, held)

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
    def _judge_cells(self, held: Doubles2, flow: Int, elapsed_s: float) -> None:
        cells: Cells = self._cells
        sign: float = 1 - 2 * flow
        last_step_as: float = cells.cutoff_a * min(cells.period_s, LONGEST_LAST_STEP_S)
        cell: Int
        for cell in range(cells.size):
            if not cells.in_play[cell] or (flow == CHARGE and cells.dwelling[cell] and cells.engaged[cell]):
                continue
            capacity_as: float = cells.capacity_as[cell] * cells.soh[cell]
            left_soc: float = sign * (cells.soc[cell] - cells.stop_soc[flow, cell])
            left_v: float = sign * (cells.rest_v[cell] - cells.edge_v[flow])
            if left_soc * capacity_as < last_step_as or left_v < cells.cutoff_a * cells.r0_ohm[cell]:
                held[flow, cell] = 1.0
            elif held[flow, cell]:
                back_soc: float = -sign * cells.engaged[cell] * cells.current_a * elapsed_s / capacity_as
                is_back: Bool = (
                    left_soc > self._soc[flow] and sign * (cells.rest_v[cell] - self._release_v[flow]) > 0
                )
                held[flow, cell] = self._worn(held[flow, cell], flow, back_soc, elapsed_s, left_soc, is_back)

    @cython.cfunc
    def _judge_pack(self, held: Doubles2, flow: Int, elapsed_s: float) -> None:
        cells: Cells = self._cells
        sign: float = 1 - 2 * flow
        floor_v: float = cells.floor_v(flow)
        string_v: float = 0.0
        left_soc: float = 0.0
        ohm: float = cells.size * cells.switch_ohm
        count: Int = 0
        place: Int
        for place in range(cells.size * (2 if cells.count else 1)):
            cell: Int = place % cells.size
            if cells.count and cells.engaged[cell] != (place < cells.size):
                continue  # a held count takes the standing string first, and then the spares
            # A discharge lasts longest on every cell that is left, and a charge on the fewest that will do.
            if count == cells.count if cells.count else flow == CHARGE and string_v >= floor_v:
                break
            if cells.in_play[cell] and not held[flow, cell]:
                string_v += cells.rest_v[cell]
                left_soc += sign * (cells.soc[cell] - cells.stop_soc[flow, cell])
                ohm += cells.r0_ohm[cell]
                count += 1
        left_v: float = (
            cells.pack_v[1] - string_v if flow == CHARGE else string_v - floor_v
        ) - cells.cutoff_a * ohm
        hold: float = held[flow, cells.size]
        spent: Bool = count < max(cells.count, 1) or string_v < floor_v or left_v < 0
        if hold:
            back_soc: float = -sign * cells.current_a * elapsed_s / cells.capacity_as[0]
            is_back: Bool = not spent and left_v > min(count * self._cell_v, RELEASE_CELLS * string_v / count)
            held[flow, cells.size] = self._worn(
                hold, flow, back_soc, elapsed_s, left_soc / max(count, 1), is_back
            )
        elif spent:
            held[flow, cells.size] = 1.0

    @cython.cfunc
    def _worn(
        self, held: float, flow: Int, back_soc: float, elapsed_s: float, left_soc: float, is_back: Bool
    ) -> float:
        held -= back_soc / max(self._soc[flow], 1e-9) + (elapsed_s / LONG_WAIT_S if flow == CHARGE else 0.0)
        return 0.0 if is_back and (held <= 0 or left_soc > FAR_SOC) else min(max(held, 1e-9), 1.0)
