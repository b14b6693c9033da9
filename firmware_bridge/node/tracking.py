"""Whether the measured current is the commanded one. If not, the converter or the sensor has failed."""

import math

from firmware_bridge.node.drivers import Measurements
from firmware_bridge.node.settings import Settings, Span, microseconds

MISMATCH_DELAY_US = 1_000_000
"""How long the current must stay out of tolerance, so that noise and overshoot do not count."""


def _asked(set_point: tuple[float, float], pack_voltage_v: float) -> Span:
    """A converter may hold the current or the power, and the two part as the voltage moves."""
    current_a, power_w = set_point
    held_a = power_w / pack_voltage_v if pack_voltage_v > 0 and current_a * power_w > 0 else current_a
    return min(current_a, held_a), max(current_a, held_a)


def _hull(one: Span, other: Span) -> Span:
    return min(one[0], other[0]), max(one[1], other[1])


class Tracking:
    """A reading may show any set-point of the settling time before it was taken, or anything in between.

    Those set-points are kept as two spans: since `_since_us`, and for at least a settling time before that.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._set_point = (0.0, 0.0)
        self._changed_us = self._since_us = -math.inf
        self._recent = self._earlier = (0.0, 0.0)
        self._unmoved_a: float
        self.pause(0)

    @property
    def crept(self) -> bool:
        return max(self._over_as, self._under_as) > self._settings.creep_as

    def set(self, set_point: tuple[float, float], pack_voltage_v: float, now_us: int) -> None:
        self._set_point, self._changed_us = set_point, now_us
        self._recent = _hull(self._recent, _asked(set_point, pack_voltage_v))

    def pause(self, now_us: int) -> None:
        """In place of `judge`, while there is nothing to compare."""
        self._judged_us, self._unmoved_us = now_us, 0
        self._over_as = self._under_as = 0.0
        self.astray = False
        """The current is out of tolerance now, or has ignored its set-points for too long."""

    def judge(self, measured: Measurements, now_us: int) -> None:
        settings, current_a = self._settings, measured.current_a
        asked = _asked(self._set_point, measured.pack_voltage_v)
        lag_us = settings.settling_us + microseconds(max(measured.age_s, 0))
        over_a, under_a = self._errors(current_a, self._expected(asked, lag_us, now_us))
        # One reading stands for at most a settling time.
        for_us, self._judged_us = min(now_us - self._judged_us, settings.settling_us), now_us
        self._over_as = self._summed(self._over_as, over_a, for_us)
        self._under_as = self._summed(self._under_as, under_a, for_us)
        self._time_standstill(current_a, asked, for_us)
        ignored = self._unmoved_us > lag_us + settings.settling_us
        self.astray = ignored or max(over_a, under_a) > settings.tracking_tolerance_a

    def timer_us(self) -> float:
        creeping = self._over_as or self._under_as
        return self._judged_us + self._settings.settling_us if creeping else math.inf

    def _expected(self, asked: Span, lag_us: int, now_us: int) -> Span:
        if self._changed_us + lag_us <= now_us:
            self._earlier = self._recent = asked
            self._since_us = self._changed_us
        elif self._since_us + lag_us <= now_us:
            self._earlier, self._recent, self._since_us = self._recent, asked, now_us
        self._recent = _hull(self._recent, asked)
        return _hull(self._earlier, self._recent)

    def _errors(self, current_a: float, expected: Span) -> tuple[float, float]:
        """How far the current is above the span, and below it, beyond the share that is tolerated."""
        low_a, high_a = expected
        share = self._settings.tracking_tolerance_permille / 1000
        return current_a - high_a - share * abs(high_a), low_a - share * abs(low_a) - current_a

    def _summed(self, charge_as: float, error_a: float, for_us: int) -> float:
        """An error within `creep_current_a` drains the sum, so a sensor's offset never fills it."""
        settings = self._settings
        excess_a = min(error_a - settings.creep_current_a, settings.tracking_tolerance_a)
        return max(0.0, charge_as + excess_a * for_us / 1e6)

    def _time_standstill(self, current_a: float, asked: Span, for_us: int) -> None:
        """Under pulses, a stuck reading lies among the recent set-points. But a late one would move."""
        tolerance_a = self._settings.tracking_tolerance_a
        if not self._unmoved_us or 2 * abs(current_a - self._unmoved_a) > tolerance_a:
            self._unmoved_a, self._unmoved_us = current_a, 0
        if max(self._errors(current_a, asked)) > tolerance_a:
            self._unmoved_us += for_us
