"""Placing each voltage under the load at which it was taken.

A BMS sweeps its cells slowly and reports late, so a voltage belongs to an earlier current and switch state.
At 18 A the difference is 0.3 V, more than the whole flat part of an LFP curve. So a voltage waits until
current readings bracket it. The loads in that bracket give a range for the cell's open-circuit voltage: a
point if nothing changed, and wide if the cell switched meanwhile.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.bms.reader import BmsReader, Quantity, Sample
from firmware_bridge.config import PackConfig
from firmware_bridge.estimator.string import StringEstimator

CURRENT_GAP_S = 5.0
"""A voltage that no current reading follows within this time cannot be placed, and is forgotten.
A BMS whose current may be older than this is given that long."""
MAX_WAITING = 1024
RESTING_C_RATE = 0.01
SHARP_V = 0.03
"""A wider range would blur what the estimator learns of resistance..."""
PATIENCE_S = 30.0
"""...so it is used only for a cell that has had no sharp one for this long."""


class Moment(NamedTuple):
    """The load from `time_s` until the next moment."""

    time_s: float
    current_a: float
    engaged: Bools
    drop_v: Floats
    """How far each cell is below its open-circuit voltage."""
    read_s: float
    """When the current last came from the BMS."""


class Voltages:
    def __init__(
        self, config: PackConfig, reader: BmsReader, estimator: StringEstimator, now_s: float
    ) -> None:
        cells = config.pack.cells
        self.distrusted: Bools = np.zeros(cells, bool)
        """Cells whose readings must not reach the estimator."""
        self._estimator = estimator
        self._reader = reader
        self._limits_v = config.limits.cell_voltage_v
        self._string_ohm = cells * config.pack.switch_ohm
        self._resting_a = RESTING_C_RATE * float(np.min(config.cell.capacity_ah))
        self._gap_s = max(CURRENT_GAP_S, reader.current_max_age_s)
        self._span_s = 2 * reader.delay_s + reader.longest_held_s + self._gap_s
        self._moments = deque([Moment(now_s, 0.0, np.zeros(cells, bool), np.zeros(cells), -math.inf)])
        self._waiting: deque[tuple[float, list[Sample]]] = deque(maxlen=MAX_WAITING)
        self._open_circuit_v = np.full(cells, np.nan)
        self._pack_offset_v = 0.0
        self._last_v = [math.nan] * cells
        self._sharp_s = [now_s] * cells
        self._loaded: Bools = np.zeros(cells, bool)
        """Whether the cell has carried current since its reading last changed."""

    @property
    def load(self) -> Moment:
        return self._moments[-1]

    def advance(self, now_s: float, current_a: float, engaged: Bools, temperature_c: Floats) -> None:
        """Move on to a new current and switch state."""
        last, moments = self.load, self._moments
        now_s = max(now_s, last.time_s)
        self._estimator.advance(now_s - last.time_s, last.current_a, last.engaged, temperature_c)
        if abs(last.current_a) > self._resting_a:
            self._loaded |= last.engaged
        read_s = self._reader.taken_s(Quantity.CURRENT) + self._reader.delay_s
        moments.append(Moment(now_s, current_a, engaged, self._estimator.drop_v(current_a, engaged), read_s))
        while len(moments) > 2 and moments[1].time_s < now_s - self._span_s:
            moments.popleft()

    def take(self, samples: list[Sample], now_s: float) -> None:
        """Keep the voltages among one frame's samples until they can be placed."""
        for quantity in (Quantity.VOLTAGE, Quantity.PACK_VOLTAGE):
            if voltages := [sample for sample in samples if sample.quantity is quantity]:
                self._waiting.append((now_s, voltages))

    def place(self, now_s: float) -> None:
        """Place the voltages that the current just read has bracketed, and show them to the estimator."""
        delay_s, load = self._reader.delay_s, self.load
        evidence_v, doubt_v = np.full(len(load.drop_v), np.nan), np.zeros(len(load.drop_v))
        while self._waiting and self._waiting[0][0] + delay_s <= now_s:
            arrived_s, samples = self._waiting.popleft()
            if now_s - arrived_s > delay_s + self._gap_s:
                continue
            sent_s = arrived_s - samples[0].held_s
            moments = self._bracket(sent_s - delay_s, sent_s + delay_s)
            for quantity, cell, voltage_v, _ in samples:
                if quantity is Quantity.PACK_VOLTAGE:
                    self._place_string(voltage_v, moments)
                    continue
                lowest_v, highest_v = self._place_cell(cell, voltage_v, moments)
                if self._is_evidence(cell, voltage_v, highest_v - lowest_v, now_s):
                    evidence_v[cell], doubt_v[cell] = (lowest_v + highest_v) / 2, (highest_v - lowest_v) / 2
        self._estimator.correct(evidence_v - load.drop_v, load.current_a, load.engaged, doubt_v)

    def present(self, reported_v: Floats) -> tuple[Floats, float]:
        """Return each cell's voltage, and the string's, under the present load."""
        load = self.load
        referred_v = self._open_circuit_v - load.drop_v
        # No model may talk a reading back inside the limits, or stand in for one that is missing.
        ordinary = (reported_v >= self._limits_v[0]) & (reported_v <= self._limits_v[1])
        voltage_v = np.where(ordinary & ~np.isnan(referred_v), referred_v, reported_v)
        string_v = self._string_voltage(voltage_v, load)
        if math.isnan(string_v):
            string_v = self._string_voltage(
                _filled(np.where(np.isnan(voltage_v), referred_v, voltage_v)), load
            )
        return voltage_v, string_v + self._pack_offset_v

    def _bracket(self, start_s: float, end_s: float) -> list[Moment]:
        """The moments from `start_s` to the first current reading at or after `end_s`."""
        moments: list[Moment] = []
        for moment in reversed(self._moments):
            if moment.read_s >= end_s:
                moments.clear()
            moments.append(moment)
            if moment.time_s <= start_s:
                break
        return moments

    def _place_cell(self, cell: int, voltage_v: float, moments: list[Moment]) -> tuple[float, float]:
        drops_v = [moment.drop_v.item(cell) for moment in moments]
        lowest_v, highest_v = voltage_v + min(drops_v), voltage_v + max(drops_v)
        held_v = self._open_circuit_v.item(cell)
        if math.isnan(held_v):
            held_v = (lowest_v + highest_v) / 2
        self._open_circuit_v[cell] = min(max(held_v, lowest_v), highest_v)
        return lowest_v, highest_v

    def _is_evidence(self, cell: int, voltage_v: float, range_v: float, now_s: float) -> bool:
        """A reading that current has not moved by a single bit tells nothing new, and may be frozen."""
        if voltage_v != self._last_v[cell]:
            self._last_v[cell], self._loaded[cell] = voltage_v, False
        if range_v <= SHARP_V:
            self._sharp_s[cell] = now_s
        blurred = range_v > SHARP_V and now_s - self._sharp_s[cell] < PATIENCE_S
        withheld = blurred or self._loaded[cell] or self.distrusted[cell]
        return not withheld or math.isnan(self._estimator.soc[cell])

    def _place_string(self, voltage_v: float, moments: list[Moment]) -> None:
        open_circuit_v = _filled(self._open_circuit_v)
        offsets_v = [voltage_v - self._string_voltage(open_circuit_v - m.drop_v, m) for m in moments]
        if not any(map(math.isnan, offsets_v)):
            self._pack_offset_v = min(max(self._pack_offset_v, min(offsets_v)), max(offsets_v))

    def _string_voltage(self, voltage_v: Floats, load: Moment) -> float:
        return float(voltage_v[load.engaged].sum()) - self._string_ohm * load.current_a


def _filled(voltage_v: Floats) -> Floats:
    """For a sum, a cell that has never been read is taken to be like the others."""
    unknown = np.isnan(voltage_v)
    if not 0 < np.count_nonzero(unknown) < len(voltage_v):
        return voltage_v
    return np.where(unknown, voltage_v[~unknown].mean(), voltage_v)
