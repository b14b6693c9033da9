"""Faults of a CAN adapter, with the errors and error frames that SocketCAN gives for them."""

import errno
import os
import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import ClassVar

import can
from pydantic import Field

from firmware_bridge.bus.delivery import ERROR_BUS_OFF, ERROR_RESTARTED
from hil.faults.bench import Bench
from hil.faults.hooks import among
from hil.faults.kinds.base import Effect, Fault, Keys
from hil.faults.wire import Adapter, Operation, Side, Trouble

ERROR_PROTOCOL = 0x088
"""A bus error with a protocol violation, as from a missing terminator (linux/can/error.h)."""


def _driver_error(code: int) -> can.CanOperationError:
    return can.CanOperationError(os.strerror(code), code)


def _signal(adapter: Adapter, classes: int, frames: int = 1) -> int:
    """Queue error frames, and return how many the adapter's user will see."""
    frames *= adapter.is_open
    adapter.inbox.extend([can.Message(arbitration_id=classes, is_error_frame=True)] * frames)
    return frames


class AdapterFault(Fault):
    side: Side = "gateway"

    @property
    def hinders_commands(self) -> bool:
        return self.may_stop

    @property
    def lingers_periods(self) -> float:
        return 1.0  # the link keeps trying a frame for this long

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"side": rng.choice(("gateway", "gateway", "pack"))}


class SendQueueFull(AdapterFault):
    counts = "sends refused"
    frames_per_period: int = Field(default=0, ge=0)
    """How many still get out."""

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        room = self.frames_per_period

        def drain() -> None:
            nonlocal room
            room = self.frames_per_period

        def refuse(operation: Operation) -> None:
            nonlocal room
            if operation == "send" and (room := room - 1) < 0:
                effect.add()
                raise _driver_error(errno.ENOBUFS)

        trouble = Trouble(refuse, deaf=False)
        with among(bench.adapter(self.side).troubles, trouble), among(bench.period_watchers, drain):
            yield

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return super().draw(rng) | {"frames_per_period": rng.choice((0, 0, 3, 4, 7, 20))}


class ErrorFrames(AdapterFault):
    counts = "error frames received"
    may_stop = False
    frames_per_period: int = Field(default=100, ge=1, le=100_000)

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        adapter = bench.adapter(self.side)
        return among(
            bench.period_watchers,
            lambda: effect.add(_signal(adapter, ERROR_PROTOCOL, self.frames_per_period)),
        )


class BusOff(AdapterFault):
    """The controller says so once, then neither sends nor receives until it is restarted."""

    counts = "sends refused"

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        def refuse(operation: Operation) -> None:
            if operation == "send":
                effect.add()
                raise _driver_error(errno.ENOBUFS)

        adapter = bench.adapter(self.side)
        _signal(adapter, ERROR_BUS_OFF)
        with among(adapter.troubles, Trouble(refuse)):
            yield
        _signal(adapter, ERROR_RESTARTED)


class _Outage(AdapterFault):
    counts = "driver calls failed"
    code: ClassVar[int]
    failing: ClassVar[tuple[Operation, ...]]

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        def fail(operation: Operation) -> None:
            if operation in self.failing:
                effect.add()
                if operation == "open":
                    raise OSError(self.code, os.strerror(self.code))
                raise _driver_error(self.code)

        return among(bench.adapter(self.side).troubles, Trouble(fail))


class AdapterUnplugged(_Outage):
    code = errno.ENODEV
    failing = ("open", "send", "receive")


class LinkDown(_Outage):
    """SocketCAN binds to a link that is down, and fails only afterwards."""

    code = errno.ENETDOWN
    failing = ("send", "receive")
