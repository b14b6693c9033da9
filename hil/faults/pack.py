"""The pack's end of the bench: the plant in the node's real loop, with its true state written down."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import cast

from controller.gateway.faults import flag_names
from controller.mpc.model import CellStates
from firmware_bridge.node import Measurements, PackNode
from firmware_bridge.protocol import LATCHED, Frame, can_ids, optional_ids
from firmware_bridge.protocol.bits import to_bits
from firmware_bridge.runtime.node_loop import NodeLoop
from firmware_bridge.runtime.systemd import Notifier
from hil.config import SimConfig
from hil.faults.hooks import among
from hil.faults.promises import Promises, trip_limits
from hil.faults.trace import Hardware, Hold, Trace, Transfer, Witness
from hil.faults.wire import Adapter, Station
from hil.plant import Defects, Plant, Violation
from hil.plant.converter import Draw

STATE_IDS = frozenset(can_ids()) - optional_ids()
Defect = Callable[[Defects], Defects]
"""Adds to the defects of other faults."""


class PackEnd:
    def __init__(
        self, config: SimConfig, cells: CellStates, adapter: Adapter, clock: Callable[[], float], trace: Trace
    ) -> None:
        self.adapter = adapter
        self.plant = Plant(config, cells, sender=1)
        self.node = cast(PackNode, getattr(self.plant.node, "node", self.plant.node))
        """The node itself, which on a rig is inside the bridge."""
        wanted = cast(PackNode, self.plant.node).can_ids  # a rig's bridge hears more than its node does
        self.station = Station(adapter, wanted, trace.period_s, clock, self._publishing)
        self.states = Witness()
        self.watchers: list[Callable[[], object]] = []
        """Called after each step of the node."""
        self.bms_failures_s: list[float] = []
        """When each fault began that now keeps the BMS from telling the truth."""
        self.reports: set[str] = set()
        self._loop = NodeLoop(self.plant, self.station, notifier=Notifier({}), clock=clock)
        self._clock = clock
        self._trace = trace
        self._blind_s = Promises.from_config(config).blind_s
        self._defects: list[Defect] = []
        self._faults = self.plant.faults
        self._latched = self._changed = False
        self._stuck = self._damaged = 0
        self._violations: Counter[Violation] = Counter()
        self.plant.pack.watchers.append(self._note)
        self.plant.pack.watch_margins(trip_limits(config), lambda *span: trace.overdriven.append(span))

    @property
    def next_step_s(self) -> float:
        # A real node polls its inputs, and so notices a change within milliseconds.
        return self._clock() if self._changed else self.plant.next_step_s

    @property
    def _set_point(self) -> Draw:
        """A stock inverter is given none. What it draws counts as one for as long as its limits allow any."""
        inverter = getattr(self.plant.node, "inverter", None)
        return self.plant.pack.asked if not inverter or inverter.allowed else Draw()

    def act(self) -> None:
        """Do whatever is due now."""
        self.station.pump()
        if not (self.station.arrived or self.next_step_s <= self._clock()):
            return
        self._changed, set_point = False, self._set_point
        self._loop.step()
        if (faults := self.plant.faults) != self._faults or self._set_point != set_point:
            self._faults, self._latched = faults, bool(faults & LATCHED)
            self.reports.update(flag_names(faults))
            self._note()
        for watcher in tuple(self.watchers):
            watcher()

    @contextmanager
    def with_defect(self, defect: Defect) -> Iterator[None]:
        with among(self._defects, defect):
            self.apply_defects()
            yield
        self.apply_defects()

    def with_lasting_defect(self, defect: Defect) -> None:
        """To the end of the run, beneath all others."""
        self._defects.insert(0, defect)

    def catch_up(self) -> None:
        self.plant.advance_to(self._clock())

    def apply_defects(self) -> None:
        self.catch_up()
        defects = reduce(lambda defects, add: add(defects), self._defects, Defects())
        self._stuck = sum(1 << cell for cell in {*defects.series_stuck, *defects.bypass_stuck})
        self._damaged |= sum(1 << cell for cell in defects.faulty_cells)
        self.plant.pack.inject(defects)
        self._changed = True

    def disturb(self, change: Callable[[CellStates], CellStates]) -> None:
        self.catch_up()
        self.plant.pack.disturb(change(self.plant.pack.state))
        self._changed = True

    def present_readings(self) -> Measurements:
        self.catch_up()
        return self.plant.pack.measure()

    def end_period(self) -> tuple[Hardware, float]:
        """The true state now, and the true power."""
        self.catch_up()
        self.reports.update(flag_names(self._faults))
        self._note()
        return self._trace.holds[-1].hardware, self.plant.pack.operation.power_w

    def _note(self) -> None:
        """Write down the true state. The pack's clock is the bench's, as both start at zero."""
        pack, trace = self.plant.pack, self._trace
        now_s, defects, true, seen = pack.elapsed_s, pack.defects, pack.contacts, pack.feedback()
        series, bypass, stuck = to_bits(true.series_closed), to_bits(true.bypass_closed), self._stuck
        if seen is not true:
            stuck |= series ^ to_bits(seen.series_closed) | bypass ^ to_bits(seen.bypass_closed)
        self._damaged |= stuck
        hardware = Hardware(
            series,
            bypass,
            true.contactor_closed,
            true.precharge_closed,
            pack.current_a,
            self._set_point,
            latched=seen.emergency_stop or self._latched,
            stuck=stuck,
            damaged=self._damaged,
            contactor_welded=defects.contactor_stuck is True,
            precharge_welded=defects.precharge_stuck is True,
            converter_astray=defects.converter_astray,
            converter_deaf=defects.converter_unplugged,
            seems_live=seen.contactor_closed or seen.precharge_closed,
        )
        if trace.holds and trace.holds[-1].start_s == now_s:
            trace.holds.pop()
        if not trace.holds or trace.holds[-1].hardware != hardware:
            trace.holds.append(Hold(now_s, hardware))
        if pack.violations.total() > self._violations.total():
            trace.violations += [(now_s, kind) for kind in pack.violations - self._violations]
            self._violations = pack.violations.copy()

    def _publishing(self, frames: list[Frame]) -> None:
        transfer = Transfer(
            self._clock(), true_until_s=min(self.bms_failures_s, default=math.inf) + self._blind_s
        )
        self._trace.states.append(transfer)
        self.states.expect(self, transfer, (frame for frame in frames if frame.can_id in STATE_IDS))
