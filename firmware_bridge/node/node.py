"""The pack node's step: frames and a time in, drivers moved, frames out."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from firmware_bridge.config import PackConfig
from firmware_bridge.node import interlocks, trips
from firmware_bridge.node.commands import Commands
from firmware_bridge.node.drivers import Drivers, Measurements
from firmware_bridge.node.phases import FIRST_PHASE, OUTPUTS, TRANSITIONS, Event, Pattern, Phase
from firmware_bridge.node.settings import Settings, microseconds
from firmware_bridge.node.switches import Switches
from firmware_bridge.protocol import (
    LATCHED,
    REFUSALS,
    Command,
    Frame,
    NodeFault,
    NodeMode,
    PackState,
    Rejection,
    StateEncoder,
)
from firmware_bridge.protocol.bits import to_bits, to_bools

_LATCHED = int(LATCHED)
_STOPPING = ~int(REFUSALS)
_CLOSED = (Phase.CLOSING, Phase.CONNECTED)
_NO_CURRENT = (0.0, 0.0)


class PackNode:
    """It has no clock and does no I/O but through its drivers, which it first touches in its first step."""

    def __init__(
        self,
        config: PackConfig,
        drivers: Drivers,
        *,
        sender: int | None = None,
        connected: Command | None = None,
    ) -> None:
        """With `connected`, take over a pack whose contactor is closed, as if that command had just come."""
        self.settings = Settings.from_config(config)
        if connected and (not connected.connect or interlocks.refusal(self.settings, connected, 0)):
            raise ValueError("a node cannot start connected under a command that it would not connect for")
        self._drivers = drivers
        self._commands = Commands(self.settings, connected)
        self._switches = Switches(self.settings, drivers)
        self._debounce = trips.Debounce(self.settings)
        self._encoder = StateEncoder(sender)
        self.phase = Phase.CONNECTED if connected else FIRST_PHASE
        self.next_step_s = -math.inf
        """When the next step is due if no frame comes first. Hardware should be polled in between."""
        self._started = self._shutting_down = self._short_suspected = False
        self._now_us = self._entered_us = self._publish_us = 0
        self._measured: Measurements
        self._faulty = self._faults = self._reading_faults = self._stopped_by = 0
        self._contactor: bool | None = None
        self._precharge: bool | None = None
        self._set_point: tuple[float, float] | None = None

    @property
    def mode(self) -> NodeMode:
        return OUTPUTS[self.phase].mode

    @property
    def faults(self) -> NodeFault:
        return NodeFault(self._faults)

    @property
    def can_ids(self) -> frozenset[int]:
        """The identifiers that the node listens to."""
        return self._commands.assembler.can_ids

    @property
    def rejected(self) -> Counter[Rejection]:
        return self._commands.assembler.rejected

    def shutdown(self) -> None:
        """Run the safe sequence from the next step on, and never connect again. Step until `mode` is SAFE."""
        self._shutting_down = True
        self.next_step_s = min(self.next_step_s, (self._now_us + 1) / 1e6)

    def step(self, frames: Iterable[Frame], now_s: float) -> list[Frame]:
        """Act on the frames received since the last step, and return those to send. `now_s` is monotonic."""
        self._now_us = microseconds(now_s)
        self._switches.read()
        self._measure()
        if not self._started:
            self._started = True
            self._entered_us = self._publish_us = self._now_us
            self._switches.adopt()
        if self._commands.receive(frames, self._lost, self._now_us):
            self._faults = 0
            self._switches.forget_failures()
        if self._commands.stood_down:
            self._stopped_by = 0
        self._judge_readings()
        self._find_faults()
        self._watch_for_short()
        # A stop comes before any output moves. Otherwise a phase drives its outputs before it is left.
        if Event.STOP in TRANSITIONS[self.phase] and self._holds(Event.STOP):
            self._take(Event.STOP)
        for _ in Phase:
            self._drive()
            self._find_faults()
            if not self._advance():
                break
        else:
            self._drive()
        sent = self._publish()
        self.next_step_s = self._next_step_us() / 1e6
        return sent

    @property
    def _lost(self) -> int:
        return self._switches.lost | self._faulty

    def _measure(self) -> None:
        self._measured = self._drivers.measure()
        self._faulty = 0 if self._measured.faulty is None else to_bits(self._measured.faulty)

    def _judge_readings(self) -> None:
        outputs, engaged = OUTPUTS[self.phase], self._switches.engaged
        set_point_a, _ = self._set_point or _NO_CURRENT
        faults = trips.readings(self.settings, self._measured, outputs, engaged, self._faulty, set_point_a)
        if self._short_suspected and self.phase in _CLOSED and trips.surge(self.settings, self._measured):
            faults |= NodeFault.OVERCURRENT
        self._reading_faults = int(faults)

    def _watch_for_short(self) -> None:
        """An absurd current is put down to the BMS once. If it returns with the contactor, it is real."""
        if self._faults and NodeFault.MEASUREMENT_INVALID in self.faults:
            self._short_suspected |= trips.surge(self.settings, self._measured)
        elif self.phase is Phase.CONNECTED and self._waited_us >= self.settings.trip_delay_us:
            self._short_suspected &= bool(self._reading_faults)

    def _target(self) -> int:
        pattern = OUTPUTS[self.phase].pattern
        if pattern is Pattern.COMMANDED:
            return self._commands.pattern & ~self._lost
        return self._switches.engaged if pattern is Pattern.HELD else 0

    def _find_faults(self) -> None:
        feedback = self._switches.feedback
        conditions = self._reading_faults | int(trips.relays(OUTPUTS[self.phase], feedback))
        if self._measured.alarm:
            conditions |= NodeFault.BMS_ALARM
        if feedback.emergency_stop:
            conditions |= NodeFault.EMERGENCY_STOP
        if self._switches.stuck:
            conditions |= NodeFault.SWITCH_STUCK
        if self._shutting_down:
            conditions |= NodeFault.SHUTDOWN
        if self.phase is Phase.PRECHARGING and self._waited_us >= self.settings.precharge_timeout_us:
            conditions |= NodeFault.PRECHARGE_FAILED
        self._faults &= _LATCHED
        self._faults |= self._debounce.update(conditions, self._now_us) | self._commands.faults
        self._faults |= self._stopped_by

    @property
    def _waited_us(self) -> int:
        return self._now_us - self._entered_us

    def _may_connect(self) -> bool:
        return (
            self._commands.connect
            and bool(self._commands.pattern & ~self._lost)
            and not self._faults & _STOPPING
        )

    def _holds(self, event: Event) -> bool:
        feedback, settled = self._switches.feedback, self._switches.settled
        match event:
            case Event.START:
                return self._may_connect() and settled and not self._reading_faults
            case Event.STOP:
                return not self._may_connect() or not self._target() & ~self._lost
            case Event.SETTLED:
                return settled
            case Event.CHARGED:
                charged = interlocks.precharged(self.settings, self._measured, self._waited_us)
                return charged and settled and not self._reading_faults
            case Event.CLOSED:
                return feedback.contactor_closed
            case Event.UNLOADED:
                return feedback.emergency_stop or interlocks.unloaded(
                    self.settings, self._measured, self._waited_us
                )
            case Event.ISOLATED:
                return interlocks.isolated(feedback)
            case Event.LIVE:
                return not interlocks.isolated(feedback)

    def _take(self, event: Event) -> None:
        if event is Event.STOP:
            # Kept until the gateway stands down. Otherwise a short fault would open and close the contactor
            # unseen and uncounted, and the pack would restart on a set-point from before it stopped.
            self._stopped_by |= self._faults & _STOPPING & ~_LATCHED
        self.phase, self._entered_us = TRANSITIONS[self.phase][event], self._now_us

    def _advance(self) -> bool:
        for event in TRANSITIONS[self.phase]:
            if self._holds(event):
                self._take(event)
                return True
        return False

    def _drive(self) -> None:
        """Current falls before anything else moves, and takes a new value only once its pattern stands."""
        outputs, switches = OUTPUTS[self.phase], self._switches
        set_point = self._commands.set_point if outputs.current else _NO_CURRENT
        if set_point == _NO_CURRENT or self._set_point is None:
            self._set_converter(set_point)
        self._set_relays(outputs.contactor, outputs.precharge)
        live = outputs.contactor or outputs.precharge or not interlocks.isolated(switches.feedback)
        switches.move(self._target(), live, self._now_us)
        if switches.settled and switches.engaged and not switches.stuck:
            self._set_converter(set_point)

    def _set_converter(self, set_point: tuple[float, float]) -> None:
        if set_point != self._set_point:
            self._set_point = set_point
            self._drivers.set_converter(*set_point)

    def _set_relays(self, contactor: bool, precharge: bool) -> None:
        if (contactor, precharge) == (self._contactor, self._precharge):
            return
        if contactor != self._contactor:
            self._drivers.set_contactor(contactor)
        if precharge != self._precharge:
            self._drivers.set_precharge(precharge)
        self._contactor, self._precharge = contactor, precharge
        self._switches.read()

    def _publish_due_us(self) -> int:
        """Wait a little for a changing pattern, or a gateway in step with the node would see no other."""
        changing = self.phase is Phase.CONNECTED and not self._switches.settled
        return self._publish_us + (self.settings.state_period_us // 10 if changing else 0)

    def _publish(self) -> list[Frame]:
        if self._now_us < self._publish_due_us():
            return []
        period_us = self.settings.state_period_us
        self._publish_us += period_us * (1 + (self._now_us - self._publish_us) // period_us)
        # Measured again, as this step may have moved the switches and the current.
        measured, feedback = self._drivers.measure(), self._switches.feedback
        if interlocks.measurements_stale(self.settings, measured):
            # An old reading under a new counter would pass for a fresh one.
            unknown = np.full(self.settings.cells, np.nan)
            measured = Measurements(unknown, unknown, unknown, unknown, math.nan, math.nan)
        state = PackState(
            voltage_v=measured.voltage_v,
            soc=measured.soc,
            soh=measured.soh,
            temperature_c=measured.temperature_c,
            engaged=feedback.series_closed,
            lost=to_bools(self._lost, self.settings.cells),
            current_a=measured.current_a,
            pack_voltage_v=measured.pack_voltage_v,
            contactor_closed=feedback.contactor_closed,
            mode=self.mode,
            faults=self.faults,
        )
        return self._encoder.encode(state)

    def _next_step_us(self) -> int:
        now_us, settings = self._now_us, self.settings
        due = [
            self._publish_due_us(),
            self._commands.next_step_us(),
            self._switches.next_step_us(now_us),
            self._debounce.next_step_us(now_us),
        ]
        if not interlocks.measurements_stale(settings, self._measured):
            fresh_for_us = settings.measurement_timeout_us - microseconds(max(self._measured.age_s, 0))
            due.append(now_us + max(fresh_for_us + 1, settings.poll_us))
        if self.phase is Phase.PRECHARGING and self._waited_us < settings.precharge_us:
            due.append(self._entered_us + settings.precharge_us)
        elif (
            self.phase not in (Phase.SAFE, Phase.CONNECTED) and not self._faults & NodeFault.CONTACTOR_WELDED
        ):
            due.append(now_us + settings.poll_us)
        return min(due_us for due_us in due if due_us is not None and due_us > now_us)
