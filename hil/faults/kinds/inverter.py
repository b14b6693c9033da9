"""The quirks of stock inverters, for a rig with [plant.inverter]. A late one is `converter_late`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Literal

from hil.config import Hardware
from hil.faults.bench import Bench
from hil.faults.hooks import among
from hil.faults.kinds.base import Effect, Fault
from hil.plant import Defects


class InverterFault(Fault):
    counts = "node steps with such a stock inverter connected"
    since_version = 2

    quirk: str

    @property
    def hardware(self) -> Hardware:
        return "rig"

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        def defect(defects: Defects) -> Defects:
            return replace(defects, inverter_quirks=defects.inverter_quirks | {self.quirk})

        def count() -> None:
            effect.add(bool(pack.inverter) and pack.contacts.contactor_closed)

        pack = bench.pack.plant.pack
        with bench.pack.with_defect(defect), among(bench.pack.watchers, count):
            yield


class InverterSilent(InverterFault):
    """It listens, but sends nothing, not even its keep-alive."""

    may_stop = False
    quirk: Literal["silent"] = "silent"


class InverterDeaf(InverterFault):
    """It goes on where it has been told to stop."""

    may_latch = True
    may_overdrive = True
    quirk: Literal["ignores_zero", "ignores_discharge_limit", "holds_last", "victron"] = "ignores_zero"

    @property
    def may_break_load(self) -> bool:
        return True
