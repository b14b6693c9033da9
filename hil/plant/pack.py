"""The simulated hardware that a pack node drives: switches, relays, DC link, converter and BMS."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.node import Feedback, Measurements
from hil.config import SimConfig
from hil.plant.cells import TrueCells
from hil.plant.defects import Defects
from hil.plant.watch import LimitWatch, Violation

PRECHARGE_TIME_CONSTANT_S = 0.1
BLEED_TIME_CONSTANT_S = 5.0
INRUSH_SHARE = 0.2
"""The share of the string's voltage across a closing contactor that counts as an inrush."""
TRANSIENT_SHARE = 0.1
"""Outputs that stand for less of a period than this are a transient, which the model does not describe."""


@dataclass(frozen=True, eq=False)
class Operation:
    """The true values at the moment that a set of outputs took effect."""

    engaged: Bools
    contactor_closed: bool
    current_a: float
    cell_voltage_v: Floats
    pack_voltage_v: float

    @property
    def power_w(self) -> float:
        return self.current_a * self.pack_voltage_v


class SimulatedPack:
    """Implements the node's `Drivers`. Time passes only in `advance`.

    A cell with both switches open is out of the string: its bypass diode carries the current.
    """

    def __init__(self, config: SimConfig, cells: CellStates, connected: Bools | None = None) -> None:
        """With `connected`, the contactor starts closed on those cells; without, the pack starts safe."""
        self._plant = config.plant
        self._transient_s = TRANSIENT_SHARE * config.control.period_s
        self._rng = np.random.default_rng(config.plant.seed)
        self._cells = TrueCells(config, cells, self._rng)
        self._limits = LimitWatch(config.limits)
        self.defects = Defects()
        self.violations: Counter[Violation] = Counter()
        """For each kind, the periods in which it was seen, the present one included."""
        self._seen: set[Violation] = set()

        series = np.zeros(config.pack.cells, bool) if connected is None else connected.copy()
        self._driven = self._switches = Feedback(series, ~series, connected is not None, False)
        self._set_point = (0.0, 0.0)
        self._link_v = self._cells.voltages(series, 0.0)[1]
        self._held: Operation | None = None
        self._held_s = self._silent_s = 0.0
        self._longest = (0.0, self.operation)
        self._noise = self._draw_noise()
        self._last_words: Measurements | None = None
        self.disturb(cells)

    @property
    def state(self) -> CellStates:
        """The cells' true state."""
        return self._cells.state

    @property
    def driven(self) -> Feedback:
        """Where the node wants the switches, which is not where a stuck one is."""
        return self._driven

    @property
    def operation(self) -> Operation:
        """What the present outputs do."""
        if self._held is None:
            engaged, closed = self._switches.series_closed, self._switches.contactor_closed
            current_a = self._converter_a() if closed else 0.0
            self._held = Operation(engaged, closed, current_a, *self._cells.voltages(engaged, current_a))
            self._held_s = 0.0
        return self._held

    def disturb(self, state: CellStates) -> None:
        """Put the cells in another state from outside, as when one is heated."""
        self._cells.set_state(state)
        self._limits.excuse(state, self._cells.voltages(self._switches.series_closed, 0.0)[0])
        self._held = None

    def inject(self, defects: Defects) -> None:
        """Replace the defects in force."""
        if not defects.bms_silent:
            self._last_words = None
        elif self._last_words is None:
            self._last_words, self._silent_s = self._read(), 0.0
        self.defects = defects
        self._drive(self._driven)

    def advance(self, dt_s: float) -> None:
        """Hold the outputs for `dt_s`."""
        now = self.operation
        cell_a = np.where(now.engaged, now.current_a, 0.0)
        if self._held_s < self._transient_s <= self._held_s + dt_s:
            pack_v = now.pack_voltage_v if now.contactor_closed else None
            self._note(*self._limits.electrical(now.cell_voltage_v, cell_a, pack_v, now.current_a))
        self._held_s += dt_s
        if self._held_s > self._longest[0]:
            self._longest = (self._held_s, now)
        self._cells.advance(now.engaged, now.current_a, dt_s)
        self._note(*self._limits.states(self.state, cell_a * (self._held_s >= self._transient_s)))
        self._watch_switches()
        self._charge_link(now.pack_voltage_v, dt_s)
        self._noise = self._draw_noise()
        self._silent_s += dt_s

    def end_period(self) -> tuple[Operation, frozenset[Violation]]:
        """What stood for the longest since the last call, and what went wrong in that time."""
        longest, seen = self._longest[1], frozenset(self._seen)
        self._seen.clear()
        self._longest, self._held = (0.0, longest), None
        return longest, seen

    def set_switches(self, series: Bools, bypass: Bools) -> None:
        self._drive(replace(self._driven, series_closed=series.copy(), bypass_closed=bypass.copy()))

    def set_contactor(self, closed: bool) -> None:
        if self.defects.contactor_stuck is None:
            now = self.operation
            if closed and not now.contactor_closed:
                if abs(now.pack_voltage_v - self._link_v) > INRUSH_SHARE * now.pack_voltage_v:
                    self._note(Violation.INRUSH)
            elif not closed and now.current_a and self.defects.converter_stuck_a is None:
                self._note(Violation.BROKE_LOAD)
        self._drive(replace(self._driven, contactor_closed=closed))

    def set_precharge(self, closed: bool) -> None:
        self._drive(replace(self._driven, precharge_closed=closed))

    def set_converter(self, current_a: float, power_w: float) -> None:
        self._set_point, self._held = (current_a, power_w), None

    def feedback(self) -> Feedback:
        return self._switches

    def measure(self) -> Measurements:
        measured = replace(self._last_words, age_s=self._silent_s) if self._last_words else self._read()
        return self.defects.misread(measured) if self.defects.misread else measured

    def _read(self) -> Measurements:
        state, now, noise = self.state, self.operation, self._noise
        cell_v, pack_v = self._cells.voltages(now.engaged, now.current_a)
        faulty = self.defects.faulty_cells
        return Measurements(
            voltage_v=cell_v + noise[2:],
            soc=state.soc,
            soh=state.soh,
            temperature_c=state.temperature_c,
            current_a=now.current_a * (1 + self._plant.current_gain_error) + float(noise[0]),
            pack_voltage_v=pack_v + float(noise[1]),
            link_voltage_v=pack_v if now.contactor_closed else self._link_v,
            faulty=np.isin(np.arange(len(cell_v)), list(faulty)) if faulty else None,
        )

    def _draw_noise(self) -> Floats:
        """For the current, the pack voltage and each cell. Drawn as time passes, not as a node asks."""
        noise = self._rng.standard_normal(2 + len(self.state.soc))
        noise[0] *= self._plant.current_noise_a
        noise[1:] *= self._plant.voltage_noise_v
        return noise

    def _converter_a(self) -> float:
        if self.defects.converter_stuck_a is not None:
            return self.defects.converter_stuck_a
        current_a, power_w = self._set_point
        if self._plant.converter == "power":
            return self._cells.current_for(self._switches.series_closed, power_w)
        return current_a

    def _drive(self, driven: Feedback) -> None:
        defects = self.defects
        self._driven, self._held = driven, None
        self._switches = Feedback(
            _with_stuck(driven.series_closed, defects.series_stuck),
            _with_stuck(driven.bypass_closed, defects.bypass_stuck),
            driven.contactor_closed if defects.contactor_stuck is None else defects.contactor_stuck,
            driven.precharge_closed if defects.precharge_stuck is None else defects.precharge_stuck,
            defects.emergency_stop,
        )
        self._watch_switches()

    def _watch_switches(self) -> None:
        switches = self._switches
        if np.count_nonzero(switches.series_closed & switches.bypass_closed):
            self._note(Violation.SHOOT_THROUGH)
        if switches.contactor_closed and not np.count_nonzero(switches.series_closed):
            self._note(Violation.EMPTY_STRING)

    def _charge_link(self, string_v: float, dt_s: float) -> None:
        if self._switches.contactor_closed:
            self._link_v = string_v
        elif self._switches.precharge_closed:
            self._link_v = string_v + (self._link_v - string_v) * math.exp(-dt_s / PRECHARGE_TIME_CONSTANT_S)
        else:
            self._link_v *= math.exp(-dt_s / BLEED_TIME_CONSTANT_S)

    def _note(self, *violations: Violation) -> None:
        for violation in violations:
            self.violations[violation] += violation not in self._seen
            self._seen.add(violation)


def _with_stuck(driven: Bools, stuck: Mapping[int, bool]) -> Bools:
    if not stuck:
        return driven
    actual = driven.copy()
    actual[list(stuck)] = list(stuck.values())
    return actual
