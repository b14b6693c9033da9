"""From a BMS's slow, staggered frames to one consistent set of measurements."""

import math
from collections import deque

import numpy as np

from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.bms.reader import BmsReader, Quantity, Sample
from firmware_bridge.config import PackConfig
from firmware_bridge.config.bms import Estimator
from firmware_bridge.estimator.load import LoadHistory, Moment
from firmware_bridge.estimator.soc import Evidence, SocFilter
from firmware_bridge.node import Measurements
from firmware_bridge.protocol.messages import Frame

CURRENT_GAP_S = 5.0
"""A voltage that no current reading follows within this time cannot be placed, and is forgotten."""
MAX_WAITING = 4096


class Sensing:
    """Refers each voltage to the present current and switch state, and estimates what the BMS leaves out.

    A voltage waits until current readings bracket it. The loads in that bracket give a range for the cell's
    open-circuit voltage: a point if nothing changed, and wide if the cell switched meanwhile.
    """

    def __init__(
        self, config: PackConfig, reader: BmsReader, settings: Estimator, soc: Floats, now_s: float
    ) -> None:
        cells = config.pack.cells
        self.reader = reader
        self._limits_v = config.limits.cell_voltage_v
        self._string_ohm = cells * config.pack.switch_ohm
        self._load = LoadHistory(config, 2 * reader.delay_s + CURRENT_GAP_S, now_s)
        self._filter = SocFilter(config, settings, soc)
        self._soh = np.full(cells, settings.soh, dtype=float)
        self._open_circuit_v = np.full(cells, np.nan)
        self._pack_offset_v = 0.0
        self._waiting: deque[tuple[float, Sample]] = deque(maxlen=MAX_WAITING)

    @property
    def estimated_soc(self) -> Floats:
        return self._filter.soc

    def feed(self, frame: Frame, now_s: float) -> None:
        for sample in self.reader.feed(frame, now_s):
            if sample.quantity in (Quantity.VOLTAGE, Quantity.PACK_VOLTAGE):
                self._waiting.append((now_s, sample))
            elif sample.quantity is Quantity.SOH and sample.value > 0:
                self._soh[sample.position] = sample.value
            elif sample.quantity is Quantity.CURRENT:
                self._advance(now_s, sample.value, self._load.now.engaged)
                self._place_voltages(now_s)

    def switched(self, engaged: Bools, now_s: float) -> None:
        """Note which cells carry the pack current from now on."""
        if not np.array_equal(engaged, self._load.now.engaged):
            current_a = self.reader.value(Quantity.CURRENT, now_s)
            self._advance(now_s, 0.0 if math.isnan(current_a) else current_a, engaged.copy())

    def read(self, now_s: float, alarm: bool = False) -> Measurements:
        """Each reading turns NaN at its own age limit. The age given is that of the current."""
        reader, load = self.reader, self._load.now
        reported_v = reader.per_cell(Quantity.VOLTAGE, now_s)
        referred_v = self._open_circuit_v - load.drop_v
        # No model may talk a reading back inside the limits.
        ordinary = (reported_v >= self._limits_v[0]) & (reported_v <= self._limits_v[1])
        voltage_v = np.where(ordinary & ~np.isnan(referred_v), referred_v, reported_v)
        pack_voltage_v = self._string_voltage(voltage_v, load) + self._pack_offset_v
        if Quantity.PACK_VOLTAGE in reader and math.isnan(reader.value(Quantity.PACK_VOLTAGE, now_s)):
            pack_voltage_v = math.nan
        current_a = reader.value(Quantity.CURRENT, now_s)
        link_voltage_v = math.nan
        blind = math.isnan(current_a)
        if Quantity.LINK_VOLTAGE in reader:
            link_voltage_v = reader.value(Quantity.LINK_VOLTAGE, now_s)
            blind |= math.isnan(link_voltage_v)  # to the node, NaN would mean "precharge by time alone"
        return Measurements(
            voltage_v,
            reader.per_cell(Quantity.SOC, now_s) if Quantity.SOC in reader else self._filter.soc.copy(),
            reader.per_cell(Quantity.SOH, now_s) if Quantity.SOH in reader else self._soh.copy(),
            reader.per_cell(Quantity.TEMPERATURE, now_s),
            current_a,
            pack_voltage_v,
            math.inf if blind else now_s - reader.taken_s(Quantity.CURRENT),
            link_voltage_v,
            alarm=alarm,
        )

    def _advance(self, now_s: float, current_a: float, engaged: Bools) -> None:
        self._filter.count(self._load.advance(now_s, current_a, engaged), self._soh)

    def _place_voltages(self, now_s: float) -> None:
        delay_s = self.reader.delay_s
        while self._waiting and self._waiting[0][0] + delay_s <= now_s:
            arrived_s, sample = self._waiting.popleft()
            if now_s - arrived_s > delay_s + CURRENT_GAP_S:
                continue
            moments = self._load.between(arrived_s - delay_s, now_s)
            if sample.quantity is Quantity.VOLTAGE:
                self._place_cell(sample.position, sample.value, moments, now_s)
            else:
                modelled = (self._string_voltage(self._open_circuit_v - m.drop_v, m) for m in moments)
                offsets_v = [sample.value - string_v for string_v in modelled]
                if not any(map(math.isnan, offsets_v)):
                    self._pack_offset_v = min(max(self._pack_offset_v, min(offsets_v)), max(offsets_v))

    def _place_cell(self, cell: int, voltage_v: float, moments: list[Moment], now_s: float) -> None:
        drops_v = sorted(((float(m.ohmic_v[cell]), float(m.polarisation_v[cell])) for m in moments), key=sum)
        least_v, most_v = drops_v[0], drops_v[-1]
        lowest_v, highest_v = voltage_v + sum(least_v), voltage_v + sum(most_v)
        held_v = self._open_circuit_v[cell]
        if math.isnan(held_v):
            held_v = (lowest_v + highest_v) / 2
        self._open_circuit_v[cell] = min(max(held_v, lowest_v), highest_v)
        ohmic_v, polarisation_v = (least_v[0] + most_v[0]) / 2, (least_v[1] + most_v[1]) / 2
        doubt_v = (highest_v - lowest_v) / 2 + self._load.unknown_polarisation_v(cell)
        self._filter.correct(cell, Evidence(voltage_v, ohmic_v, polarisation_v, doubt_v), now_s)

    def _string_voltage(self, voltage_v: Floats, load: Moment) -> float:
        return float(voltage_v[load.engaged].sum()) - self._string_ohm * load.current_a
