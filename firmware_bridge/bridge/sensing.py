"""From a BMS's slow, staggered frames to one consistent set of measurements."""

import math
from dataclasses import replace

import numpy as np

from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.bms.reader import BmsReader, Quantity
from firmware_bridge.bridge.config import RigConfig
from firmware_bridge.bridge.extremes import held_to_both
from firmware_bridge.bridge.voltages import Voltages
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.learning import Learning
from firmware_bridge.node import Measurements
from firmware_bridge.protocol.messages import Frame


class Sensing:
    """Feeds the estimator with what the BMS says, and fills in from it what the BMS leaves out."""

    def __init__(
        self, config: RigConfig, reader: BmsReader, estimator: StringEstimator, now_s: float
    ) -> None:
        self.reader = reader
        self.voltages = Voltages(config, reader, estimator, now_s)
        self.learning = Learning(estimator)
        self._estimator = estimator
        self._limits = config.limits
        self._extremes = config.bridge.bms.temperature.are_extremes
        self._temperature_c = np.full(config.pack.cells, np.nan)
        self._latest: Measurements | None = None
        self._read_s = self.expires_s = -math.inf
        """When a reading will have become too old, if no frame comes."""

    def feed(self, frame: Frame, now_s: float) -> None:
        samples = self.reader.feed(frame, now_s)
        if not samples:
            return
        self._latest = None
        quantities = {sample.quantity for sample in samples}
        if Quantity.TEMPERATURE in quantities:
            self._temperature_c = self.reader.per_cell(Quantity.TEMPERATURE, now_s)
            if self._extremes:
                self._temperature_c[:] = self._temperature_c.mean()
        if Quantity.SOH in quantities:
            soh = self.reader.per_cell(Quantity.SOH, now_s)
            self._estimator.set_soh(np.where(soh > 0, soh, np.nan))
        self.voltages.take(samples, now_s)
        if Quantity.CURRENT in quantities:
            self._advance(now_s, self.voltages.load.engaged)
            self.voltages.place(now_s)

    def switched(self, engaged: Bools, now_s: float) -> None:
        """Note which cells carry the pack current from now on."""
        if engaged.tobytes() != self.voltages.load.engaged.tobytes():
            self._latest = None
            self._advance(now_s, engaged.copy())

    def read(self, now_s: float, converter_fault: bool = False) -> Measurements:
        """Each reading turns NaN at its own age limit. The age given is that of the current."""
        latest, reader = self._latest, self.reader
        alarm = not reader.alarms.hold(now_s)
        if latest is None or now_s > self.expires_s:
            latest = self._assemble(now_s, alarm, converter_fault)
            self.expires_s = reader.expires_s(now_s)
        elif (now_s, alarm, converter_fault) != (self._read_s, latest.alarm, latest.converter_fault):
            age_s = latest.age_s + now_s - self._read_s
            latest = replace(latest, age_s=age_s, alarm=alarm, converter_fault=converter_fault)
        self._latest, self._read_s = latest, now_s
        return latest

    def _advance(self, now_s: float, engaged: Bools) -> None:
        current_a = self.reader.value(Quantity.CURRENT, now_s)
        self.voltages.advance(
            now_s, 0.0 if math.isnan(current_a) else current_a, engaged, self._temperature_c
        )

    def _assemble(self, now_s: float, alarm: bool, converter_fault: bool) -> Measurements:
        reader, estimator = self.reader, self._estimator
        reported_v = reader.per_cell(Quantity.VOLTAGE, now_s)
        voltage_v, pack_voltage_v = self.voltages.present(reported_v)
        if Quantity.PACK_VOLTAGE in reader and math.isnan(reader.value(Quantity.PACK_VOLTAGE, now_s)):
            pack_voltage_v = math.nan
        current_a = reader.value(Quantity.CURRENT, now_s)
        link_voltage_v = math.nan
        blind = math.isnan(current_a)
        if Quantity.LINK_VOLTAGE in reader:
            link_voltage_v = reader.value(Quantity.LINK_VOLTAGE, now_s)
            blind |= math.isnan(link_voltage_v)  # to the node, NaN would mean "precharge by time alone"
        temperature_c, limit_a = self._temperatures_and_limits(now_s)
        estimated = Quantity.SOC not in reader
        return Measurements(
            voltage_v,
            estimator.soc.copy() if estimated else reader.per_cell(Quantity.SOC, now_s),
            reader.per_cell(Quantity.SOH, now_s) if Quantity.SOH in reader else estimator.soh.copy(),
            temperature_c,
            current_a,
            pack_voltage_v,
            math.inf if blind else now_s - reader.taken_s(Quantity.CURRENT),
            link_voltage_v,
            alarm=alarm,
            soc_sigma=estimator.soc_sigma.copy() if estimated else None,
            current_limit_a=limit_a,
            converter_fault=converter_fault,
            reported_v=reported_v,
            learned=self.learning.learned(),
        )

    def _temperatures_and_limits(self, now_s: float) -> tuple[Floats, tuple[float, float] | None]:
        charge_a = self._allowed_a(Quantity.CHARGE_LIMIT, now_s)
        discharge_a = self._allowed_a(Quantity.DISCHARGE_LIMIT, now_s)
        temperature_c = self.reader.per_cell(Quantity.TEMPERATURE, now_s)
        if self._extremes:
            sensors_c = self.reader.values(Quantity.TEMPERATURE, now_s)
            temperature_c[:], in_a, out_a = held_to_both(self._limits, sensors_c)
            charge_a, discharge_a = min(charge_a, in_a), min(discharge_a, out_a)
        limited = self._extremes or min(charge_a, discharge_a) < math.inf
        return temperature_c, (-charge_a, discharge_a) if limited else None

    def _allowed_a(self, limit: Quantity, now_s: float) -> float:
        """A limit that has stopped coming allows nothing."""
        if limit not in self.reader:
            return math.inf
        value_a = self.reader.value(limit, now_s)
        return 0.0 if math.isnan(value_a) else abs(value_a)
