# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The strings that a list of cells can form: its first cell, its first two, and so on."""

import cython
import numpy as np

from controller.governor.ceilings import BY_PACK_VOLTAGE, UNLIMITED, Ceilings
from controller.governor.cells import CHARGE, Cells
from controller.mpc.ranking import Order
from firmware_bridge.compiled.native import Bool, Doubles, Flags, Int, Ints, sqrt


@cython.final
@cython.cclass
class Strings:
    """Add cells with a score each, `sort` them, then `survey`. Its tables go by the number of cells."""

    cells: Cells
    length: Int
    order: Ints
    score: Doubles
    _ranking: Order
    fewest: Int
    """Shorter strings do not count: they would leave out a cell that must stay in."""

    rest_v: Doubles
    ohm: Doubles
    cell_a: Doubles
    """What the weakest cell, or the pack as a whole, allows."""
    window_a: Doubles
    """What the pack-voltage window allows; 0 for a string that would rest outside it."""
    current_a: Doubles
    power_w: Doubles
    serves: Flags
    strongest: Int
    """The string that comes nearest to the request, or 0 if none can carry any current."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self._ranking = cells, Order(cells.size)
        self.order, self.score = self._ranking.cells, self._ranking.key
        self.rest_v, self.ohm, self.cell_a, self.window_a, self.current_a, self.power_w = np.zeros(
            (6, cells.size + 1)
        )
        self.serves = np.zeros(cells.size + 1, bool)

    @cython.cfunc
    @cython.exceptval(check=False)
    def clear(self) -> cython.void:
        self.length = self.fewest = 0

    @cython.cfunc
    @cython.exceptval(check=False)
    def add(self, cell: Int, score: float, must: Bool) -> cython.void:
        self.order[self.length], self.score[cell] = cell, UNLIMITED if must else score
        self.length += 1
        self.fewest += must

    @cython.cfunc
    def sort(self) -> None:
        """Highest score first, and between equals the one added first."""
        self._ranking.size = self.length
        self._ranking.sort()

    @cython.cfunc
    def survey(self, ceilings: Ceilings, most_a: float, wanted: float, in_amperes: Bool) -> cython.void:
        """What each string does towards a request, a magnitude, with no more current than `most_a`."""
        cells: Cells = self.cells
        sign: float = 1 - 2 * ceilings.way
        floor_v: float = cells.floor_v(ceilings.way)
        now_v: float = 0.0
        later_v: float = 0.0
        now_ohm: float = cells.size * cells.switch_ohm
        later_ohm: float = now_ohm
        most_a = min(most_a, ceilings.string_a)
        self.strongest = 0
        count: Int
        for count in range(1, self.length + 1):
            cell: Int = self.order[count - 1]
            now_v += cells.rest_v[cell]
            later_v += ceilings.later_v[cell]
            now_ohm += cells.r0_ohm[cell]
            later_ohm += ceilings.later_ohm[cell]
            most_a = min(most_a, ceilings.cell_a[cell])

            window_a: float = 0.0
            if count >= self.fewest and floor_v <= now_v <= cells.pack_v[1]:
                if ceilings.way == CHARGE:
                    window_a = min(
                        (cells.pack_v[1] - now_v) / now_ohm, (cells.pack_v[1] - later_v) / later_ohm
                    )
                else:  # past half the voltage, more current gives less power
                    window_a = min(
                        min(now_v - floor_v, now_v / 2) / now_ohm,
                        min(later_v - floor_v, later_v / 2) / later_ohm,
                    )
            self.rest_v[count], self.ohm[count] = now_v, now_ohm
            self.cell_a[count], self.window_a[count] = most_a, max(window_a, 0.0)

            amps: float = min(most_a, self.window_a[count])
            power_w: float = amps * (now_v - sign * now_ohm * amps)
            self.serves[count] = wanted <= (amps if in_amperes else power_w)
            if self.serves[count]:
                amps = wanted
                if not in_amperes:
                    amps = 2 * wanted / (now_v + sqrt(max(now_v * now_v - 4 * sign * now_ohm * wanted, 0.0)))
                power_w = amps * (now_v - sign * now_ohm * amps)
            elif wanted == UNLIMITED:  # what can be held until the time is up
                power_w = min(power_w, amps * (later_v - sign * later_ohm * amps))
            self.current_a[count], self.power_w[count] = amps, power_w
            if self.delivers(count, in_amperes) > self.delivers(self.strongest, in_amperes):
                self.strongest = count

    @cython.cfunc
    @cython.exceptval(check=False)
    def delivers(self, count: Int, in_amperes: Bool) -> float:
        return float(self.current_a[count] if in_amperes else self.power_w[count])

    @cython.cfunc
    @cython.exceptval(check=False)
    def share(self, count: Int) -> float:
        """How much of the cells' own ceiling the window leaves a string."""
        return float(min(self.window_a[count] / max(self.cell_a[count], 1e-9), 1.0))

    @cython.cfunc
    def cause(self, ceilings: Ceilings, count: Int, weakest: Int) -> Int:
        """The limit that holds back the string of `count`, under the ceiling of the cell `weakest`."""
        if self.window_a[count] < self.cell_a[count]:
            return int(BY_PACK_VOLTAGE)
        return int(
            ceilings.string_cause
            if ceilings.string_a <= ceilings.cell_a[weakest]
            else ceilings.cause[weakest]
        )
