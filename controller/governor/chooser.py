# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Which cells may carry a request, and a string of them that does best."""

from typing import TYPE_CHECKING, NamedTuple

import cython
import numpy as np

from controller.governor.ceilings import BY_CELL_VOLTAGE, BY_NOTHING, BY_PACK_VOLTAGE, UNLIMITED, Ceilings
from controller.governor.cells import CHARGE, DISCHARGE, Cells
from controller.governor.counts import filling_count, has_room, low_loss_count, nearest
from controller.governor.strings import Strings
from firmware_bridge.arrays import Bools
from firmware_bridge.compiled.native import Bool, ConstDoubles, Flags, Int

if TYPE_CHECKING:
    from controller.config import Config

NEARLY = cython.declare(cython.double, 0.9)
"""A cell that can carry this share of the current is worth keeping: it gives balance something to turn on."""
RELAXED = cython.declare(cython.double, 0.7)
"""What counts of a bypassed cell's voltage ceiling, which rest has raised and current would lower again."""
RESTED = cython.declare(cython.double, 0.95)
"""Likewise for its other ceilings."""

Most = tuple[float, float]
"""A power and its current, as magnitudes."""


class Choice(NamedTuple):
    string: Bools | None
    """The cells of the best string; None for every cell of the pack."""
    cells: int
    current_a: float
    voltage_v: float
    cause: int
    """Why this falls short of the request: a place in `Limit`."""
    able: Bools | None
    """Likewise, those that the planner may choose from."""
    able_a: float
    """The current that all of those can carry."""
    spread: float


@cython.cclass
class Chooser:
    _cells: Cells
    _strings: Strings
    _low_loss: Bool
    _soc_hysteresis: float
    _safe_v: ConstDoubles
    """A string at rest is left alone inside this, which reaches into the margins."""
    _full_v: float
    _able: Flags
    _possible: Flags
    _good: Flags
    _weakest: Int

    def __init__(self, config: "Config", cells: Cells) -> None:
        self._cells, self._strings = cells, Strings(cells)
        self._low_loss = config.control.count == "low_loss"
        self._soc_hysteresis = config.control.ranking.soc_hysteresis
        self._safe_v = 0.75 * np.array(config.string_voltage_v) + 0.25 * np.asarray(cells.pack_v)
        self._full_v = min(
            config.cell.ocv_table[len(config.cell.ocv_table) - 1][1], config.limits.cell_voltage_v[1]
        )
        self._able, self._possible, self._good = np.zeros((3, cells.size + 1), bool)

    def most(self, ceilings: Ceilings) -> Most:
        """What the strongest string can do."""
        strings: Strings = self._strings
        self._by_strength(ceilings, 1.0, 1.0, False)
        strings.survey(ceilings, UNLIMITED, UNLIMITED, False)
        return strings.power_w[strings.strongest], strings.current_a[strings.strongest]

    def serving(
        self, ceilings: Ceilings, wanted: float, in_amperes: Bool, allowed: float, why: Int
    ) -> Choice | None:
        """For a request's magnitude. With no string to carry any of it, the pack rests.

        The string is chosen for the whole request, even if less is `allowed`, for the cause `why`.
        """
        strings: Strings = self._strings
        if not self._find_able(ceilings, wanted, in_amperes):
            return self.resting(self._obstacle(ceilings))
        count: Int = self._count(ceilings, in_amperes)
        cause: Int = BY_NOTHING if strings.serves[count] else strings.cause(ceilings, count, self._weakest)
        if strings.delivers(count, in_amperes) > allowed:
            strings.survey(ceilings, strings.cell_a[count], allowed, in_amperes)
            cause = why
        return self._choice(
            count, (1 - 2 * ceilings.way) * strings.current_a[count], cause, strings.cell_a[count]
        )

    def resting(self, cause: Int) -> Choice | None:
        """The present string if it is safe, or else the nearest that is. None if there is no such string."""
        cells: Cells = self._cells
        strings: Strings = self._strings
        strings.clear()
        cell: Int
        for cell in range(cells.size):
            self._able[cell] = cells.in_play[cell]
            if cells.in_play[cell]:
                keen: float = (2 * cells.engaged[cell] - 1) * (2 + 2 * cells.dwelling[cell])
                strings.add(cell, keen + cells.soc[cell], False)
        strings.sort()
        present: Int = self._present()
        count: Int
        for count in range(1, strings.length + 1):
            rest_v: float = strings.rest_v[count - 1] + cells.rest_v[strings.order[count - 1]]
            strings.rest_v[count] = rest_v
            self._possible[count] = self._safe_v[0] <= rest_v <= self._safe_v[1]
            self._good[count] = cells.pack_v[0] <= rest_v <= cells.pack_v[1]
        target: Int = present or (strings.length if self._low_loss else 1)
        count = nearest(strings.length, self._possible, self._good, target, present)
        flat: Bool = cells.all_v < self._safe_v[0] <= strings.length * self._full_v
        if cells.whole_string or flat:  # a flat pack waits for the charge that brings it back
            count = strings.length
        return self._choice(count, 0.0, cause, 0.0) if count else None

    @cython.cfunc
    def _by_strength(self, ceilings: Ceilings, relaxed: float, rested: float, dwell: Bool) -> cython.void:
        """Line up the cells that can carry any current, the strongest first."""
        cells: Cells = self._cells
        self._strings.clear()
        cell: Int
        for cell in range(cells.size):
            strength_a: float = ceilings.cell_a[cell]
            if not cells.engaged[cell]:
                strength_a *= relaxed if ceilings.cause[cell] == BY_CELL_VOLTAGE else rested
            barred: Bool = dwell and cells.dwelling[cell] and not cells.engaged[cell]
            if cells.in_play[cell] and (cells.whole_string or (strength_a > 0 and not barred)):
                must: Bool = cells.whole_string or (dwell and self._held_in(ceilings, cell))
                self._strings.add(cell, min(strength_a, ceilings.string_a), must)
        self._strings.sort()

    @cython.cfunc
    def _held_in(self, ceilings: Ceilings, cell: Int) -> Bool:
        """A charge slows down for a cell that may not switch yet. A load is not made to."""
        cells: Cells = self._cells
        return bool(
            cells.dwelling[cell]
            and cells.engaged[cell]
            and (ceilings.way == CHARGE or ceilings.cell_a[cell] >= cells.current_a)
        )

    @cython.cfunc
    def _find_able(self, ceilings: Ceilings, wanted: float, in_amperes: Bool) -> Bool:
        """Mark the cells that can carry about what the best string would, and survey their strings."""
        strings: Strings = self._strings
        self._by_strength(ceilings, RELAXED, RESTED, True)
        strings.survey(ceilings, UNLIMITED, wanted, in_amperes)
        if not strings.strongest and ceilings.way == DISCHARGE:
            self._by_strength(ceilings, RELAXED, RESTED, False)
            strings.survey(ceilings, UNLIMITED, wanted, in_amperes)
        if not strings.strongest:
            return False

        served: Bool = strings.serves[strings.strongest]
        count: Int = strings.strongest
        if served:
            target: Int = strings.length if self._low_loss else 1
            count = nearest(strings.length, strings.serves, strings.serves, target, 0)
        amps: float = strings.current_a[count]
        self._mark_able(count, ceilings, amps, served)
        self._line_up(ceilings, 1.0)
        strings.survey(ceilings, self._able_a(ceilings), wanted, in_amperes)
        if served and not strings.serves[strings.strongest]:  # the weaker cells would cost power
            self._drop_weaker_than(ceilings, amps)
            self._line_up(ceilings, 1.0)
            strings.survey(ceilings, self._able_a(ceilings), wanted, in_amperes)
        return strings.strongest > 0

    @cython.cfunc
    def _mark_able(self, count: Int, ceilings: Ceilings, amps: float, served: Bool) -> cython.void:
        """The first `count` are able, and so are others that nearly match `amps`. Where voltage ends a charge
        or a discharge, noise is large beside the current, so it takes the cut-off current more to switch."""
        cells: Cells = self._cells
        strings: Strings = self._strings
        self._able[:] = False
        place: Int
        for place in range(strings.length):
            cell: Int = strings.order[place]
            strength_a: float = strings.score[cell]
            if not served and ceilings.cause[cell] == BY_CELL_VOLTAGE and cells.engaged[cell]:
                strength_a += min(cells.cutoff_a, 0.5 * amps)
            self._able[cell] = place < count or strength_a >= NEARLY * amps

    @cython.cfunc
    def _drop_weaker_than(self, ceilings: Ceilings, amps: float) -> cython.void:
        cell: Int
        for cell in range(self._cells.size):
            self._able[cell] = self._able[cell] and ceilings.cell_a[cell] >= amps

    @cython.cfunc
    def _able_a(self, ceilings: Ceilings) -> float:
        """The ceiling of the weakest able cell, which is noted."""
        self._weakest = self._strings.order[0]
        cell: Int
        for cell in range(self._cells.size):
            if self._able[cell] and ceilings.cell_a[cell] < ceilings.cell_a[self._weakest]:
                self._weakest = cell
        return float(ceilings.cell_a[self._weakest])

    @cython.cfunc
    def _line_up(self, ceilings: Ceilings, balance: float) -> cython.void:
        """The able cells in the steady ranking's order; with no `balance`, just the engaged first."""
        cells: Cells = self._cells
        self._strings.clear()
        cell: Int
        for cell in range(cells.size):
            if self._able[cell]:
                score: float = balance * (1 - 2 * ceilings.way) * cells.soc[cell]
                score += self._soc_hysteresis * cells.engaged[cell]
                self._strings.add(cell, score, cells.whole_string or self._held_in(ceilings, cell))
        self._strings.sort()

    @cython.cfunc
    def _present(self) -> Int:
        """How many of the cells lined up are engaged."""
        present: Int = 0
        place: Int
        for place in range(self._strings.length):
            present += self._cells.engaged[self._strings.order[place]]
        return present

    @cython.cfunc
    def _target(self, way: Int, present: Int) -> Int:
        return low_loss_count(self._strings, way, self._soc_hysteresis, present) if self._low_loss else 1

    @cython.cfunc
    def _count(self, ceilings: Ceilings, in_amperes: Bool) -> Int:
        strings: Strings = self._strings
        present: Int = self._present()
        target: Int = self._target(ceilings.way, present)
        served: Bool = strings.serves[strings.strongest]
        best: float = strings.delivers(strings.strongest, in_amperes)
        least: float = 0.98 * best
        if not served and ceilings.way == CHARGE and (filling := filling_count(strings, present)):
            return int(filling)
        if not served and not in_amperes:
            # Each cell adds its share of the power, so a new count must gain a fair part of one share.
            share: float = best / strings.strongest
            gains: Bool = strings.delivers(present, False) < best - 0.3 * share
            target, least = strings.strongest if gains else present, max(best - 1.5 * share, 0.6 * best)
        count: Int
        for count in range(1, strings.length + 1):
            if served:
                self._possible[count] = strings.serves[count]
                self._good[count] = has_room(strings, ceilings.way, count, strings.current_a[count])
            else:  # one cell short of the most, rather than a string that would rest at the window's edge
                self._possible[count] = strings.delivers(count, in_amperes) > least
                self._good[count] = has_room(strings, ceilings.way, count, 0.0)
        return nearest(strings.length, self._possible, self._good, target, present)

    @cython.cfunc
    def _obstacle(self, ceilings: Ceilings) -> Int:
        """Why no string carries any current: what stops most cells, or else what stops the pack."""
        stopped = np.asarray(ceilings.cause)[np.asarray(ceilings.cell_a) == 0]
        if stopped.any():
            return int(np.bincount(stopped[stopped != BY_NOTHING]).argmax())
        return int(BY_PACK_VOLTAGE if ceilings.string_a > 0 else ceilings.string_cause)

    @cython.cfunc
    def _choice(self, count: Int, current_a: float, cause: Int, able_a: float) -> Choice:
        cells: Cells = self._cells
        strings: Strings = self._strings
        string, able = np.zeros(cells.size, bool), np.zeros(cells.size, bool)
        in_string: Flags = string
        is_able: Flags = able
        lowest: float = 2.0
        highest: float = -1.0
        place: Int
        for place in range(strings.length):
            cell: Int = strings.order[place]
            in_string[cell], is_able[cell] = place < count, True
            lowest, highest = min(lowest, cells.soc[cell]), max(highest, cells.soc[cell])
        voltage_v: float = strings.rest_v[count] - strings.ohm[count] * current_a
        return Choice(
            string if count < cells.size else None,
            count,
            current_a,
            voltage_v,
            cause,
            able if strings.length < cells.size else None,
            able_a,
            highest - lowest,
        )
