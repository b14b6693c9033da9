"""The pack's end of the bench: the plant in the node's real loop, with its true state written down."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce

from controller.gateway.faults import flag_names
from controller.mpc.model import CellStates
from firmware_bridge.protocol import LATCHED, CommandAssembler, Frame
from firmware_bridge.protocol.bits import to_bits
from firmware_bridge.runtime.node_loop import NodeLoop
from firmware_bridge.runtime.systemd import Notifier
from hil.config import SimConfig
from hil.faults.hooks import among
from hil.faults.trace import Hardware, Hold, Trace, Transfer, Witness
from hil.faults.wire import Adapter, Station
from hil.plant import Defects, Plant, Violation

Defect = Callable[[Defects], Defects]
"""Adds to the defects of other faults."""


class PackEnd:
    def __init__(
        self, config: SimConfig, cells: CellStates, adapter: Adapter, clock: Callable[[], float], trace: Trace
    ) -> None:
        self.adapter = adapter
        self.plant = Plant(config, cells, sender=1)
        self.station = Station(adapter, CommandAssembler().can_ids, trace.period_s, clock, self._publishing)
        self.states = Witness()
        self.watchers: list[Callable[[], object]] = []
        """Called after each step of the node."""
        self.bms_failures_s: list[float] = []
        """When each fault began that now keeps the BMS from telling the truth."""
        self.reports: set[str] = set()
        self._loop = NodeLoop(self.plant, self.station, notifier=Notifier({}), clock=clock)
        self._clock = clock
        self._trace = trace
        self._defects: list[Defect] = []
        self._damaged = 0
        self._violations: Counter[Violation] = Counter()
        self._changed = False

    @property
    def next_step_s(self) -> float:
        # A real node polls its inputs, and so notices a change within milliseconds.
        return self._clock() if self._changed else self.plant.next_step_s

    def act(self) -> None:
        """Do whatever is due now."""
        self.station.pump()
        if self.station.arrived or self.next_step_s <= self._clock():
            self._changed = False
            self._loop.step()
            self.note()
            for watcher in self.watchers:
                watcher()

    @contextmanager
    def with_defect(self, defect: Defect) -> Iterator[None]:
        with among(self._defects, defect):
            self.apply_defects()
            yield
        self.apply_defects()

    def apply_defects(self) -> None:
        self.plant.advance_to(self._clock())
        self.plant.pack.inject(reduce(lambda defects, add: add(defects), self._defects, Defects()))
        self._changed = True

    def disturb(self, change: Callable[[CellStates], CellStates]) -> None:
        self.plant.advance_to(self._clock())
        self.plant.pack.disturb(change(self.plant.pack.state))
        self._changed = True

    def note(self) -> Hold:
        """Write down the true state, and return it."""
        now_s, pack, trace = self._clock(), self.plant.pack, self._trace
        self.plant.advance_to(now_s)
        switches, defects, operation = pack.feedback(), pack.defects, pack.operation
        stuck = sum(1 << cell for cell in {*defects.series_stuck, *defects.bypass_stuck})
        self._damaged |= stuck | sum(1 << cell for cell in defects.faulty_cells)
        hardware = Hardware(
            series=to_bits(switches.series_closed),
            bypass=to_bits(switches.bypass_closed),
            contactor=switches.contactor_closed,
            precharge=switches.precharge_closed,
            current_a=operation.current_a,
            latched=switches.emergency_stop or bool(self.plant.faults & LATCHED),
            stuck=stuck,
            damaged=self._damaged,
            contactor_welded=defects.contactor_stuck is True,
            precharge_welded=defects.precharge_stuck is True,
            converter_stuck=defects.converter_stuck_a is not None,
        )
        hold = Hold(now_s, hardware, operation.power_w)
        if not trace.holds or trace.holds[-1].hardware != hardware:
            trace.holds.append(hold)
        if pack.violations.total() > self._violations.total():
            trace.violations += [(now_s, kind) for kind in pack.violations - self._violations]
            self._violations = pack.violations.copy()
        self.reports.update(flag_names(self.plant.faults))
        return hold

    def _publishing(self, frames: list[Frame]) -> None:
        transfer = Transfer(self._clock(), true_until_s=min(self.bms_failures_s, default=math.inf))
        self._trace.states.append(transfer)
        self.states.expect(self, transfer, frames)
