"""Limits for an inverter that answers late: they never allow more than the gateway's, and do not swing."""

import math

import numpy as np

from firmware_bridge.config import PackConfig
from firmware_bridge.node.settings import Settings
from firmware_bridge.protocol import NodeMode, PackState

STEP_V = 0.1
"""The resolution of an inverter's charge voltage."""
NOISE_V = 0.3
"""The charge voltage is not raised by less than this."""


class Envelope:
    """Falls at once. Once it could have been `deadband` higher for all of `wait_s`, it rises halfway.

    A load that answers a rise too strongly is thus cut back to somewhere between, and the two converge.
    """

    def __init__(self, wait_s: float, deadband: float) -> None:
        self._wait_s, self._deadband = wait_s, deadband
        self.restart()

    def restart(self) -> None:
        """Take the next value above zero as it is."""
        self._value = self._least = self._since_s = math.inf

    def follow(self, allowed: float, now_s: float) -> float:
        if not self._wait_s or (self._value == math.inf and allowed <= 0):
            return allowed
        self._value = min(self._value, allowed)
        if allowed - self._value <= (self._deadband if self._value else 0.0):
            self._least = self._since_s = math.inf
            return self._value
        self._least, self._since_s = min(self._least, allowed), min(self._since_s, now_s)
        if now_s - self._since_s >= self._wait_s:
            rise = self._least - self._value
            self._value += rise / 2 if rise > 2 * self._deadband else rise
            self._value, self._least, self._since_s = min(self._value, allowed), allowed, now_s
        return self._value


class ChargeVoltage:
    """The voltage at which the highest cell would reach its limit, if every cell rose by as much.

    While no charge is allowed it is the string's voltage at rest, which stops an inverter that ignores a
    current limit of zero. It is never less than that, as SMA and Deye would discharge to get there.
    """

    def __init__(self, config: PackConfig, wait_s: float) -> None:
        settings, cells = Settings.from_config(config), config.pack.cells
        self._count = config.load.cells
        self._cell_limit_v = config.limits.cell_voltage_v[1]
        self._cell_ohm = config.cell.per_cell(cells)["r0_ohm"]
        self._switches_ohm, self._creep_a = settings.switches_ohm, settings.creep_current_a
        self._envelope = Envelope(wait_s, NOISE_V)
        self._was_charging_allowed = True
        self._current_a = 0.0
        half_full_v = float(np.interp(0.5, *np.transpose(config.cell.ocv_table)))
        self._rest_v = self._full_v = self._count * half_full_v if self._count else math.inf
        self._held_v = self._rest_v

    def see(self, pack: PackState) -> None:
        """Readings that are missing change nothing."""
        read = np.isfinite(pack.voltage_v) & ~pack.lost
        string = read & pack.engaged
        if pack.mode is NodeMode.SAFE or not pack.contactor_closed:
            if self._count and read.any():
                # Whichever cells are chosen, the string will be no higher.
                self._rest_v = float(np.sort(pack.voltage_v[read])[-self._count :].mean()) * self._count
                self._current_a, self._held_v = 0.0, math.inf
        elif string.any() and math.isfinite(pack.current_a + pack.pack_voltage_v):
            string_ohm = float(self._cell_ohm @ pack.engaged) + self._switches_ohm
            headroom_v = self._cell_limit_v - float(pack.voltage_v[string].max())
            self._current_a = pack.current_a
            self._rest_v = pack.pack_voltage_v + string_ohm * pack.current_a
            self._full_v = pack.pack_voltage_v + int(pack.engaged.sum()) * headroom_v

    def volts(self, charging_allowed: bool, now_s: float) -> float:
        rest_v = (
            self._rest_v if math.isinf(self._rest_v) else STEP_V * math.ceil(self._rest_v / STEP_V - 1e-9)
        )
        was_allowed, self._was_charging_allowed = self._was_charging_allowed, charging_allowed
        if charging_allowed:
            return max(self._envelope.follow(self._full_v, now_s), rest_v)
        self._envelope.restart()
        # It moves only against the current. Following it would lead the inverter on, up or down.
        if was_allowed or math.isinf(self._held_v):
            self._held_v = rest_v
        elif self._current_a < -self._creep_a:
            self._held_v = min(self._held_v, rest_v)
        elif self._current_a > self._creep_a or self._rest_v > self._held_v + STEP_V / 2:
            self._held_v = max(self._held_v, rest_v)
        return self._held_v
