"""The node's view of the measurements: which can be believed, and what those say is wrong."""

import math

from firmware_bridge.node import interlocks, trips
from firmware_bridge.node.debounce import CREPT, PAST_DERATING
from firmware_bridge.node.drivers import Measurements
from firmware_bridge.node.sensors import Sensors
from firmware_bridge.node.settings import Settings
from firmware_bridge.node.survey import Survey, survey
from firmware_bridge.node.tracking import Tracking
from firmware_bridge.protocol import NodeFault
from firmware_bridge.protocol.bits import to_bits


class Readings:
    """Sets of cells are integers, one bit a cell."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._drift = trips.Drift(settings)
        self._runaway = 0
        self._audit_us = -math.inf
        self.sensors = Sensors(settings)
        self.tracking = Tracking(settings)
        self.measured: Measurements
        self.faulty: int
        self.mean_v: float
        """Of the engaged cells."""

    def take(self, measured: Measurements) -> None:
        self.measured = measured
        self.faulty = 0 if measured.faulty is None else to_bits(measured.faulty)

    def forget(self) -> None:
        self._runaway = 0
        self.sensors.forget()

    def judge(self, engaged: int, connected: bool, set_point_a: float, now_us: int, publish_us: int) -> int:
        """The conditions that hold. Readings that cannot be trusted raise one that does not latch, alone."""
        settings, measured = self._settings, self.measured
        cells = survey(settings, measured, engaged & ~self.faulty)
        self.mean_v = cells.mean_v
        unread = cells.no_voltage | cells.no_temperature
        doubt = self._doubt(unread)
        if self._audit_us < publish_us <= now_us:
            self._audit_us = publish_us
            if not doubt:
                self.sensors.audit(measured, engaged, unread)
        if not doubt and self.sensors.all_frozen:
            doubt = NodeFault.MEASUREMENT_FROZEN
        if doubt or not connected or settings.load_leads:
            self.tracking.pause(now_us)
        else:
            self.tracking.judge(measured, now_us)
        if doubt:
            return doubt
        return self._of_any_pack(cells) | self._of_string(cells, engaged if connected else 0, set_point_a)

    def _doubt(self, unread: int) -> int:
        if interlocks.measurements_stale(self._settings, self.measured):
            return NodeFault.MEASUREMENT_STALE
        if trips.implausible(self._settings, self.measured, unread & ~self.faulty):
            return NodeFault.MEASUREMENT_INVALID
        return 0

    def _of_any_pack(self, cells: Survey) -> int:
        self._runaway = trips.runaway(cells, self._runaway)
        conditions = NodeFault.OVERTEMPERATURE if self._runaway else 0
        if interlocks.surge(self._settings, self.measured):
            conditions |= NodeFault.OVERCURRENT
        return conditions

    def _of_string(self, cells: Survey, loaded: int, set_point_a: float) -> int:
        settings, measured = self._settings, self.measured
        resting = abs(measured.current_a) <= settings.idle_current_a
        rising, falling = self._drift.update(cells, loaded if resting else 0)
        if not loaded:
            return 0
        charging, discharging = trips.direction(settings, measured, set_point_a)
        conditions = (
            trips.cell_voltage(settings, cells, charging or rising, discharging or falling)
            | trips.temperature(settings, cells, charging, discharging)
            | trips.pack_voltage(settings, measured, discharging)
        )
        if trips.past_derating(settings, measured, loaded & ~self.faulty & ~cells.no_temperature):
            conditions |= PAST_DERATING
        if self.tracking.astray:
            conditions |= NodeFault.CURRENT_MISMATCH
        return conditions | (CREPT if self.tracking.crept else 0)
