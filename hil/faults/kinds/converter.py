"""Faults of the converter and of its cable."""

import random
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated

from pydantic import Field

from firmware_bridge.config.pack import Limits
from firmware_bridge.config.section import Number
from hil.config import Hardware
from hil.faults.bench import Bench
from hil.faults.hooks import among
from hil.faults.kinds.base import Effect, Fault, Keys
from hil.plant import Defects


def _amperes(load: float, limits: Limits) -> float:
    """`load` times the discharge limit, or the charge limit if it is negative."""
    return abs(load) * limits.current_a[load > 0]


class ConverterFault(Fault):
    counts = "node steps with such a converter connected"
    may_latch = True
    may_overdrive = True
    blurs_commands = True
    since_version = 2

    @property
    def may_break_load(self) -> bool:
        return True

    @property
    def relies_on(self) -> frozenset[str]:
        return frozenset({"current"})

    @abstractmethod
    def defect(self, defects: Defects, limits: Limits) -> Defects: ...

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        pack = bench.pack
        with (
            pack.with_defect(lambda defects: self.defect(defects, bench.config.limits)),
            among(pack.watchers, lambda: effect.add(pack.plant.pack.contacts.contactor_closed)),
        ):
            yield


class ConverterStuck(ConverterFault):
    """It draws that load, whatever its set-point."""

    since_version = 1
    load: Number

    def defect(self, defects: Defects, limits: Limits) -> Defects:
        return replace(defects, converter_stuck_a=_amperes(self.load, limits))

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"load": rng.choice((-2.0, 0.2, 1.5))}


class ConverterDead(ConverterFault):
    def defect(self, defects: Defects, limits: Limits) -> Defects:
        return replace(defects, converter_gain=0.0)


class ConverterReversed(ConverterFault):
    def defect(self, defects: Defects, limits: Limits) -> Defects:
        return replace(defects, converter_gain=-1.0)


class ConverterCreeping(ConverterFault):
    """It draws that load on top of its set-point."""

    load: Annotated[Number, Field(ge=-10, le=10)] = -0.15

    def defect(self, defects: Defects, limits: Limits) -> Defects:
        return replace(defects, converter_offset_a=_amperes(self.load, limits))

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"load": rng.choice((-0.15, 0.03))}


class ConverterLate(ConverterFault):
    """Each set-point takes that much longer to act."""

    by_s: Annotated[Number, Field(gt=0, le=3600)]

    def defect(self, defects: Defects, limits: Limits) -> Defects:
        return replace(defects, converter_late_s=self.by_s)

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"by_s": rng.choice((0.3, 0.9))}


class ConverterTripped(ConverterFault):
    """It stops for a fault of its own, and says so in its status."""

    counts = "node steps with a tripped converter connected"

    @property
    def relies_on(self) -> frozenset[str]:
        return frozenset({"converter_status"})

    def defect(self, defects: Defects, limits: Limits) -> Defects:
        return replace(defects, converter_tripped=True)


class ConverterUnplugged(ConverterFault):
    """It keeps its last set-point until its own timeout, and gets the queued ones when the plug is back."""

    counts = "node steps with an unplugged converter connected"

    @property
    def hardware(self) -> Hardware:
        return "rig"

    def defect(self, defects: Defects, limits: Limits) -> Defects:
        return replace(defects, converter_unplugged=True)
