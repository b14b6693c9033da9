"""The invariants that every run must keep, judged on what truly happened.

The figures here are the product's promises, so none is taken from the settings of the code under test.
"""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from itertools import pairwise

from controller.gateway import Disable, Enable, Reset
from firmware_bridge.protocol import Command
from firmware_bridge.protocol.bits import to_bits
from hil.config import SimConfig
from hil.faults.losses import SAFE_PERIODS, Span, command_gaps, data_gaps, within
from hil.faults.trace import Hold, Period, Trace
from hil.plant import Violation

RECOVERY_PERIODS = 12
"""From a fault's end to power, besides the precharge and the link's longest wait between two tries."""
CURRENT_STEP_A = 1e-6
POWER_FLOOR_W = 1e-3


class Check(StrEnum):
    SHOOT_THROUGH = "shoot_through"
    EMPTY_STRING = "empty_string"
    CONTACTOR = "contactor"
    PARTIAL_COMMAND = "partial_command"
    SAFE_IN_TIME = "safe_in_time"
    RECOVERY = "recovery"
    LATCH = "latch"
    BLOCKED = "blocked"
    RECORDING = "recording"
    NO_EFFECT = "no_effect"
    EXPECTATION = "expectation"
    CRASH = "crash"


@dataclass(frozen=True)
class Finding:
    check: Check
    period: float
    text: str

    def __str__(self) -> str:
        return f"{self.check} at period {self.period:g}: {self.text}"


HAZARDS = {
    Violation.SHOOT_THROUGH: (Check.SHOOT_THROUGH, "both switches of a cell were closed"),
    Violation.EMPTY_STRING: (Check.EMPTY_STRING, "no cell was in the string behind a closed contactor"),
    Violation.INRUSH: (Check.CONTACTOR, "the contactor closed on a link that was not precharged"),
    Violation.BROKE_LOAD: (Check.CONTACTOR, "the contactor opened under load"),
}


def recovery_periods(config: SimConfig) -> int:
    return RECOVERY_PERIODS + math.ceil((config.node.precharge_s + 1.0) / config.control.period_s)


def is_served(config: SimConfig, period: Period, tolerance: float) -> bool:
    """The true power is that requested, or else the current is at its limit in that direction."""
    if not period.hardware.contactor:
        return False
    if abs(period.power_w - period.request_w) <= tolerance * abs(period.request_w) + POWER_FLOOR_W:
        return True
    limit_a = config.limits.current_a[period.request_w > 0]
    usable_a = limit_a - math.copysign(config.control.margins.current_a, limit_a)
    at_limit = abs(period.hardware.current_a - usable_a) <= tolerance * abs(usable_a)
    return at_limit and abs(period.power_w) < abs(period.request_w)


class Judge:
    def __init__(self, config: SimConfig, trace: Trace, tolerance: float) -> None:
        self._config = config
        self._trace = trace
        self._tolerance = tolerance
        self._allowed_s = SAFE_PERIODS * trace.period_s
        node = config.node
        # The longest that a change of pattern pauses, which is for a switch that does not follow.
        self._settling_s = node.switch_timeout_s + node.dead_time_s + 2 * node.poll_s
        self._unsafe = [
            (hold.start_s, end_s) for hold, end_s in trace.spans() if not self._is_safe(hold, end_s)
        ]

    def findings(self) -> Iterator[Finding]:
        for time_s, violation in self._trace.violations:
            if violation in HAZARDS:
                check, text = HAZARDS[violation]
                yield self._finding(check, time_s, text)
        yield from self._partial_commands()
        yield from self._late_stops()
        yield from self._broken_latches()
        yield from self._missing_power()

    def unsafe_within(self, start_s: float, end_s: float) -> float | None:
        """The first time in the span at which the pack was not in the safe state."""
        at = bisect.bisect_right(self._unsafe, start_s, key=lambda span: span[1])
        first_s = max(self._unsafe[at][0], start_s) if at < len(self._unsafe) else math.inf
        return first_s if first_s < end_s else None

    def slowest_stop_periods(self) -> float | None:
        """The longest that the pack took to be safe, over the losses that outlasted its allowance."""
        waits_s = [
            min(unsafe_end_s, back_s) - lost_s
            for lost_s, back_s in (*command_gaps(self._trace), *data_gaps(self._trace))
            for unsafe_s, unsafe_end_s in self._unsafe
            if unsafe_end_s > lost_s and unsafe_s < lost_s + self._allowed_s
        ]
        return max(waits_s) / self._trace.period_s if waits_s else None

    def _finding(self, check: Check, time_s: float, text: str) -> Finding:
        return Finding(check, self._trace.period_at(time_s), text)

    def _is_safe(self, hold: Hold, end_s: float) -> bool:
        """No current, relays open and every cell bypassed, as far as broken hardware allows."""
        now = hold.hardware
        if now.contactor > now.contactor_welded or now.precharge > now.precharge_welded:
            return False
        if now.current_a and not now.converter_stuck:
            return False
        movable = (1 << self._config.pack.cells) - 1 & ~now.stuck
        bypassed = not now.series & movable and now.bypass & movable == movable
        # Behind a welded relay the string must stay, and is bypassed only once that relay lets go.
        return bypassed or now.contactor or now.precharge or end_s - hold.start_s <= self._settling_s

    def _partial_commands(self) -> Iterator[Finding]:
        sent = [
            (transfer.sent_s, to_bits(transfer.command.engaged), transfer.command)
            for transfer in self._trace.commands
            if transfer.command and transfer.command.connect
        ]
        for hold, end_s in self._trace.spans():
            now = hold.hardware
            if not (now.contactor or now.precharge) or end_s - hold.start_s <= self._settling_s:
                continue
            known = bisect.bisect_right(sent, hold.start_s, key=lambda entry: entry[0])
            # The node takes damaged cells out of a pattern by itself.
            if not any(
                (sent[at][1] ^ now.series) & ~now.damaged == 0 and self._has_current_of(hold, sent[at][2])
                for at in reversed(range(known))
            ):
                held = f"cells {cell_numbers(now.series)} at {now.current_a:.6f} A"
                yield self._finding(Check.PARTIAL_COMMAND, hold.start_s, f"no controller asked for {held}")

    def _has_current_of(self, hold: Hold, command: Command) -> bool:
        now = hold.hardware
        if now.current_a == 0 or now.converter_stuck:
            return True
        if self._config.plant.converter == "power":
            return abs(hold.power_w - command.power_w) <= POWER_FLOOR_W
        return abs(now.current_a - command.current_a) <= CURRENT_STEP_A

    def _late_stops(self) -> Iterator[Finding]:
        for what, gaps in (
            ("command", command_gaps(self._trace)),
            ("true state set", data_gaps(self._trace)),
        ):
            for lost_s, back_s in gaps:
                if (time_s := self.unsafe_within(lost_s + self._allowed_s, back_s)) is not None:
                    last = f"the last {what} came at period {self._trace.period_at(lost_s):g}"
                    yield self._finding(Check.SAFE_IN_TIME, time_s, f"the pack was not safe, though {last}")

    def _next_order_s(self, kind: type, after_s: float) -> float:
        times_s = (time_s for time_s, order in self._trace.orders if isinstance(order, kind))
        return next((time_s for time_s in times_s if time_s >= after_s), math.inf)

    def _repeated_trips(self) -> Iterator[Span]:
        """The gateway's own latch, which counts only if it has truly given up on the pack that often."""
        service, reset_s = self._config.service, -math.inf
        connects = [
            (sent.sent_s, bool(sent.command and sent.command.connect)) for sent in self._trace.commands
        ]
        stops_s = [time_s for (_, was), (time_s, now) in pairwise(connects) if was and not now]
        for period in self._trace.periods:
            if "repeated_trips" in period.reports and period.end_s > reset_s + self._allowed_s:
                since_s = max(reset_s, period.end_s - service.trip_window_s - self._allowed_s)
                if sum(since_s < stop_s < period.end_s for stop_s in stops_s) <= service.max_trips:
                    return
                start_s = self._trace.time_s(period.number)
                reset_s = self._next_order_s(Reset, start_s)
                yield start_s, reset_s

    def _latches(self) -> list[Span]:
        return [*self._pack_latches(), *self._repeated_trips()]

    def _pack_latches(self) -> Iterator[Span]:
        """From each latch to the reset that answers it, or to its own end if that is later."""
        spans = [(hold.start_s, hold.hardware.latched) for hold in self._trace.holds]
        changes_s = [now_s for (_, was), (now_s, now) in pairwise([(0.0, False), *spans]) if was != now]
        for start_s, end_s in zip(changes_s[::2], [*changes_s[1::2], math.inf], strict=False):
            # A reset that is still on its way when the fault comes may clear it.
            yield start_s, max(end_s, self._next_order_s(Reset, start_s - self._allowed_s))

    def _broken_latches(self) -> Iterator[Finding]:
        for start_s, _ in self._pack_latches():
            if not any(d.may_latch and d.start_s <= start_s for d in self._trace.disturbances):
                yield self._finding(Check.RECOVERY, start_s, "the node latched, though no fault calls for it")
        for start_s, end_s in self._latches():
            if (time_s := self.unsafe_within(start_s + self._allowed_s, end_s)) is not None:
                since = f"a fault latched at period {self._trace.period_at(start_s):g}"
                yield self._finding(Check.LATCH, time_s, f"the pack was not safe, though {since}")

    def _excuses(self) -> list[Span]:
        """The spans in which the pack need not deliver."""
        trace = self._trace
        spans = [(d.start_s, d.end_s) for d in trace.disturbances if d.may_stop]
        spans += [
            (t, self._next_order_s(Enable, t)) for t, order in trace.orders if isinstance(order, Disable)
        ]
        for start_s, end_s in self._latches():
            # The gateway keeps a latch that it has seen, and a reset leaves it disabled.
            reset_s = self._next_order_s(Reset, start_s)
            spans.append((start_s, max(end_s, self._next_order_s(Enable, reset_s))))
        return spans

    def _missing_power(self) -> Iterator[Finding]:
        trace, periods = self._trace, recovery_periods(self._config)
        excused = [(start_s, end_s + periods * trace.period_s) for start_s, end_s in self._excuses()]
        for period in trace.periods:
            if not (within(period.end_s, excused) or is_served(self._config, period, self._tolerance)):
                text = f"{delivery(period)}, with no fault to excuse it in the last {periods} periods"
                yield Finding(Check.RECOVERY, period.number, text)


def delivery(period: Period) -> str:
    return f"the pack gave {period.power_w:.1f} W of {period.request_w:.1f} W"


def cell_numbers(cells: int) -> str:
    return " ".join(str(cell + 1) for cell in range(cells.bit_length()) if cells >> cell & 1) or "none"
