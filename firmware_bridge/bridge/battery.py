"""The pack as a converter is to see it: one battery, with a summary and steady limits."""

import math
from dataclasses import replace

from firmware_bridge.bms.converter import Orders
from firmware_bridge.bridge.steadying import ChargeVoltage, Envelope
from firmware_bridge.config import PackConfig
from firmware_bridge.config.converter import Converter
from firmware_bridge.node import PackNode
from firmware_bridge.node.settings import Settings
from firmware_bridge.protocol import Frame, LoadLimits, StatusAssembler
from firmware_bridge.summary import Alarm, Connection, PackSummary, Summariser

LEAST_A = 0.1
"""An inverter's resolution. A smaller limit is zero to it, so the flags and the charge voltage must agree."""


class Battery:
    def __init__(self, config: PackConfig, settings: Converter) -> None:
        names = settings.limits
        wait_s = names.rise_after_s if names else 0.0
        self._summariser = Summariser(config) if settings.summarises else None
        self._status = StatusAssembler()
        self.can_ids = self._status.can_ids if self._summariser else frozenset()
        """Of the gateway's status, which says whether the gateway itself has latched a fault."""
        self._period_s = settings.period_s
        self._least_a = LEAST_A if names and names.follow_string else 0.0
        deadband_a = Settings.from_config(config).idle_current_a
        self._envelopes = [Envelope(wait_s, deadband_a) for _ in ("charge", "discharge")]
        self._charge_voltage = ChargeVoltage(config, wait_s) if names and names.follow_string else None
        count = config.load.cells if self._charge_voltage else None
        self._empty_v = (count or 0) * config.limits.cell_voltage_v[0]
        self._summary = PackSummary()
        self._gateway_latched = False
        self._seen: object = None
        self.due_s = -math.inf if self._summariser else math.inf
        """When the summary is next worked out, if nothing happens before."""

    def feed(self, frame: Frame, now_s: float) -> None:
        if frame.can_id in self.can_ids and (status := self._status.feed(frame)):
            self._gateway_latched = status.state == "fault"

    def look(self, node: PackNode, now_s: float) -> None:
        """After each of the node's steps."""
        seen = node.mode, node.faults, self._gateway_latched
        if self._summariser is None or (now_s < self.due_s and seen == self._seen):
            return
        self._seen, self.due_s = seen, now_s + self._period_s
        self._summary = summary = self._summariser.summarise(pack := node.state())
        if self._gateway_latched:
            self._summary = replace(summary, state=Connection.FAULT, alarms=summary.alarms or Alarm.INTERNAL)
        if self._charge_voltage:
            self._charge_voltage.see(pack)

    def forget(self) -> None:
        """The bridge is ending, so its last word must be that the pack is gone."""
        self._summary = PackSummary()

    def present(self, orders: Orders, now_s: float) -> Orders:
        if not orders.enabled:
            for envelope in self._envelopes:
                envelope.restart()
        (charge_a, discharge_a), (lowest_v, highest_v) = orders.limits.current_a, orders.limits.voltage_v
        charge_a, discharge_a = (
            steady_a if (steady_a := envelope.follow(most_a, now_s)) >= self._least_a else 0.0
            for envelope, most_a in zip(self._envelopes, (-charge_a, discharge_a), strict=True)
        )
        if self._charge_voltage:
            lowest_v = min(max(lowest_v, self._empty_v), highest_v)
            highest_v = max(min(highest_v, self._charge_voltage.volts(charge_a > 0, now_s)), lowest_v)
        limits = LoadLimits((-charge_a, discharge_a), (lowest_v, highest_v))
        return Orders(orders.current_a, orders.enabled, limits, self._summary)
