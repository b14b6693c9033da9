"""The DC link: a capacitor behind the precharge resistor, or behind the string's inductance."""

import cmath
import math

from hil.plant.timing import Timing

PRECHARGE_TIME_CONSTANT_S = 0.1
BLEED_TIME_CONSTANT_S = 5.0


def charged(link_v: float, string_v: float | None, dt_s: float) -> float:
    """The link's voltage after `dt_s` behind an open contactor. `string_v` is None unless it precharges."""
    if string_v is None:
        return link_v * math.exp(-dt_s / BLEED_TIME_CONSTANT_S)
    return string_v + (link_v - string_v) * math.exp(-dt_s / PRECHARGE_TIME_CONSTANT_S)


class Ringing:
    """The current that steps of the string's voltage drive into the capacitor, on top of the converter's.

    It is a series RLC circuit, solved in closed form: with p and q the roots of L s² + R s + 1/C, the
    current is a e^(pt) + b e^(qt). Steps that come before the last has died away add up.
    """

    def __init__(self, timing: Timing) -> None:
        self._farad = timing.link_farad
        self._henry = max(timing.link_henry, 1e-9)
        self._ohm = 1.0
        self._gap_v = self._current_a = self._since_s = 0.0

    def stop(self) -> None:
        self._gap_v = self._current_a = 0.0

    def step(self, step_v: float, string_ohm: float, now_s: float) -> float:
        """Return the largest current that follows, if no other step comes."""
        self._current_a, self._gap_v = self._after(now_s - self._since_s)
        self._gap_v += step_v
        self._ohm, self._since_s = string_ohm, now_s
        p, q, a, b = self._modes()
        if not (a and b):
            return abs(self._current_a)
        # The slope is zero where e^((p - q) t) = -b q / (a p). A ring has such a time every half cycle.
        peak_s = (cmath.log(-b * q / (a * p)) / (p - q)).real
        peak_s = peak_s % (math.pi / p.imag) if p.imag else max(peak_s, 0.0)
        return max(abs(self._current_a), abs(self._after(peak_s)[0]))

    def _modes(self) -> tuple[complex, complex, complex, complex]:
        damping = self._ohm / (2 * self._henry)
        # At exactly critical damping the roots would coincide.
        spread = cmath.sqrt(damping**2 - 1 / (self._henry * self._farad)) or 1e-6 * damping
        p, q = spread - damping, -spread - damping
        slope = (self._gap_v - self._ohm * self._current_a) / self._henry
        a = (slope - q * self._current_a) / (p - q)
        return p, q, a, self._current_a - a

    def _after(self, dt_s: float) -> tuple[float, float]:
        """The current, and by how much the string's voltage exceeds the capacitor's."""
        p, q, a, b = self._modes()
        a, b = a * cmath.exp(p * dt_s), b * cmath.exp(q * dt_s)
        current_a, slope = (a + b).real, (a * p + b * q).real
        return current_a, self._henry * slope + self._ohm * current_a
