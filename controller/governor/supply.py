# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""What the pack can give or take under its cells' ceilings: the figures that it publishes."""

from typing import Any, NamedTuple

import cython

from controller.governor.cells import Cells
from controller.mpc.ceilings import Ceilings
from controller.mpc.ranking import Order
from controller.mpc.string import String, current_for
from controller.mpc.tolerances import FAR
from firmware_bridge.compiled.native import Bool, ConstDoubles2, ConstFlags, Int


class Supply(NamedTuple):
    """One way, as magnitudes."""

    power_w: float
    """The most that any string can, and its current."""
    current_a: float
    weakest_a: float
    """The lowest ceiling of a cell that can carry any current."""
    stopped: int
    """How many cells in play can carry none."""
    serving_a: tuple[float, float] | None = None
    """The least and the most current at which a string meets the request, if any does."""

    def amount(self, in_amperes: bool) -> float:
        return self.current_a if in_amperes else self.power_w


@cython.final
@cython.cclass
class Survey:
    _cells: Cells
    _order: Order
    _string: String
    _cell_a: ConstDoubles2
    _end_v: ConstDoubles2
    _end_ohm: ConstDoubles2

    def __init__(self, cells: Cells) -> None:
        self._cells, self._order, self._string = cells, Order(cells.size), String()

    def most(
        self,
        ceilings: Ceilings,
        flow: Int,
        request: float = 0.0,
        in_amperes: Bool = False,
        dwelling: Any = None,
    ) -> Supply:
        """The best string of each length is that of the cells with the highest ceilings. With no `request`,
        the power is one that lasts for the ceilings' time. `dwelling` cells stay as they are."""
        cells, order, string = self._cells, self._order, self._string
        string_a = self._begin(ceilings, flow)
        fixed: ConstFlags = cells.dwelling if dwelling is None else dwelling
        held: Int = 0
        stopped: Int = 0
        weakest_a: float = FAR
        order.size = 0
        for cell in range(cells.size):
            amps, stays = self._cell_a[flow, cell], dwelling is not None and fixed[cell]
            stopped += cells.in_play[cell] and not amps
            if cells.in_play[cell] and (cells.engaged[cell] if stays else amps > 0):
                order.cells[order.size], order.key[cell] = cell, FAR if stays else min(amps, string_a)
                order.size, weakest_a = order.size + 1, min(weakest_a, amps)
                held += 1 if stays else 0
        if held or weakest_a < string_a:
            order.sort()

        best_w = best_a = highest_a = 0.0
        lowest_a = FAR
        for place in range(order.size):
            self._add(flow, order.cells[place])
            if place + 1 < held or (cells.count and place + 1 != cells.count):
                continue
            amps = self._most_a()
            power_w = amps * string.voltage(amps) if request else string.lasting_w(amps)
            if (amps > best_a) if in_amperes else (power_w > best_w):
                best_w, best_a = power_w, amps
            if 0 < request <= (amps if in_amperes else power_w):
                amps = (
                    request
                    if in_amperes
                    else current_for(request, string.emf_v, string.ohm, string.direction)
                )
                lowest_a, highest_a = min(lowest_a, amps), max(highest_a, amps)
        return Supply(best_w, best_a, weakest_a, stopped, (lowest_a, highest_a) if highest_a else None)

    def of_string(self, ceilings: Ceilings, flow: Int, engaged: ConstFlags) -> tuple[float, float]:
        """The power and the current that these very cells can hold for the ceilings' time."""
        self._begin(ceilings, flow)
        for cell in range(min(self._cells.size, len(engaged))):
            if engaged[cell]:
                self._add(flow, cell)
        amps = self._most_a()
        return float(self._string.lasting_w(amps)), float(amps)

    @cython.cfunc
    def _begin(self, ceilings: Ceilings, flow: Int) -> float:
        cells, string = self._cells, self._string
        string_a: float = ceilings.string_a[flow]
        self._cell_a, self._end_v, self._end_ohm = ceilings.cell_a, ceilings.end_v, ceilings.end_ohm
        string.lowest_v, string.highest_v = cells.floor_v(flow), cells.top_v(flow)
        string.clear(flow, cells.size * cells.switch_ohm, string_a, 0)
        return string_a

    @cython.cfunc
    @cython.inline
    def _add(self, flow: Int, cell: Int) -> cython.void:
        end_v, end_ohm, amps = self._end_v[flow, cell], self._end_ohm[flow, cell], self._cell_a[flow, cell]
        self._string.add(self._cells.rest_v[cell], self._cells.r0_ohm[cell], end_v, end_ohm, amps, 0)

    @cython.cfunc
    @cython.inline
    def _most_a(self) -> float:
        """Zero for a string that would rest outside the window."""
        string = self._string
        return string.most_a() if string.lowest_v <= string.emf_v <= string.highest_v else 0.0
