"""Faults of the gateway's clock, disk and log."""

import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Annotated

import structlog
from pydantic import Field

from firmware_bridge.config.section import Number
from hil.faults.bench import Bench
from hil.faults.hooks import among
from hil.faults.host import PATIENCE_S
from hil.faults.kinds.base import Effect, Fault, Keys

log = structlog.get_logger()


class ClockJump(Fault):
    """The clock jumps back at the end."""

    counts = "steps on the wrong date"
    may_stop = False
    needs_recorder = True
    by_s: Annotated[Number, Field(ge=-1.8e9, le=1.8e9)]

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        clock = bench.wall_clock
        with clock.shifted(self.by_s), among(bench.step_watchers, lambda _: effect.add(clock.offset_s != 0)):
            yield

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"by_s": rng.choice((-1, 1)) * rng.choice((2.0, 3600.0, 1.7e9))}


class DiskFull(Fault):
    counts = "writes refused"
    may_stop = False
    needs_recorder = True

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        return among(bench.disk.fillers, lambda: effect.add())


class DiskStalled(Fault):
    counts = "steps taken while a write hung"
    may_stop = False
    needs_recorder = True

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        gate = bench.disk.gate
        with gate.shut(), among(bench.step_watchers, lambda _: effect.add(gate.wait_until_holding(0.0))):
            yield


class LogBlocked(Fault):
    counts = "log lines held back"
    may_stop = False

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        pipe = bench.log_pipe
        before = pipe.catch_up()
        with pipe.gate.shut():
            # A line of its own, so that the logger's thread is stuck before the service logs its first.
            log.error("the log pipe is blocked")
            if pipe.gate.is_shut:
                pipe.gate.wait_until_holding(PATIENCE_S)
            yield
        effect.add(max(0, pipe.catch_up() - before - 1))
