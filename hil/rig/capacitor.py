"""What the string's switches do to a stock inverter's capacitor, which has no choke before it."""

import math

from hil.plant.pack import SimulatedPack
from hil.plant.watch import Violation
from hil.rig.settings import Inverter

RINGS = 2
"""A disturbance is followed for this many periods of the circuit's ring, after the last switch has moved."""
STEPS = 400
"""Of the integration, in that time."""


class Capacitor:
    """A series RLC circuit under a constant load, with the diodes of every cell whose switches are both open.

    Such a cell is out of the string for a discharge and in it for a charge, so it lets no surge through.
    The capacitor carries the load meanwhile, and the surge comes when a switch closes.
    """

    def __init__(self, settings: Inverter, pack: SimulatedPack, string_ohm: float, largest_a: float) -> None:
        self.largest_surge_a = self.largest_swing_v = 0.0
        """How far switching has taken the current beyond the load's, and the voltage from the string's."""
        self._pack, self._largest_a = pack, largest_a
        self._farad, self._henry = settings.link_farad, settings.cable_henry
        self._ohm = settings.cable_ohm + string_ohm
        self._settle_s = RINGS * 2 * math.pi * math.sqrt(self._henry * self._farad)
        self._contacts = pack.contacts
        self._since_s: float | None = None
        self._moves = 0
        pack.watchers.append(self._watch)

    def _watch(self) -> None:
        pack, was = self._pack, self._contacts
        self._contacts = now = pack.contacts
        moved = (now.series_closed != was.series_closed).any() or (
            now.bypass_closed != was.bypass_closed
        ).any()
        if not (moved and was.contactor_closed and now.contactor_closed):
            return
        if self._since_s is None:
            self._cell_v = pack.operation.cell_voltage_v
            self._load_a = self._current_a = pack.current_a
            self._link_v = self._steady_v = float(self._cell_v @ was.series_closed)
        else:
            self._run(pack.elapsed_s - self._since_s)
        self._giving_v = float(self._cell_v @ now.series_closed)
        self._taking_v = float(self._cell_v @ (now.series_closed | ~now.bypass_closed))
        self._since_s, self._moves = pack.elapsed_s, (moves := self._moves + 1)
        if self._giving_v == self._taking_v:
            pack.agenda.after(self._settle_s, lambda: self._finish(moves))

    def _finish(self, moves: int) -> None:
        if moves == self._moves:
            self._run(self._settle_s)
            self._since_s = None

    def _run(self, span_s: float) -> None:
        """The voltages are those under the load, so only the current's departure from it makes a drop."""
        steps = min(math.ceil(STEPS * span_s / self._settle_s), 10 * STEPS)
        dt_s = min(span_s / max(steps, 1), self._settle_s / STEPS)
        load_a, current_a, link_v = self._load_a, self._current_a, self._link_v
        per_v, damping = dt_s / self._henry, 1 + self._ohm * dt_s / self._henry
        surge_a = 0.0
        for _ in range(steps):
            free_a = current_a + per_v * (self._ohm * load_a - link_v)
            giving_a, taking_a = free_a + per_v * self._giving_v, free_a + per_v * self._taking_v
            current_a = (max(giving_a, 0.0) + min(taking_a, 0.0)) / damping
            link_v += (current_a - load_a) * dt_s / self._farad
            surge_a = max(surge_a, current_a - max(load_a, 0.0), min(load_a, 0.0) - current_a)
            self.largest_swing_v = max(self.largest_swing_v, abs(link_v - self._steady_v))
        self._current_a, self._link_v = current_a, link_v
        self.largest_surge_a = max(self.largest_surge_a, surge_a)
        if surge_a > self._largest_a:
            self._pack.note(Violation.INRUSH)
