"""Testing a rig's switches one cell at a time, with the contactor open."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum

from firmware_bridge.bms.reader import Quantity
from firmware_bridge.bridge.config import RigConfig
from firmware_bridge.bridge.rig import Rig
from firmware_bridge.bus import FrameLink
from firmware_bridge.node import interlocks
from firmware_bridge.node.settings import Settings, microseconds
from firmware_bridge.node.switches import Switches
from firmware_bridge.runtime.node_loop import POLL_S
from firmware_bridge.runtime.stop import Stop

BMS_PATIENCE_S = 15.0
VOLTAGE_TOLERANCE = 0.25
"""Of one cell's voltage. A pack sensor is coarse down here, and need only tell one cell from none."""


class Verdict(StrEnum):
    PASSED = "passed"
    FAILED = "FAILED"
    UNVERIFIED = "unverified"
    """The lines moved, but the rig has nothing to show that the switches did."""


@dataclass(frozen=True)
class CellResult:
    cell: int
    """Counted from 1."""
    voltage_v: float
    temperature_c: float
    verdict: Verdict
    detail: str


class UnsafeToTestError(Exception):
    """The test cannot start, or must not go on."""


class Commissioning:
    """Switches move through the pack node's own sequencer, so its break-before-make holds here too."""

    def __init__(self, config: RigConfig, rig: Rig, link: FrameLink, stop: Stop, hold_s: float = 0.0) -> None:
        self._settings = Settings.from_config(config)
        self._rig = rig
        self._link = link
        self._stop = stop
        self._reader = rig.sensing.reader
        self._switches = Switches(self._settings, rig)
        self._hold_s = hold_s
        gpio = config.bridge.gpio
        self._relay_s = gpio.relay_time_s
        self._watched = [role for role in ("series", "bypass") if f"{role}_feedback" in rig.switchgear.lines]

    def run(self, cells: list[int]) -> Iterator[CellResult]:
        """Test each of `cells`, counted from 0. All are bypassed before the first and after each."""
        self._rig.set_contactor(False)
        self._rig.set_precharge(False)
        self._await_bms()
        self._idle(self._relay_s, guarded=False)
        self._bypass_all()
        for cell in cells:
            self._move(1 << cell)
            result = self._judge(cell)
            self._idle(self._hold_s)
            yield result
            self._bypass_all()

    def _await_bms(self) -> None:
        give_up_s = self._rig.clock() + BMS_PATIENCE_S
        while missing := self._reader.missing(self._rig.clock()):
            if self._rig.clock() > give_up_s:
                raise UnsafeToTestError("BMS readings are missing: " + "; ".join(missing))
            self._turn(guarded=False)

    def _bypass_all(self) -> None:
        self._switches.forget_failures()
        self._move(0)
        if stuck := self._switches.stuck:
            cell = (stuck & -stuck).bit_length()
            raise UnsafeToTestError(f"cell {cell} does not go to bypass: {self._positions(cell - 1)}")
        string_v = self._string_voltage()
        cell_v = self._reader.per_cell(Quantity.VOLTAGE, self._rig.clock()).mean()
        if abs(string_v) > VOLTAGE_TOLERANCE * cell_v:
            raise UnsafeToTestError(f"with every cell bypassed the string reads {string_v:.2f} V")

    def _judge(self, cell: int) -> CellResult:
        string_v = self._string_voltage()
        now_s = self._rig.clock()
        voltage_v = float(self._reader.per_cell(Quantity.VOLTAGE, now_s)[cell])
        temperature_c = float(self._reader.per_cell(Quantity.TEMPERATURE, now_s)[cell])
        evidence = [f"{role} feedback" for role in self._watched]
        evidence += [] if math.isnan(string_v) else [f"string at {string_v:.2f} V"]
        if (self._switches.lost | self._switches.stuck) & ~(1 << cell):
            verdict, detail = Verdict.FAILED, "another cell's feedback moved; are their lines swapped?"
        elif self._switches.lost:
            verdict, detail = Verdict.FAILED, "the feedback never showed it in the string"
        elif abs(string_v - voltage_v) > VOLTAGE_TOLERANCE * voltage_v:
            verdict, detail = Verdict.FAILED, f"the string reads {string_v:.2f} V with only this cell in it"
        elif "series" in self._watched or not math.isnan(string_v):
            verdict, detail = Verdict.PASSED, ", ".join(evidence)
        else:
            verdict, detail = Verdict.UNVERIFIED, "no series feedback and no pack voltage to judge by"
        return CellResult(cell + 1, voltage_v, temperature_c, verdict, detail)

    def _positions(self, cell: int) -> str:
        feedback = self._switches.feedback
        closed = {"series": feedback.series_closed[cell], "bypass": feedback.bypass_closed[cell]}
        return ", ".join(f"{role} reads {'closed' if closed[role] else 'open'}" for role in self._watched)

    def _string_voltage(self) -> float:
        """Wait for a reading taken from now on. NaN if the BMS has none."""
        if Quantity.PACK_VOLTAGE not in self._reader:
            return math.nan
        asked_s = self._rig.clock()
        self._turn()
        while self._reader.taken_s(Quantity.PACK_VOLTAGE) <= asked_s:
            self._turn()
        return self._reader.value(Quantity.PACK_VOLTAGE, self._rig.clock())

    def _move(self, target: int) -> None:
        while True:
            self._turn()
            self._switches.move(target, False, microseconds(self._rig.clock()))
            if self._switches.settled:
                return

    def _idle(self, seconds: float, guarded: bool = True) -> None:
        end_s = self._rig.clock() + seconds
        while self._rig.clock() < end_s:
            self._turn(guarded)

    def _turn(self, guarded: bool = True) -> None:
        """Keep the BMS read and the heartbeat going, and look for a reason to stop."""
        arrivals = self._link.receive(POLL_S)
        now_s = self._rig.clock()
        self._rig.before(arrivals, now_s)
        self._switches.read()
        self._rig.after(now_s)
        if self._stop.requested:
            raise UnsafeToTestError("interrupted")
        if guarded and (cause := self._hazard(now_s)):
            raise UnsafeToTestError(cause)

    def _hazard(self, now_s: float) -> str | None:
        feedback = self._switches.feedback
        current_a = self._reader.value(Quantity.CURRENT, now_s)
        if feedback.emergency_stop:
            return "the emergency stop is active"
        if not interlocks.isolated(feedback):
            return "the contactor or the precharge relay reads closed"
        if missing := self._reader.missing(now_s):
            return "BMS readings are missing: " + "; ".join(missing)
        if abs(current_a) > self._settings.idle_current_a:
            return f"{current_a:.2f} A is flowing"
        return None
