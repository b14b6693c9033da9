"""The gateway service as a simulated process: the real loop, which can be started, stopped and killed."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from controller.control.step import Controller
from controller.engines.supervisor import Supervisor, open_solver
from controller.gateway import Order, Step
from controller.service.assembly import RECORDING_FOLDER, open_loop
from controller.service.loop import Loop
from firmware_bridge.protocol import can_ids
from hil.config import SimConfig
from hil.faults.host import Disk, WallClock
from hil.faults.wire import Adapter, Station

WORKER_TIMEOUT_S = 3.0
"""The worker lives in real time, so it gets long enough that a busy machine does not pass for a hang."""


@dataclass(frozen=True)
class Surroundings:
    """What every service on a bench shares."""

    config: SimConfig
    clock: Callable[[], float]
    wall_clock: WallClock
    disk: Disk
    new_sender: Callable[[], int]
    stepped: Callable[[Step], object]


class Service:
    def __init__(self, surroundings: Surroundings, adapter: Adapter, state_dir: Path) -> None:
        self.adapter = adapter
        self.recording = state_dir / RECORDING_FOLDER
        self.loop: Loop | None = None
        self.station: Station | None = None
        self.solver: Supervisor | None = None
        self.held_down = 0
        """How many faults keep it from being started."""
        self.hung = 0
        """How many faults keep its loop from running."""
        self.stopping = False
        self._around = surroundings
        self._state_dir = state_dir
        self._resources = ExitStack()

    @property
    def next_tick_s(self) -> float:
        return self.loop.next_tick_s if self.loop and not self.hung else math.inf

    def start_if_due(self) -> bool:
        """As a service manager would. The first tick is due at once."""
        if self.loop or self.held_down:
            return False
        around, config, resources = self._around, self._around.config, self._resources
        self._state_dir.mkdir(exist_ok=True)
        self.solver = resources.enter_context(open_solver(config, WORKER_TIMEOUT_S))
        self.station = Station(self.adapter, can_ids(), config.control.period_s, around.clock)
        resources.callback(self.station.close)
        self.loop = resources.enter_context(
            open_loop(
                config,
                Controller(config, self.solver),
                self.station,
                self._state_dir,
                sender=around.new_sender(),
                clock=around.clock,
                wall_clock=around.wall_clock,
                opener=around.disk.create,
            )
        )
        return True

    def submit(self, order: Order) -> bool:
        """Return whether there was a service, and it took the order."""
        if self.loop:
            with suppress(ValueError):
                self.loop.desk.submit(order)
                return True
        return False

    def act(self) -> None:
        """Do whatever is due now."""
        if not (self.loop and self.station):
            return
        self.station.pump()
        if self.next_tick_s <= self._around.clock() and (step := self.loop.poll()):
            self._account(step)
        if self.stopping and not self.hung and self.loop.finished:
            self.kill()

    def terminate(self) -> bool:
        """SIGTERM. Return whether the loop took it."""
        if not self.loop or self.stopping or self.hung:
            return False
        self.stopping = True
        self._account(self.loop.shut_down())
        return True

    def kill(self) -> bool:
        """SIGKILL: nothing more is sent. Return whether there was a process to kill."""
        alive = self.loop is not None
        self.loop = self.station = self.solver = None
        self.stopping = False
        # A dead process leaves no thread behind, so the recorder's must be let out.
        with self._around.disk.gate.lifted():
            self._resources.close()
        return alive

    def _account(self, step: Step) -> None:
        self._around.stepped(step)
        # Simulated time outruns the recorder's thread, which would then miss a short fault.
        if recorder := self.loop and self.loop.recorder:
            gate = self._around.disk.gate
            while not (recorder.drain(0.0 if gate.is_shut else 1.0) or gate.wait_until_holding(0.001)):
                pass
