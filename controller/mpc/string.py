# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, infer_types=True
# unit: step
"""Cells in series, added one by one, and the most current that they can carry together."""

import cython

from controller.mpc.tolerances import FAR, NO_VOLTAGE_V
from firmware_bridge.compiled.native import Int, sqrt

# A flow is a way that current can go. It indexes tables, and the side of a limit that it leads to.
DISCHARGE = cython.declare(cython.int, 0)
CHARGE = cython.declare(cython.int, 1)

# What sets a ceiling, in the order of `Limit`.
BY_NOTHING = cython.declare(cython.int, 0)
BY_CURRENT = cython.declare(cython.int, 1)
BY_CELL_VOLTAGE = cython.declare(cython.int, 2)
BY_PACK_VOLTAGE = cython.declare(cython.int, 3)
BY_SOC = cython.declare(cython.int, 4)
BY_TEMPERATURE = cython.declare(cython.int, 5)

DRIFT = cython.declare(cython.double, 8e-4)
"""By this share, a string may leave its window during a period. The paper holds it only at the start."""


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def window_a(emf_v: float, ohm: float, direction: float, lowest_v: float, highest_v: float) -> float:
    """The current at which a string reaches a pack-voltage limit, or the peak of its power curve."""
    return (emf_v - max(emf_v / 2, lowest_v) if direction > 0 else highest_v - emf_v) / ohm


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def current_for(power_w: float, emf_v: float, ohm: float, direction: float) -> float:
    """The smaller root of a (emf - direction ohm a) = power; past the peak if there is none."""
    root_v = sqrt(max(emf_v * emf_v - 4 * power_w * direction * ohm, 0.0))
    return 2 * power_w / max(emf_v + root_v, NO_VOLTAGE_V)


@cython.final
@cython.cclass
class String:
    """For one direction. It is a voltage behind a resistance: now, and at the end of the time in question."""

    direction: float
    lowest_v: float
    highest_v: float
    emf_v: float
    ohm: float
    end_emf_v: float
    end_ohm: float
    _cells_a: float
    _cells_cause: Int
    cause: Int
    """What set the last answer of `most_a`."""

    @cython.cfunc
    @cython.exceptval(check=False)
    def clear(self, flow: Int, switches_ohm: float, ceiling_a: float, cause: Int) -> cython.void:
        """`ceiling_a` holds whichever cells are added."""
        self.direction, self.emf_v, self.end_emf_v = 1 - 2 * flow, 0.0, 0.0
        self.ohm = self.end_ohm = max(switches_ohm, 1 / FAR)
        self._cells_a, self._cells_cause = ceiling_a, cause

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def add(
        self, rest_v: float, ohm: float, end_v: float, end_ohm: float, ceiling_a: float, cause: Int
    ) -> cython.void:
        self.emf_v += rest_v
        self.ohm += ohm
        self.end_emf_v += end_v
        self.end_ohm += end_ohm
        if ceiling_a < self._cells_a:
            self._cells_a, self._cells_cause = ceiling_a, cause

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def most_a(self) -> float:
        lowest_v, highest_v = self.lowest_v * (1 - DRIFT), self.highest_v * (1 + DRIFT)
        by_window_a = min(
            window_a(self.emf_v, self.ohm, self.direction, self.lowest_v, self.highest_v),
            window_a(self.end_emf_v, self.end_ohm, self.direction, lowest_v, highest_v),
        )
        by_window_a = max(by_window_a, 0.0)
        self.cause = BY_PACK_VOLTAGE if by_window_a < self._cells_a else self._cells_cause
        return min(by_window_a, self._cells_a)

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def voltage(self, amps: float) -> float:
        return self.emf_v - self.direction * self.ohm * amps

    @cython.cfunc
    @cython.inline
    @cython.exceptval(check=False)
    def lasting_w(self, amps: float) -> float:
        """The power that this current gives all through the time."""
        return amps * min(self.voltage(amps), self.end_emf_v - self.direction * self.end_ohm * amps)
