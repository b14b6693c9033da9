"""Faults of switches, relays, the converter and the emergency stop."""

import random
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Literal

import numpy as np

from firmware_bridge.arrays import Bools
from firmware_bridge.config.section import Number
from firmware_bridge.node import Feedback
from hil.faults.bench import Bench
from hil.faults.hooks import among
from hil.faults.kinds.base import Effect, Fault, Keys
from hil.faults.kinds.readings import CellFault
from hil.plant import Defects

Position = Literal["open", "closed"]


@contextmanager
def _sticking(
    bench: Bench,
    effect: Effect,
    position: Position,
    chosen: Bools,
    closed: Callable[[Feedback], Bools],
    defect: Callable[[Defects, dict[int, bool]], Defects],
) -> Iterator[None]:
    """A contact fails open at once, but welds only when it is next closed.

    One that closed by itself would be a short circuit that no controller could prevent.
    """
    pack = bench.pack.plant.pack
    stuck: dict[int, bool] = {}

    def catch() -> bool:
        caught = chosen & closed(pack.feedback()) if position == "closed" else chosen
        before = len(stuck)
        stuck.update(dict.fromkeys(np.flatnonzero(caught).tolist(), position == "closed"))
        return len(stuck) > before

    def watch() -> None:
        if catch():
            bench.pack.apply_defects()
        effect.add(int((chosen & (closed(pack.driven) != closed(pack.feedback()))).any()))

    catch()
    with (
        bench.pack.with_defect(lambda defects: defect(defects, stuck) if stuck else defects),
        among(bench.pack.watchers, watch),
    ):
        yield


class SwitchStuck(CellFault):
    counts = "node steps with a switch against its command"
    may_latch = True
    switch: Literal["series", "bypass"]
    position: Position

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        def defect(defects: Defects, stuck: dict[int, bool]) -> Defects:
            if self.switch == "series":
                return replace(defects, series_stuck={**stuck, **defects.series_stuck})
            return replace(defects, bypass_stuck={**stuck, **defects.bypass_stuck})

        def closed(switches: Feedback) -> Bools:
            return switches.series_closed if self.switch == "series" else switches.bypass_closed

        return _sticking(bench, effect, self.position, self.chosen(bench), closed, defect)

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"switch": rng.choice(("series", "bypass")), "position": rng.choice(("open", "closed"))}


class RelayStuck(Fault):
    counts = "node steps with a relay against its command"
    may_latch = True
    relay: Literal["contactor", "precharge"] = "contactor"
    position: Position

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        def defect(defects: Defects, stuck: dict[int, bool]) -> Defects:
            if self.relay == "contactor":
                return replace(defects, contactor_stuck=stuck[0] and defects.contactor_stuck is not False)
            return replace(defects, precharge_stuck=stuck[0] and defects.precharge_stuck is not False)

        def closed(switches: Feedback) -> Bools:
            return np.array([getattr(switches, f"{self.relay}_closed")])

        return _sticking(bench, effect, self.position, np.array([True]), closed, defect)

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"relay": rng.choice(("contactor", "precharge")), "position": rng.choice(("open", "closed"))}


class ConverterStuck(Fault):
    """It draws `load` times the discharge limit, or the charge limit if negative, whatever its set-point."""

    counts = "node steps with that current flowing"
    may_latch = True
    load: Number

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        pack = bench.pack
        current_a = abs(self.load) * bench.config.limits.current_a[self.load > 0]
        with (
            pack.with_defect(lambda defects: replace(defects, converter_stuck_a=current_a)),
            among(pack.watchers, lambda: effect.add(pack.plant.pack.operation.contactor_closed)),
        ):
            yield

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"load": rng.choice((-2.0, 0.2, 1.5))}


class EmergencyStop(Fault):
    counts = "node steps with the button pressed"
    may_latch = True

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        pack = bench.pack
        with (
            pack.with_defect(lambda defects: replace(defects, emergency_stop=True)),
            among(pack.watchers, lambda: effect.add(pack.plant.pack.feedback().emergency_stop)),
        ):
            yield
