"""The pack node's step: frames and a time in, drivers moved, frames out."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from firmware_bridge.arrays import Bools
from firmware_bridge.config import PackConfig
from firmware_bridge.node import interlocks, trips
from firmware_bridge.node.commands import Commands
from firmware_bridge.node.debounce import Debounce
from firmware_bridge.node.drivers import Drivers, Measurements
from firmware_bridge.node.phases import FIRST_PHASE, OUTPUTS, TRANSITIONS, Event, Pattern, Phase
from firmware_bridge.node.readings import Readings
from firmware_bridge.node.relays import Relays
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
from firmware_bridge.protocol.bits import to_bools

_LATCHED = int(LATCHED)
_STOPPING = ~int(REFUSALS)
_INVALID = int(NodeFault.MEASUREMENT_INVALID)
_WELDED = int(NodeFault.CONTACTOR_WELDED)
_STEADY = (Phase.SAFE, Phase.CONNECTED)
_CLOSED = (Phase.CLOSING, Phase.CONNECTED)
_MISMATCH = int(NodeFault.CURRENT_MISMATCH)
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
        self._relays = Relays(self.settings, drivers)
        self._readings = Readings(self.settings)
        self._debounce = Debounce(self.settings)
        self._encoder = StateEncoder(sender)
        self.phase = Phase.CONNECTED if connected else FIRST_PHASE
        self.next_step_s = -math.inf
        """When the next step is due if no frame comes first. Hardware should be polled in between."""
        self.next_timer_s = -math.inf
        """The same, for drivers that have the node stepped whenever feedback or a reading changes."""
        self._started = self._shutting_down = self._short_suspected = False
        self._now_us = 0
        self._timer_us = -math.inf
        self._faults = self._stopped_by = 0
        self._set_point: tuple[float, float] | None = None

    @property
    def mode(self) -> NodeMode:
        return OUTPUTS[self.phase].mode

    @property
    def faults(self) -> NodeFault:
        return NodeFault(self._faults)

    @property
    def distrusted(self) -> Bools:
        """The cells whose readings are missing, absurd or frozen, or come through a loose sense wire."""
        return to_bools(self._readings.sensors.distrusted, self.settings.cells)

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
        self._timer_us = -math.inf
        self.next_timer_s = self.next_step_s = min(self.next_step_s, (self._now_us + 1) / 1e6)

    def step(self, frames: Iterable[Frame], now_s: float) -> list[Frame]:
        """Act on the frames received since the last step, and return those to send. `now_s` is monotonic."""
        self._now_us = microseconds(now_s)
        feedback, measured = self._drivers.feedback(), self._drivers.measure()
        idle = not frames and self._now_us < self._timer_us
        if idle and feedback is self._switches.feedback and measured is self._readings.measured:
            self._schedule()
            return []
        self._switches.take(feedback)
        self._readings.take(measured)
        self._act(frames)
        sent = self._publish()
        self._timer_us = self._next_timer_us()
        self._polling = self._switches.awaiting_feedback or self._awaiting_relays_or_readings()
        self._schedule()
        return sent

    def _act(self, frames: Iterable[Frame]) -> None:
        if not self._started:
            self._started = True
            self._entered_us = self._publish_us = self._settled_us = self._in_flight_until_us = self._now_us
            self._switches.adopt()
        if self._commands.receive(frames, self._unusable, self._now_us):
            self._faults = 0
            self._switches.forget_failures()
            self._readings.forget()
        if self._commands.stood_down:
            self._stopped_by = 0
        self._judge_readings()
        self._find_faults()
        self._watch_for_short()
        # A stop comes before any output moves. Otherwise a phase drives its outputs before it is left.
        if Event.STOP in TRANSITIONS[self.phase] and self._holds(Event.STOP):
            self._take(Event.STOP)
        for _ in OUTPUTS:
            self._drive()
            self._find_faults()
            if not self._advance():
                return
        self._drive()

    @property
    def _lost(self) -> int:
        """The cells that leave the string at once."""
        return self._switches.lost | self._readings.faulty

    @property
    def _unusable(self) -> int:
        """The cells that no command may engage. One with a bad sensor stays until the gateway replaces it."""
        return self._lost | self._readings.sensors.distrusted

    def _judge_readings(self) -> None:
        set_point_a, _ = self._set_point or _NO_CURRENT
        faults = self._readings.judge(
            self._switches.engaged, OUTPUTS[self.phase].current, set_point_a, self._now_us, self._publish_us
        )
        if self._short_suspected and self.phase in _CLOSED and self._surge():
            faults |= NodeFault.OVERCURRENT
        self._reading_faults = int(faults)

    def _surge(self) -> bool:
        return interlocks.surge(self.settings, self._readings.measured)

    def _watch_for_short(self) -> None:
        """An absurd current is put down to the BMS once. If it returns with the contactor, it is real."""
        if self._faults & _INVALID:
            self._short_suspected |= self._surge()
        elif self.phase is Phase.CONNECTED and self._waited_us >= self.settings.trip_delay_us:
            self._short_suspected &= bool(self._reading_faults)

    def _target(self) -> int:
        pattern = OUTPUTS[self.phase].pattern
        if pattern is Pattern.COMMANDED:
            return self._commands.pattern & ~self._lost
        return self._switches.engaged if pattern is Pattern.HELD else 0

    def _find_faults(self) -> None:
        feedback, measured = self._switches.feedback, self._readings.measured
        conditions = self._reading_faults | trips.relays(OUTPUTS[self.phase], feedback)
        if measured.alarm:
            conditions |= NodeFault.BMS_ALARM
        if measured.converter_fault:
            conditions |= NodeFault.CONVERTER_FAULT
        if feedback.emergency_stop:
            conditions |= NodeFault.EMERGENCY_STOP
        if self._switches.stuck:
            conditions |= NodeFault.SWITCH_STUCK
        if self._shutting_down:
            conditions |= NodeFault.SHUTDOWN
        if self.phase is Phase.PRECHARGING and self._waited_us >= self.settings.precharge_timeout_us:
            conditions |= NodeFault.PRECHARGE_FAILED
        self._faults &= _LATCHED
        self._faults |= self._debounce.update(int(conditions), self._now_us) | self._commands.faults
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
        feedback, settled, measured = self._switches.feedback, self._switches.settled, self._readings.measured
        match event:
            case Event.START:
                return self._may_connect() and settled and not self._reading_faults
            case Event.STOP:
                return not self._may_connect() or not self._target() & ~self._lost
            case Event.SETTLED:
                return settled
            case Event.CHARGED:
                charged = interlocks.precharged(self.settings, measured, feedback, self._waited_us)
                return charged and settled and not self._reading_faults
            case Event.CLOSED:
                return feedback.contactor_closed and self._relays.moved
            case Event.UNLOADED:
                in_flight = self._now_us < self._in_flight_until_us and not self.settings.load_leads
                doubt = _MISMATCH if in_flight and feedback.contactor_closed else 0
                return feedback.emergency_stop or interlocks.unloaded(
                    self.settings, measured, self._faults | doubt, self._waited_us
                )
            case Event.ISOLATED:
                return self._relays.isolated
            case Event.LIVE:
                return not self._relays.isolated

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
        """Zero current comes before anything else moves, and any other once its pattern stands.

        The set-point goes first only when the pattern has to wait for it, or has taken too long.
        """
        outputs, switches, now_us = OUTPUTS[self.phase], self._switches, self._now_us
        set_point = _NO_CURRENT
        if outputs.current:
            set_point = interlocks.within_bms_limit(self._readings.measured, self._commands.set_point)
        if set_point == _NO_CURRENT or self._set_point is None:
            self._set_converter(set_point)
        if self._relays.drive(outputs.contactor, outputs.precharge, now_us):
            switches.read()
        self._relays.watch(switches.feedback, now_us)
        if switches.settled:
            self._settled_us = now_us
        target = self._target()
        overdue = now_us - self._settled_us >= self.settings.converter_wait_us
        waiting = outputs.current and not overdue and self._step_must_wait(target, set_point[0])
        switches.move(target, not self._relays.isolated, now_us, waiting, self._readings.measured.current_a)
        if (switches.settled or waiting or overdue) and switches.engaged and not switches.stuck:
            self._set_converter(set_point)

    def _step_must_wait(self, target: int, set_point_a: float) -> bool:
        settings, readings = self.settings, self._readings
        if settings.load_leads or not settings.wave_interval_us:
            return False
        counts = self._switches.engaged.bit_count(), target.bit_count()
        current_a = readings.measured.current_a
        return interlocks.step_must_wait(settings, *counts, readings.mean_v, current_a, set_point_a)

    def _set_converter(self, set_point: tuple[float, float]) -> None:
        if set_point != self._set_point:
            # A set-point that is replaced before any current has shown may still be on its way.
            idle_a, last_a = self.settings.idle_current_a, (self._set_point or _NO_CURRENT)[0]
            if abs(last_a) > idle_a >= abs(self._readings.measured.current_a):
                self._in_flight_until_us = self._now_us + self.settings.unload_timeout_us
            self._set_point = set_point
            self._drivers.set_converter(*set_point)
            self._readings.tracking.set(set_point, self._readings.measured.pack_voltage_v, self._now_us)

    def _publish_due_us(self) -> int:
        """Wait a little for a changing pattern, or a gateway in step with the node would see no other."""
        changing = self.phase is Phase.CONNECTED and not self._switches.settled
        return self._publish_us + (self.settings.state_period_us // 10 if changing else 0)

    def _publish(self) -> list[Frame]:
        if self._now_us < self._publish_due_us():
            return []
        period_us = self.settings.state_period_us
        self._publish_us += period_us * (1 + (self._now_us - self._publish_us) // period_us)
        return self._encoder.encode(self.state())

    def state(self) -> PackState:
        """The pack as the node would report it now. It must have been stepped."""
        # Measured again, as this step may have moved the switches and the current.
        measured, feedback = self._drivers.measure(), self._switches.feedback
        if interlocks.measurements_stale(self.settings, measured):
            # An old reading under a new counter would pass for a fresh one.
            unknown = np.full(self.settings.cells, np.nan)
            measured = Measurements(unknown, unknown, unknown, unknown, math.nan, math.nan)
        return PackState(
            voltage_v=measured.voltage_v,
            soc=measured.soc,
            soh=measured.soh,
            temperature_c=measured.temperature_c,
            engaged=feedback.series_closed,
            lost=to_bools(self._unusable, self.settings.cells),
            current_a=measured.current_a,
            pack_voltage_v=measured.pack_voltage_v,
            contactor_closed=feedback.contactor_closed,
            mode=self.mode,
            faults=self.faults,
            soc_sigma=measured.soc_sigma,
            current_limit_a=measured.current_limit_a,
            learned=measured.learned,
        )

    def _next_timer_us(self) -> float:
        """The next moment at which time alone may change something."""
        now_us, settings, measured = self._now_us, self.settings, self._readings.measured
        due = [
            self._publish_due_us(),
            self._commands.timer_us(),
            self._switches.timer_us(now_us),
            self._relays.timer_us(now_us),
            self._debounce.timer_us(now_us),
            self._readings.tracking.timer_us(),
        ]
        if not interlocks.measurements_stale(settings, measured):
            fresh_for_us = settings.measurement_timeout_us - microseconds(max(measured.age_s, 0))
            due.append(now_us + max(fresh_for_us + 1, settings.poll_us))
        if not self._switches.settled:
            due.append(self._settled_us + settings.converter_wait_us)
        if self.phase is Phase.PRECHARGING:
            due += self._entered_us + settings.precharge_us, self._entered_us + settings.precharge_timeout_us
        elif self.phase is Phase.UNLOADING:
            due += (
                self._entered_us + settings.fast_trip_delay_us,
                self._entered_us + settings.unload_timeout_us,
            )
        return min([due_us for due_us in due if due_us > now_us])

    def _awaiting_relays_or_readings(self) -> bool:
        if self.phase in _STEADY or self._faults & _WELDED or not self._relays.moved:
            return False
        return self.phase is not Phase.PRECHARGING or self._waited_us >= self.settings.precharge_us

    def _schedule(self) -> None:
        timer_us = self._timer_us
        self.next_timer_s = timer_us / 1e6
        self.next_step_s = (
            min(timer_us, self._now_us + self.settings.poll_us) if self._polling else timer_us
        ) / 1e6
