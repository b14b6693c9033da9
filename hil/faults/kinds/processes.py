"""Faults of the service's process and of its Gurobi worker."""

import math
import os
import random
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from firmware_bridge.config.section import Number
from firmware_bridge.protocol import Command, CommandEncoder
from hil.faults.bench import Bench
from hil.faults.hooks import among
from hil.faults.kinds.base import Effect, Fault, Keys
from hil.faults.service import Service

LICENCE_VARIABLE = "GRB_LICENSE_FILE"


@contextmanager
def _held_down(service: Service) -> Iterator[None]:
    service.held_down += 1
    yield
    service.held_down -= 1


class ProcessFault(Fault):
    @property
    def hinders_commands(self) -> bool:
        return True

    @property
    def lingers_periods(self) -> float:
        return 1.0  # a service starts only as a period begins


class ControllerKilled(ProcessFault):
    """SIGKILL. The service is started again at the end."""

    counts = "processes killed"
    after_frames: int = Field(default=0, ge=0)
    """If not 0, it dies in its next step, with only this many frames sent."""

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        service = bench.service

        def die_while_sending(_step: object) -> None:
            if service.adapter.outbox:
                del service.adapter.outbox[self.after_frames :]
                effect.add(service.kill())

        if not self.after_frames:
            effect.add(service.kill())
        with _held_down(service), among(bench.step_watchers, die_while_sending):
            yield

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"after_frames": rng.randint(0, 5)}


class ControllerStopped(ProcessFault):
    """SIGTERM. The service is started again at the end."""

    counts = "processes stopped"

    @property
    def lingers_periods(self) -> float:
        return 4.0  # it may wait three periods for the pack before it ends

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        effect.add(bench.service.terminate())
        with _held_down(bench.service):
            yield


class ControllerHung(ProcessFault):
    """Its loop stands still, while the link's thread goes on receiving."""

    counts = "ticks overdue"

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        service = bench.service
        service.hung += 1
        with among(bench.period_watchers, lambda: effect.add(service.loop is not None)):
            yield
        service.hung -= 1


class ControllerRogue(ProcessFault):
    """In place of the service, a program that looks at nothing sends one command over and over."""

    counts = "rogue commands sent"
    may_latch = True
    may_overdrive = True
    since_version = 2
    engages: Literal["same", "all", "all_but_one", "one", "none", "another_pack"] = "same"
    load: Annotated[Number, Field(ge=-10, le=10)] = 0.2
    power: Literal["true", "zero", "missing"] = "true"
    """What it gives as the power that goes with its current."""

    @property
    def relies_on(self) -> frozenset[str]:
        return frozenset({"voltage", "temperature", "current"})

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        cells, adapter = np.arange(bench.config.pack.cells), bench.wire.attach("gateway")
        engaged = {
            "same": bench.pack.plant.pack.contacts.series_closed,
            "all": cells >= 0,
            "all_but_one": cells > 0,
            "one": cells == 0,
            "none": cells < 0,
            "another_pack": np.ones(len(cells) - 1, bool),
        }[self.engages]
        current_a = abs(self.load) * bench.config.limits.current_a[self.load > 0]
        true_w = current_a * bench.pack.plant.pack.operation.pack_voltage_v
        power_w = {"true": true_w, "zero": 0.0, "missing": math.nan}[self.power]
        command, encoder = (
            Command(True, engaged, current_a, power_w, sender=bench.new_sender()),
            CommandEncoder(),
        )

        def send() -> None:
            frames = encoder.encode(command)
            adapter.outbox += frames
            bench.commanded(command, frames, rogue=True)
            bench.wire.collect(bench.now_s)
            effect.add()

        bench.service.kill()
        with _held_down(bench.service), among(bench.period_watchers, send):
            yield

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"engages": rng.choice(("same", "none", "another_pack")), "load": rng.choice((-0.5, 0.2, 1.5))}


class RequestsStop(Fault):
    """Whatever asks for power falls silent."""

    counts = "requests not sent"
    since_version = 2

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        bench.consumer.silenced += 1
        with among(bench.period_watchers, effect.add):
            yield
        bench.consumer.silenced -= 1


class SecondController(ProcessFault):
    """Another service, with its own state folder, on the same bus. It is killed at the end."""

    counts = "steps of the second controller"

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        second = bench.add_service()
        yield
        if second.loop and second.loop.last:
            effect.add(second.loop.last.number + 1)
        second.held_down += 1
        second.kill()


class WorkerFault(Fault):
    """A signal to the real worker. At the end, simulated time waits for its replacement to be ready."""

    counts = "workers replaced"
    may_stop = False
    needs_gurobi = True
    signal_number: ClassVar[int]

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        solver = bench.service.solver
        if not (solver and solver.wait_ready() and solver.pid):
            yield
            return
        restarts = solver.restarts
        os.kill(solver.pid, self.signal_number)
        yield
        effect.add(solver.restarts - restarts)
        if bench.service.solver is solver:
            solver.wait_ready()


class WorkerHung(WorkerFault):
    signal_number = signal.SIGSTOP


class WorkerKilled(WorkerFault):
    signal_number = signal.SIGKILL


class LicenceUnusable(Fault):
    """Each worker that starts meanwhile is pointed at a file that is no licence."""

    counts = "periods without a usable worker"
    may_stop = False
    needs_gurobi = True

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        service, licence = bench.service, bench.folder / "gurobi.lic"
        licence.write_text("This is no licence.\n")

        def look() -> None:
            effect.add(service.loop is not None and (not service.solver or bool(service.solver.unusable)))

        with bench.environment.setting(LICENCE_VARIABLE, str(licence)), among(bench.period_watchers, look):
            yield
