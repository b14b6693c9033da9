"""What must never happen to the pack, judged on true values and apart from the node."""

from bisect import bisect
from enum import StrEnum

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.config.pack import Curve, Limits
from hil.plant.balance import extremes
from hil.plant.operation import Operation


class Violation(StrEnum):
    SHOOT_THROUGH = "shoot_through"
    """Both switches of a cell closed."""
    EMPTY_STRING = "empty_string"
    """Every cell bypassed while the contactor conducts."""
    INRUSH = "inrush"
    """The contactor closed on a DC link that was not precharged, or the string's voltage jumped too far."""
    BROKE_LOAD = "broke_load"
    """The contactor opened with current flowing."""
    CURRENT = "current"
    PACK_VOLTAGE = "pack_voltage"
    CELL_VOLTAGE = "cell_voltage"
    SOC = "soc"
    TEMPERATURE = "temperature"


TOLERANCES = {
    Violation.CURRENT: 1e-6,
    Violation.PACK_VOLTAGE: 1e-4,
    Violation.CELL_VOLTAGE: 1e-4,
    Violation.SOC: 1e-6,
    Violation.TEMPERATURE: 0.02,
}
"""One step of each signal on the bus. The controller plans up to a limit, and can see no finer than this."""
PACK_DRIFT = 1e-3
"""The paper's problem holds the string's voltage to its limits at the start of each period, and the judge
does so exactly. From then on it may drift past one by this share, which is 45 mV for the study pack."""


def _widened(limits: tuple[float, float], kind: Violation) -> tuple[float, float]:
    return limits[0] - TOLERANCES[kind], limits[1] + TOLERANCES[kind]


class _Derating:
    """A limit on the current, as a curve over each cell's temperature or SOC."""

    def __init__(self, curve: Curve, kind: Violation) -> None:
        self._x, self._amps = zip(*curve, strict=True)
        self._step = TOLERANCES[kind]

    def passed(self, values: Floats, engaged: Bools, current_a: float) -> bool:
        x, amps, (lowest, highest) = self._x, self._amps, extremes(values, engaged)
        nearby = amps[max(bisect(x, lowest) - 1, 0) : bisect(x, highest) + 1]
        if not nearby or abs(current_a) <= min(nearby):
            return False
        allowed_a = np.maximum(
            np.interp(values - self._step, x, amps), np.interp(values + self._step, x, amps)
        )
        return bool((engaged & (abs(current_a) > allowed_a + TOLERANCES[Violation.CURRENT])).any())


class LimitWatch:
    """What is outside a limit through no command breaks it only when current takes it further out."""

    def __init__(self, limits: Limits, cells: int, *, as_trips: bool = False) -> None:
        """`as_trips` lets any cell rest hot, and any string rest or charge under its floor."""
        self._as_trips = as_trips
        self._current_a = _widened(limits.current_a, Violation.CURRENT)
        self._pack_v = _widened(limits.pack_voltage_v, Violation.PACK_VOLTAGE)
        self._drifted_v = self._pack_v[0] * (1 - PACK_DRIFT), self._pack_v[1] * (1 + PACK_DRIFT)
        self._cell_v = _widened(limits.cell_voltage_v, Violation.CELL_VOLTAGE)
        self._soc = _widened(limits.soc, Violation.SOC)
        self._temperature_c = _widened(limits.temperature_c, Violation.TEMPERATURE)
        self._charging_c = _widened(limits.charge_window_c, Violation.TEMPERATURE)
        self._by_temperature, self._by_soc = (
            [_Derating(curve, kind) if curve else None for curve in curves]
            for kind, *curves in (
                (
                    Violation.TEMPERATURE,
                    limits.charge_a_by_temperature_c,
                    limits.discharge_a_by_temperature_c,
                ),
                (Violation.SOC, limits.charge_a_by_soc, limits.discharge_a_by_soc),
            )
        )
        self._every_cell = np.ones(cells, bool)
        self._heated: Bools | None = None
        """The cells that something other than current has made too hot."""
        self._fitting = b""
        """The last pattern that gave a pack voltage within the limits."""

    def excuse(self, state: CellStates) -> None:
        """Take note of cells that are too hot through no command."""
        self._heated = state.temperature_c > self._temperature_c[1]

    def begun(self, state: CellStates, start: Operation) -> list[Violation]:
        """Judge the moment at which a set of outputs took effect."""
        broken = self._electrical(state, start, self._pack_v)
        if self._loaded_outside(state.temperature_c, start.engaged, start.current_a):
            broken.append(Violation.TEMPERATURE)
        return broken

    def lasted(self, state: CellStates, now: Operation, ambient_c: float) -> list[Violation]:
        """Judge any later moment under the same outputs."""
        broken = self._states(state, now.engaged, now.current_a, ambient_c)
        return broken + self._electrical(state, now, self._drifted_v)

    def _electrical(self, state: CellStates, now: Operation, span_v: tuple[float, float]) -> list[Violation]:
        if not now.contactor_closed:
            return []
        engaged, current_a, cell_v, pack_v = (
            now.engaged,
            now.current_a,
            now.cell_voltage_v,
            now.pack_voltage_v,
        )
        broken = []
        if current_a and _driven_out((now.lowest_v, now.highest_v), self._cell_v, current_a):
            broken.append(Violation.CELL_VOLTAGE)
        if not self._current_a[0] <= current_a <= self._current_a[1] or self._past_curves(
            state, engaged, current_a
        ):
            broken.append(Violation.CURRENT)
        if span_v[0] <= pack_v <= span_v[1]:
            self._fitting = engaged.tobytes()
        elif not self._pack_excused(engaged, current_a, cell_v, pack_v):
            broken.append(Violation.PACK_VOLTAGE)
        return broken

    def _states(
        self, state: CellStates, engaged: Bools, current_a: float, ambient_c: float
    ) -> list[Violation]:
        broken = []
        if current_a and _driven_out(extremes(state.soc, engaged), self._soc, current_a):
            broken.append(Violation.SOC)
        low_c, high_c = self._charging_c if current_a < 0 else self._temperature_c
        temperature_c = state.temperature_c
        coldest_c, hottest_c = extremes(temperature_c, self._every_cell)
        if low_c <= coldest_c and hottest_c <= high_c:
            self._heated = None
            return broken
        hot = temperature_c > self._temperature_c[1]
        if ambient_c >= self._temperature_c[1] - TOLERANCES[Violation.TEMPERATURE]:
            self._heated = hot
        self._heated = hot & (False if self._heated is None else self._heated)
        overheated = not self._as_trips and (hot & ~self._heated).any()
        if overheated or self._loaded_outside(temperature_c, engaged, current_a):
            broken.append(Violation.TEMPERATURE)
        return broken

    def _loaded_outside(self, temperature_c: Floats, engaged: Bools, current_a: float) -> bool:
        if not current_a:
            return False
        low_c, high_c = self._charging_c if current_a < 0 else self._temperature_c
        coldest_c, hottest_c = extremes(temperature_c, engaged)
        return coldest_c < low_c or hottest_c > high_c

    def _pack_excused(self, engaged: Bools, current_a: float, cell_v: Floats, pack_v: float) -> bool:
        """A string may relax out of the range, and a flat pack cannot reach it."""
        under = pack_v < self._pack_v[0]
        if current_a > 0 if under else current_a < 0:
            return False
        relaxed = not current_a and engaged.tobytes() == self._fitting
        flat = pack_v + float(cell_v @ ~engaged) < self._pack_v[0]
        return relaxed or (under and (flat or self._as_trips))

    def _past_curves(self, state: CellStates, engaged: Bools, current_a: float) -> bool:
        if not current_a:
            return False
        flow = int(current_a > 0)
        by_temperature, by_soc = self._by_temperature[flow], self._by_soc[flow]
        if by_temperature and by_temperature.passed(state.temperature_c, engaged, current_a):
            return True
        return by_soc is not None and by_soc.passed(state.soc, engaged, current_a)


def _driven_out(span: tuple[float, float], limits: tuple[float, float], current_a: float) -> bool:
    return span[0] < limits[0] if current_a > 0 else span[1] > limits[1]
