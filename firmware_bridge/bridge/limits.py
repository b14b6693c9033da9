"""The gateway's limits for a leading load, as they may be passed on."""

import math

from firmware_bridge.config import PackConfig
from firmware_bridge.protocol import Frame, LimitsAssembler, LoadLimits


class LimitsRelay:
    """Both currents are zero unless the limits are fresh and the pack is connected.

    The voltage range is then the configured one, since a floor of zero would allow more, not less.
    """

    def __init__(self, config: PackConfig) -> None:
        self._assembler = LimitsAssembler()
        self.can_ids = self._assembler.can_ids if config.load.leads else frozenset()
        self._timeout_s = config.node.command_timeout_periods * config.control.period_s
        self._closed = LoadLimits((0.0, 0.0), config.load.voltage_v or config.limits.pack_voltage_v)
        self._latest = self._closed
        self.expires_s = -math.inf

    def feed(self, frame: Frame, now_s: float) -> None:
        if frame.can_id in self.can_ids and (limits := self._assembler.feed(frame)):
            self._latest, self.expires_s = limits, now_s + self._timeout_s

    def limits(self, connected: bool, bms_a: tuple[float, float] | None, now_s: float) -> LoadLimits:
        """The BMS's own limits, `bms_a`, apply at once and not a period later."""
        if not connected or now_s > self.expires_s:
            return self._closed
        if bms_a is None:
            return self._latest
        charge_a, discharge_a = self._latest.current_a
        return LoadLimits((max(charge_a, bms_a[0]), min(discharge_a, bms_a[1])), self._latest.voltage_v)
