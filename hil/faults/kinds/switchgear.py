"""Faults of switches, relays, the emergency stop and their lines."""

import random
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from firmware_bridge.arrays import Bools
from firmware_bridge.config.bridge import INPUT_ROLES
from firmware_bridge.node import Feedback
from hil.faults.bench import Bench
from hil.faults.hooks import among
from hil.faults.kinds.base import CellFault, Effect, Fault, Keys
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
        caught = chosen & closed(pack.contacts) if position == "closed" else chosen
        before = len(stuck)
        stuck.update(dict.fromkeys(np.flatnonzero(caught).tolist(), position == "closed"))
        return len(stuck) > before

    def watch() -> None:
        if catch():
            bench.pack.apply_defects()
        effect.add(int((chosen & (closed(pack.driven) != closed(pack.contacts))).any()))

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

    @property
    def relies_on(self) -> frozenset[str]:
        return frozenset({f"{self.switch}_feedback"})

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

    @property
    def defeats(self) -> frozenset[str]:
        """Behind a welded contactor, it is no use to know that the current is wrong."""
        return frozenset({"current"} if (self.relay, self.position) == ("contactor", "closed") else ())

    @property
    def relies_on(self) -> frozenset[str]:
        if self.relay == "contactor":
            return frozenset({"contactor_feedback"})
        return frozenset({"precharge", "precharge_feedback"})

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


class EmergencyStop(Fault):
    counts = "node steps with the button pressed"
    may_latch = True

    @property
    def relies_on(self) -> frozenset[str]:
        return frozenset({"emergency_stop"})

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        pack = bench.pack
        with (
            pack.with_defect(lambda defects: replace(defects, emergency_stop=True)),
            among(pack.watchers, lambda: effect.add(pack.plant.pack.contacts.emergency_stop)),
        ):
            yield


class LineStuck(CellFault):
    """An input line reads the same whatever its contact does. `cells` is for the cells' feedback."""

    counts = "false looks at the line"
    may_latch = True
    since_version = 2
    line: Literal[
        "series_feedback", "bypass_feedback", "contactor_feedback", "precharge_feedback", "emergency_stop"
    ]
    reads: Literal["active", "inactive"]

    @property
    def may_break_load(self) -> bool:
        return self.line in ("contactor_feedback", "emergency_stop")

    @property
    def defeats(self) -> frozenset[str]:
        return frozenset({self.line})

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        field, level, chosen = (
            self.line.replace("_feedback", "_closed"),
            self.reads == "active",
            self.chosen(bench),
        )

        def defect(defects: Defects) -> Defects:
            def sense(contacts: Feedback) -> Feedback:
                true = getattr(contacts, field)
                false: Any = level if isinstance(true, bool) else np.where(chosen, level, true)
                effect.add(not np.array_equal(true, false))
                return replace(defects.missense(contacts) if defects.missense else contacts, **{field: false})

            return replace(defects, missense=sense)

        return bench.pack.with_defect(defect)

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"line": rng.choice(INPUT_ROLES), "reads": rng.choice(("active", "inactive"))}
