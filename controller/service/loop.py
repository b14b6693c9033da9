"""The service's loop. Its clock and its bus are handed in, so it runs in simulated time too."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import structlog

from controller.engines.supervisor import Supervisor
from controller.gateway import Disable, Gateway, Inputs, Order, Step
from controller.gateway.faults import LATCHING, flag_names
from controller.operator.desk import Desk
from controller.operator.summary import why_unsaved
from controller.recorder import Recorder
from controller.service.energy import EnergyCount
from controller.service.power_file import PowerFile
from controller.service.saved import Saved, Saver
from controller.service.telemetry import Teller, log_changes
from firmware_bridge.bus import BusHealth, FrameLink
from firmware_bridge.findings import Finding
from firmware_bridge.protocol import NodeMode
from firmware_bridge.runtime.stop import Stop
from firmware_bridge.runtime.systemd import Notifier
from firmware_bridge.runtime.ticker import Ticker

log = structlog.get_logger()

STOP_WAIT_PERIODS = 3
LONGEST_STOP_WAIT_S = 5.0


@dataclass(frozen=True)
class Attachments:
    """What the loop can do without. None of these may block."""

    recorder: Recorder | None = None
    saver: Saver | None = None
    power_file: PowerFile | None = None
    publish: Callable[[dict[str, Any]], object] = lambda _: None
    solver: Supervisor | None = None
    """It keeps its deadline on the real monotonic clock, so leave it out in simulated time."""
    notifier: Notifier = field(default_factory=lambda: Notifier({}))


class Loop:
    """`run` drives it in real time. A simulation calls `poll` whenever its clock reaches `next_tick_s`."""

    def __init__(
        self,
        gateway: Gateway,
        link: FrameLink,
        desk: Desk,
        attachments: Attachments | None = None,
        clock: Callable[[], float] = time.monotonic,
        wall_clock: Callable[[], float] = time.time,
    ) -> None:
        self.desk = desk
        self.last: Step | None = None
        self.deadline_misses = 0
        self._gateway = gateway
        self._link = link
        self._attached = attachments or Attachments()
        desk.state_file = self._attached.saver.report if self._attached.saver else None
        self._clock = clock
        self._control = gateway.config.control
        self._teller = Teller(gateway.config)
        self._energy = EnergyCount(self._control.period_s, wall_clock())
        self._ticker = Ticker(self._control.period_s, clock)
        self._give_up_s: float | None = None

    @property
    def next_tick_s(self) -> float:
        return self._ticker.deadline_s

    @property
    def missed_ticks(self) -> int:
        return self._ticker.missed

    @property
    def recorder(self) -> Recorder | None:
        return self._attached.recorder

    @property
    def finished(self) -> bool:
        """After `shut_down`: the pack has reported that it is safe, or there is no point in waiting."""
        return self._give_up_s is not None and (self._nothing_to_stop() or self._clock() >= self._give_up_s)

    def run(self, stop: Stop) -> None:
        notifier = self._attached.notifier
        longest_s = notifier.watchdog_s / 3 if notifier.watchdog_s else self._control.period_s
        while not stop.requested:
            if self.poll() is None:
                notifier.watchdog()  # a period may be longer than the watchdog's patience
            stop.wait(min(self._ticker.remaining_s(), longest_s))
        self.shut_down()
        while not self.finished:
            time.sleep(min(self._ticker.remaining_s(), 0.05))
            self.poll()
        if not self._nothing_to_stop():
            log.warning("the pack has not confirmed the safe state; its command timeout will enforce it")

    def poll(self) -> Step | None:
        """Take the step that is due, if there is one."""
        tick = self._ticker.poll()
        if tick is None:
            return None
        if tick.missed:
            log.warning("ticks were missed", skipped=tick.missed, total=self.missed_ticks)
        return self._step(tick.deadline_s)

    def shut_down(self) -> Step:
        """Command the safe state now, without waiting for a tick. Keep polling until `finished`."""
        self._attached.notifier.stopping()
        now_s = self._clock()
        self._give_up_s = now_s + min(STOP_WAIT_PERIODS * self._control.period_s, LONGEST_STOP_WAIT_S)
        return self._step(now_s)

    def _nothing_to_stop(self) -> bool:
        step = self.last
        return step is None or step.command is None or step.pack is None or step.pack.mode is NodeMode.SAFE

    def _step(self, due_s: float) -> Step:
        frames, health = self._link.receive(), self._link.health
        now_s = self._clock()
        asked = self.desk.take_orders(self._gateway.steps)
        inputs = Inputs(now_s, frames, self._orders(asked, now_s), health.up and not health.bus_off)
        if self._attached.solver:
            self._attached.solver.due(due_s + self._control.deadline_s)
        marks = {"late": now_s}
        step = self._gateway.step(inputs, lambda stage: marks.__setitem__(stage, self._clock()))
        self._link.send(step.frames)
        done_s = self._clock()

        if done_s - due_s > self._control.deadline_s:
            self.deadline_misses += 1
            log.warning("deadline missed", step=step.number, ms=round(1000 * (done_s - due_s), 1))
        starts_s = [due_s, *marks.values()]
        timings_ms = {
            stage: 1000 * (marks[stage] - start_s) for stage, start_s in zip(marks, starts_s, strict=False)
        }
        timings_ms["step"] = 1000 * (done_s - now_s)
        self._save(step, asked)
        self._report(step, timings_ms, health)
        self.last = step
        return step

    def _orders(self, asked: list[Order], now_s: float) -> list[Order]:
        if self._give_up_s is not None:
            return [*asked, Disable()] if asked or self.last is None or self.last.enabled else []
        power = self._attached.power_file.order(now_s) if self._attached.power_file else None
        return [*asked, power] if power else asked

    def _save(self, step: Step, asked: list[Order]) -> None:
        saver = self._attached.saver
        if saver is None:
            return
        disabled = saver.saved.disabled or Disable() in asked
        if self._give_up_s is None:  # the service's own stop is no operator's decision
            disabled = not step.enabled and (disabled or (self.last is not None and self.last.enabled))
        saver.save(Saved(disabled, step.faults & LATCHING, step.excluded))

    def _report(self, step: Step, timings_ms: dict[str, float], health: BusHealth) -> None:
        attached, recorder, solver = self._attached, self._attached.recorder, self._attached.solver
        attached.notifier.watchdog()
        attached.notifier.status(" ".join((step.mode.value, *flag_names(step.faults))))
        if recorder:
            recorder.record(step, timings_ms)
        telemetry: dict[str, Any] = self._teller.telemetry(step) | {
            "energy": self._energy.count(step),
            "state_file": attached.saver.report() if attached.saver else None,
            "timings_ms": timings_ms,
            "missed_ticks": self.missed_ticks,
            "deadline_misses": self.deadline_misses,
            "link": vars(health),
            "solver": solver
            and {"pid": solver.pid, "restarts": solver.restarts, "unusable": solver.unusable},
            "recorder": {"dropped_steps": recorder.dropped, "error": recorder.error} if recorder else None,
        }
        if unsaved := why_unsaved(telemetry):
            telemetry["findings"].append(Finding(None, "storage", unsaved).to_dict())
        self.desk.telemetry = telemetry
        attached.publish(telemetry)
        log_changes(self.last, step)
