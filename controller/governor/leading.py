# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""The string for a load that sets its own current."""

from typing import TYPE_CHECKING

import cython
import numpy as np

from controller.governor.ceilings import BY_NOTHING, UNLIMITED, Ceilings
from controller.governor.cells import Cells
from controller.governor.chooser import Choice, Chooser, Most
from controller.governor.counts import has_room, nearest
from controller.governor.strings import Strings
from firmware_bridge.compiled.native import Bool, Doubles, Flags, Int, fabs

if TYPE_CHECKING:
    from controller.config import Config


@cython.final
@cython.cclass
class LoadChooser(Chooser):
    _other: Flags
    """The cells that are able the other way."""
    _worth: Doubles

    def __init__(self, config: "Config", cells: Cells) -> None:
        super().__init__(config, cells)
        self._other, self._worth = np.zeros(cells.size + 1, bool), np.zeros(cells.size + 1)

    def following(self, out: Ceilings, back: Ceilings, idle_a: float) -> tuple[Choice | None, Most, Most]:
        """For a load that leads: a string, and the most that it can give and take.

        The load may turn round at any moment, so the count is one that suits both ways as well as any does.
        """
        cells: Cells = self._cells
        strings: Strings = self._strings
        charging: Bool = cells.current_a < -idle_a
        idle: Bool = fabs(cells.current_a) <= idle_a
        ahead: Ceilings = back if charging else out
        behind: Ceilings = out if charging else back
        both_ways: Bool = self._find_able(behind, UNLIMITED, False)
        self._other[:] = self._able
        if not self._find_able(ahead, UNLIMITED, False):
            if not both_ways:
                return self.resting(BY_NOTHING), (0.0, 0.0), (0.0, 0.0)
            ahead, behind = behind, ahead
            self._find_able(ahead, UNLIMITED, False)
        elif idle and both_ways:
            self._keep_those_able_both_ways(ahead)
        if idle:
            self._line_up(ahead, 0.0)

        count: Int = self._count_for_both_ways(ahead, behind, idle)
        strings.survey(out, UNLIMITED, UNLIMITED, True)
        discharge_w, discharge_a = strings.power_w[count], strings.current_a[count]
        strings.survey(back, UNLIMITED, UNLIMITED, True)
        charge_w, charge_a = strings.power_w[count], strings.current_a[count]
        current_a: float = min(max(cells.current_a, -charge_a), discharge_a)
        most_a: float = charge_a if current_a < 0 else discharge_a
        choice = self._choice(count, current_a, BY_NOTHING, most_a)
        return choice, (discharge_w, discharge_a), (charge_w, charge_a)

    @cython.cfunc
    def _keep_those_able_both_ways(self, ceilings: Ceilings) -> cython.void:
        """If they are enough. An idle load may want either."""
        cells: Cells = self._cells
        string_v: float = 0.0
        cell: Int
        for cell in range(cells.size):
            string_v += cells.rest_v[cell] if self._able[cell] and self._other[cell] else 0.0
        if string_v > cells.pack_v[0]:
            for cell in range(cells.size):
                self._able[cell] = self._able[cell] and self._other[cell]

    @cython.cfunc
    def _count_for_both_ways(self, ahead: Ceilings, behind: Ceilings, idle: Bool) -> Int:
        """Each count is worth the smaller share of the cells' own ceiling that the window leaves it."""
        strings: Strings = self._strings
        count: Int
        strings.survey(behind, UNLIMITED, UNLIMITED, True)
        for count in range(1, strings.length + 1):
            self._worth[count] = strings.share(count)
        strings.survey(ahead, UNLIMITED, UNLIMITED, True)
        best: float = 0.0
        for count in range(1, strings.length + 1):
            self._worth[count] = min(max(self._worth[count], 0.01), strings.share(count))
            best = max(best, self._worth[count])
        for count in range(1, strings.length + 1):
            self._possible[count] = self._worth[count] > 0 and self._worth[count] >= 0.8 * best
            self._good[count] = self._worth[count] >= best and has_room(strings, ahead.way, count, 0.0)
        present: Int = self._present()
        target: Int = present if idle and present else self._target(ahead.way, present)
        return nearest(strings.length, self._possible, self._good, target, present)
