"""The invariants that every run must keep, judged on what truly happened."""

import bisect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import groupby, pairwise

from controller.gateway import Disable, Enable, Reset
from firmware_bridge.protocol import Command
from firmware_bridge.protocol.bits import to_bits
from hil.config import SimConfig
from hil.faults.losses import Span, command_gaps, data_gaps, within
from hil.faults.promises import Promises
from hil.faults.trace import Disturbance, Hardware, Hold, Period, Trace
from hil.plant import Violation

CLOCK_STEP_S = 1e-6
"""The pack's clock is rounded to this."""
CURRENT_STEP_A = 1e-6
RIG_CURRENT_STEP_A = 1e-3
POWER_FLOOR_W = 1e-3
REPLACING_PERIODS = 2
"""For a lost cell to be reported, and for the command that does without it."""


class Check(StrEnum):
    SHOOT_THROUGH = "shoot_through"
    EMPTY_STRING = "empty_string"
    CONTACTOR = "contactor"
    HARM = "harm"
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
    Violation.EMPTY_STRING: (Check.EMPTY_STRING, "every cell was bypassed while the contactor conducted"),
    Violation.INRUSH: (Check.CONTACTOR, "there was an inrush into the DC link"),
    Violation.BROKE_LOAD: (Check.CONTACTOR, "the contactor opened under load"),
}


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
        self._promised = Promises.from_config(config)
        self._allowed_s = self._promised.safe_s
        self._loaded = list(self._loaded_spans())
        self._unsafe = [
            (hold.start_s, end_s) for hold, end_s in trace.spans() if not self._is_safe(hold, end_s)
        ]

    def findings(self) -> Iterator[Finding]:
        yield from self._hazards()
        yield from self._stray_strings()
        yield from self._overdriving()
        yield from self._loaded_diodes()
        yield from self._partial_commands()
        yield from self._late_stops()
        yield from self._broken_latches()
        yield from self._missing_power()

    def unsafe_within(self, start_s: float, end_s: float) -> float | None:
        """The first time in the span at which the pack was not in the safe state."""
        return _first_within(self._unsafe, start_s, end_s)

    def served(self, period: Period) -> bool:
        """Its own request, or on hardware that is slower than the period, anything since an earlier one."""
        first, periods = period.number - self._promised.late_periods, self._trace.periods
        requests_w = [periods[n].request_w if n >= 0 else 0.0 for n in range(first, period.number + 1)]
        nearest_w = min(max(period.power_w, min(requests_w)), max(requests_w))
        return is_served(self._config, replace(period, request_w=nearest_w), self._tolerance)

    def slowest_stop_periods(self) -> float | None:
        """The longest that the pack took to be safe, over the losses that outlasted its allowance."""
        waits_s = [
            min(unsafe_end_s, back_s) - lost_s
            for _, lost_s, back_s in self._losses()
            for unsafe_s, unsafe_end_s in self._unsafe
            if unsafe_end_s > lost_s and unsafe_s < lost_s + self._allowed_s
        ]
        return max(waits_s) / self._trace.period_s if waits_s else None

    def _finding(self, check: Check, time_s: float, text: str) -> Finding:
        return Finding(check, self._trace.period_at(time_s), text)

    def _loaded_spans(self) -> Iterator[Span]:
        """When the converter had a set-point, and could have been told another."""
        reachable_s = -math.inf
        for hold, end_s in self._trace.spans():
            if hold.hardware.converter_deaf:
                reachable_s = end_s + self._promised.replug_s
            if any(hold.hardware.set_point) and reachable_s < end_s:
                yield max(hold.start_s, reachable_s), end_s

    def _is_safe(self, hold: Hold, end_s: float) -> bool:
        """No current, relays open and every cell bypassed, as far as broken hardware allows."""
        now = hold.hardware
        if now.contactor > now.contactor_welded or now.precharge > now.precharge_welded:
            return False
        if now.current_a and not now.converter_astray:
            return False
        movable = (1 << self._config.pack.cells) - 1 & ~now.stuck
        bypassed = not now.series & movable and now.bypass & movable == movable
        # Behind a relay that is or seems welded the string must stay, until that relay lets go.
        live = now.contactor or now.precharge or now.seems_live
        return bypassed or live or end_s - hold.start_s <= self._promised.switching_s

    def _during(self, time_s: float, allows: Callable[[Disturbance], bool]) -> bool:
        """Whether such a fault is in force, or was so lately that the pack may still be stopping for it."""
        return any(
            allows(d) and d.start_s - CLOCK_STEP_S <= time_s <= d.end_s + self._promised.safe_s
            for d in self._trace.disturbances
        )

    def _hazards(self) -> Iterator[Finding]:
        for time_s, violation in self._trace.violations:
            excused = violation is Violation.BROKE_LOAD and self._during(time_s, lambda d: d.may_break_load)
            if violation in HAZARDS and not excused:
                check, text = HAZARDS[violation]
                yield self._finding(check, time_s, text)

    def _stray_strings(self) -> Iterator[Finding]:
        """However briefly, a change of pattern may take the string only one cell beyond what was asked."""
        commands = (sent.command for sent in self._trace.commands if sent.command and sent.command.connect)
        counts = {int(command.engaged.sum()) for command in commands} - {0}
        fewest, most = min(counts, default=0), max(counts, default=self._config.pack.cells)
        for start_s, now in self._trace.holds:
            if now.contactor and (now.series | now.damaged).bit_count() < fewest - 1:
                text = f"a live string had {now.series.bit_count()} cells, not {fewest} or more"
                yield self._finding(Check.EMPTY_STRING, start_s, text)
            if now.contactor and (now.series & ~now.damaged).bit_count() > most + 1:
                text = f"a live string had {now.series.bit_count()} cells, not {most} or fewer"
                yield self._finding(Check.HARM, start_s, text)

    def _overdriving(self) -> Iterator[Finding]:
        """A stretch is judged at least once a period, so a shorter pause does not end an episode."""
        episodes: dict[Violation, Span] = {}
        for kind, start_s, end_s in self._trace.overdriven:
            since_s, until_s = episodes.get(kind, (start_s, -math.inf))
            since_s = since_s if start_s - until_s <= self._trace.period_s else start_s
            episodes[kind] = since_s, end_s
            brief = end_s - since_s <= REPLACING_PERIODS * self._trace.period_s
            if brief and kind is Violation.PACK_VOLTAGE and self._is_a_cell_short(since_s):
                continue
            if not self._during(since_s, lambda d: d.may_overdrive):
                yield self._finding(Check.HARM, since_s, f"the pack was driven past its {kind} trip margin")
            elif end_s - since_s > self._promised.trip_s:
                text = f"the pack was left past its {kind} trip margin for {end_s - since_s:.1f} s"
                yield self._finding(Check.HARM, since_s, text)

    def _loaded_diodes(self) -> Iterator[Finding]:
        """With both its switches open, a cell's diode carries the current, which it can do only briefly."""
        every_cell = (1 << self._config.pack.cells) - 1

        def on_diodes(span: tuple[Hold, float]) -> int:
            now = span[0].hardware
            return every_cell & ~(now.series | now.bypass | now.damaged) if now.current_a else 0

        for cells, stretch in groupby(self._trace.spans(), on_diodes):
            spans = list(stretch)
            if cells and spans[-1][1] - spans[0][0].start_s > self._promised.switching_s:
                text = f"the current was left in the diodes of cells {cell_numbers(cells)}"
                yield self._finding(Check.HARM, spans[0][0].start_s, text)

    def _is_a_cell_short(self, time_s: float) -> bool:
        """Whether a damaged cell has left the commanded string. From a few cells, that is a long way down."""
        holds, commands = self._trace.holds, self._trace.commands
        now = holds[bisect.bisect_right(holds, time_s + CLOCK_STEP_S, key=lambda hold: hold.start_s) - 1]
        sent = [each.command for each in commands if each.command and each.sent_s <= time_s + CLOCK_STEP_S]
        return bool(sent and to_bits(sent[-1].engaged) & now.hardware.damaged & ~now.hardware.series)

    def _partial_commands(self) -> Iterator[Finding]:
        sent = [
            (transfer.sent_s, to_bits(transfer.command.engaged), transfer.command)
            for transfer in self._trace.commands
            if transfer.command and transfer.command.connect
        ]
        # On hardware that takes time, a stop may catch a pattern halfway, and holds it there.
        may_hold_at_zero = self._promised.safe_s > self._promised.lost_s
        for _, stretch in groupby(self._trace.spans(), lambda span: _outputs(span[0].hardware)):
            spans = list(stretch)
            (start_s, _), now, end_s = spans[0][0], spans[-1][0].hardware, spans[-1][1]
            if not (now.contactor or now.precharge) or end_s - start_s <= self._promised.switching_s:
                continue
            if (may_hold_at_zero and not any(now.set_point)) or self._during(
                start_s, lambda d: d.blurs_commands
            ):
                continue
            known = bisect.bisect_right(sent, start_s + CLOCK_STEP_S, key=lambda entry: entry[0])
            # The node takes damaged cells out of a pattern by itself.
            if not any(
                (sent[at][1] ^ now.series) & ~now.damaged == 0 and self._is_set_point_of(now, sent[at][2])
                for at in reversed(range(known))
            ):
                held = f"cells {cell_numbers(now.series)} at {now.current_a:.6f} A"
                yield self._finding(Check.PARTIAL_COMMAND, start_s, f"no controller asked for {held}")

    def _is_set_point_of(self, now: Hardware, command: Command) -> bool:
        if not any(now.set_point) or self._config.load.leads:
            return True
        if self._config.plant.converter == "power":
            return abs(now.set_point.power_w - command.power_w) <= POWER_FLOOR_W
        step_a = RIG_CURRENT_STEP_A if self._config.plant.hardware == "rig" else CURRENT_STEP_A
        return abs(now.set_point.current_a - command.current_a) <= step_a

    def _losses(self) -> Iterator[tuple[str, float, float]]:
        for what, gaps in (("command", command_gaps), ("true state set", data_gaps)):
            yield from ((what, *gap) for gap in gaps(self._trace, self._promised.lost_s))

    def _late_stops(self) -> Iterator[Finding]:
        for what, lost_s, back_s in self._losses():
            last = f"the last {what} came at period {self._trace.period_at(lost_s):g}"
            if (time_s := _first_within(self._loaded, lost_s + self._promised.lost_s, back_s)) is not None:
                yield self._finding(Check.SAFE_IN_TIME, time_s, f"the set-point was not zero, though {last}")
            if (time_s := self.unsafe_within(lost_s + self._allowed_s, back_s)) is not None:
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
            if not any(d.may_latch and d.start_s - CLOCK_STEP_S <= start_s for d in self._trace.disturbances):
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
        trace, periods = self._trace, self._promised.recovery_periods
        excused = [(start_s, end_s + periods * trace.period_s) for start_s, end_s in self._excuses()]
        for period in trace.periods:
            if not (within(period.end_s, excused) or self.served(period)):
                text = f"{delivery(period)}, with no fault to excuse it in the last {periods} periods"
                yield Finding(Check.RECOVERY, period.number, text)


def _outputs(now: Hardware) -> tuple[object, ...]:
    return now.series, now.set_point, now.contactor, now.precharge


def _first_within(spans: list[Span], start_s: float, end_s: float) -> float | None:
    at = bisect.bisect_right(spans, start_s, key=lambda span: span[1])
    first_s = max(spans[at][0], start_s) if at < len(spans) else math.inf
    return first_s if first_s < end_s else None


def delivery(period: Period) -> str:
    return f"the pack gave {period.power_w:.1f} W of {period.request_w:.1f} W"


def cell_numbers(cells: int) -> str:
    return " ".join(str(cell + 1) for cell in range(cells.bit_length()) if cells >> cell & 1) or "none"
