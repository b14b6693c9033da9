"""A stock 48 V inverter. It knows of the pack only its frames, and the voltage at its own terminals.

It cuts the frames up by itself, without the bridge's DBCs, so that a mistake in those shows.
"""

import math
import struct
from dataclasses import dataclass, replace
from functools import partial

from firmware_bridge.node import Measurements
from firmware_bridge.protocol import Frame
from hil.config import SimConfig
from hil.plant.pack import SimulatedPack
from hil.plant.timing import largest_current_a
from hil.rig.capacitor import Capacitor
from hil.rig.settings import Inverter
from hil.sim.load import CLEAR_OF_LIMIT

LIMITS_ID, STATE_ID, PROTECTION_ID, ALARMS_ID, REQUESTS_ID, MAKER_ID = (
    0x351,
    0x355,
    0x359,
    0x35A,
    0x35C,
    0x35E,
)
KEEP_ALIVE = Frame(0x305, bytes(8))
TIMEOUT_FRAMES = 3
RIPPLE_HZ = 100.37
"""Twice a mains frequency that is not in step with the BMS."""
SMA_RANGES = {
    "highest_v": (41.0, 63.0),
    "charge_a": (0.0, 1200.0),
    "discharge_a": (0.0, 1200.0),
    "lowest_v": (41.0, 48.0),
}
"""In the order of their frame."""
THINKING_S = 0.0125
"""It acts once it has the rest of the set."""
REGULATOR_GAIN = 0.5
"""The share of a voltage error that one correction of the current takes out."""


@dataclass(frozen=True)
class Told:
    """What it has understood of the battery."""

    highest_v: float = math.inf
    charge_a: float = 0.0
    discharge_a: float = 0.0
    lowest_v: float = 0.0
    may_charge: bool = True
    may_discharge: bool = True
    alarm: bool = False
    soc: float | None = None
    maker: bytes = b""


class StockInverter:
    def __init__(self, config: SimConfig, settings: Inverter, pack: SimulatedPack, period_s: float) -> None:
        """`settings` names its profile, and `period_s` is that of the battery's frames."""
        each = config.cell.per_cell(config.pack.cells)
        count = config.load.cells or config.pack.cells
        self._string_ohm = count * float(each["r0_ohm"].mean()) + config.pack.cells * config.pack.switch_ohm
        self._rated_ah = float(each["capacity_ah"].mean())
        self._rating_a = largest_current_a(config)
        self._settings, self._pack = settings, pack
        self._late_s = config.load.response_s / 2 if settings.late_s is None else settings.late_s
        self._timeout_s = settings.timeout_s or TIMEOUT_FRAMES * period_s
        self._obeys = config.plant.load_obeys
        self._wanted = settings.house_w, "w"
        self._heard_s = self._answered_s = -math.inf
        self.told = Told()
        self.allowed = False
        """Whether the last limits to reach it allow any current, whatever it makes of them and when."""
        self.capacitor = Capacitor(settings, pack, self._string_ohm, self._rating_a)
        pack.inverter = self.want

    def want(self, wanted: float, unit: str) -> None:
        """What the house asks of the battery from now on."""
        self._wanted = wanted, unit
        self._regulate()

    def hear(self, frame: Frame) -> None:
        agenda = self._pack.agenda
        agenda.after(self._late_s, partial(self._understand, frame))
        if frame.can_id == LIMITS_ID:
            self.allowed = any(frame.data[2:6])
            self._heard_s = heard_s = self._pack.elapsed_s
            agenda.after(self._late_s + THINKING_S, self._regulate)
            agenda.after(self._timeout_s, partial(self._time_out, heard_s))

    def status(self) -> Frame | None:
        """Its keep-alive, once a second."""
        if self._has("silent") or self._pack.elapsed_s < self._answered_s + 1:
            return None
        self._answered_s = self._pack.elapsed_s
        return KEEP_ALIVE

    def rippled(self, measured: Measurements) -> Measurements:
        """As a BMS reads the pack while this inverter runs."""
        swing = self._settings.ripple * math.sin(2 * math.pi * RIPPLE_HZ * self._pack.elapsed_s)
        return replace(measured, current_a=measured.current_a + swing * self._pack.current_a)

    def _has(self, quirk: str) -> bool:
        return quirk in self._settings.quirks or quirk in self._pack.defects.inverter_quirks

    def _understand(self, frame: Frame) -> None:
        told, data, sma = self.told, frame.data, self._settings.profile == "sma"
        if frame.can_id == LIMITS_ID:
            values = {
                key: raw / 10 for key, raw in zip(SMA_RANGES, struct.unpack("<HhhH", data), strict=True)
            }
            kept = {k: v for k, v in values.items() if not sma or SMA_RANGES[k][0] <= v <= SMA_RANGES[k][1]}
            self.told = replace(told, **kept)
        elif frame.can_id == STATE_ID:
            fine = sma and len(data) >= 6
            raw = int.from_bytes(data[4:6] if fine else data[:2], "little")
            self.told = replace(told, soc=None if raw == 0xFFFF else raw / (10_000 if fine else 100))
        elif frame.can_id == MAKER_ID:
            self.told = replace(told, maker=data)
        elif frame.can_id == ALARMS_ID and sma:
            pairs = [byte >> shift & 3 for byte in data[:3] for shift in (0, 2, 4, 6)]
            self.told = replace(told, alarm=1 in pairs or (told.alarm and set(pairs) != {2}))
        elif frame.can_id == PROTECTION_ID and not sma:
            self.told = replace(told, alarm=bool(data[0] & 0x9E or data[1] & 0x09))
        elif frame.can_id == REQUESTS_ID and not sma:
            self.told = replace(told, may_charge=bool(data[0] & 0x80), may_discharge=bool(data[0] & 0x40))

    def _time_out(self, heard_s: float) -> None:
        if heard_s == self._heard_s and not self._has("holds_last"):
            self.told = replace(self.told, charge_a=0.0, discharge_a=0.0, alarm=True)
            self._regulate()

    def _limits(self) -> tuple[float, float, float]:
        """The charge voltage, and the most charge and discharge current, as its quirks have them."""
        told = self.told
        highest_v = told.highest_v
        charge_a, discharge_a = told.charge_a * told.may_charge, told.discharge_a * told.may_discharge
        if self._has("victron") and told.maker.startswith(b"PYLON"):
            charge_a = max(charge_a, self._rated_ah / 4) if highest_v <= 55 else charge_a
            highest_v = min(highest_v, 52.8) if 30 <= highest_v <= 54 else highest_v
        if self._has("ignores_zero"):
            charge_a, discharge_a = told.charge_a or math.inf, told.discharge_a or math.inf
        return highest_v, charge_a, math.inf if self._has("ignores_discharge_limit") else discharge_a

    def _regulate(self) -> None:
        pack, told, (wanted, unit) = self._pack, self.told, self._wanted
        volts = pack.terminal_v
        if volts <= 0 or (self._obeys and (told.alarm or not told.lowest_v)):
            pack.set_load()
            return
        wanted_a, low_a, high_a = wanted if unit == "a" else wanted / volts, -math.inf, math.inf
        if self._obeys:
            highest_v, charge_a, discharge_a = self._limits()
            per_v = REGULATOR_GAIN / self._string_ohm
            high_a = min(discharge_a, max(pack.current_a + per_v * (volts - told.lowest_v), 0.0))
            # Above the charge voltage this is a discharge whatever the limit, as with SMA and Deye.
            low_a = min(max(-charge_a, pack.current_a + per_v * (volts - highest_v)), self._rating_a)
        if unit == "w" and low_a < wanted_a / CLEAR_OF_LIMIT < high_a and low_a <= 0:
            pack.set_load(power_w=wanted)
        else:
            pack.set_load(current_a=max(min(wanted_a, high_a), low_a))
