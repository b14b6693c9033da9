"""Whether the pack may be energised: conditions become faults, and faults and orders drive the machine."""

from typing import Any

from controller.config import Config
from controller.gateway.faults import DEGRADING, LATCHING, STOPPING, Debouncer, Fault
from controller.gateway.intake import News
from controller.gateway.machine import ENERGISED, SERVING, Event, Mode, advance
from controller.gateway.orders import Disable, Enable, Exclude, Reset
from controller.gateway.step import Start
from firmware_bridge.protocol import LATCHED, REFUSALS, NodeMode, PackState

LISTEN_STEPS = 3
"""A gateway first listens, over two whole periods, so that it never disturbs one that is running."""
RESET_STEPS = 6
"""How long a reset waits for the node's answer."""
RESET_SENT_STEPS = 2

_DEGRADING, _LATCHING, _NO_PLAN = int(DEGRADING), int(LATCHING), int(Fault.NO_PLAN)
_FROM_PLAN = _DEGRADING | _NO_PLAN
_FROM_INPUTS = int(STOPPING | LATCHING) & ~_FROM_PLAN
# Only another attempt at a plan can clear NO_PLAN, so it must not prevent one.
_BLOCKING = int(STOPPING) & _FROM_INPUTS
_NODE_LATCHED, _NODE_STOPPING = int(LATCHED), ~int(LATCHED | REFUSALS)


class Sequencer:
    def __init__(self, config: Config, start: Start) -> None:
        self.mode = Mode.RUNNING if start.connected else Mode.STARTING
        self.enabled = start.enabled
        self.excluded = start.excluded
        self.resetting_node = False
        self._settings = config.service
        self._debouncer = Debouncer(start.latched & LATCHING)
        self._listen_steps = 0 if start.connected else LISTEN_STEPS
        self._reset_steps = 0
        self._precharge_since_s = 0.0
        self._trips_s: list[float] = []
        self._was_energised = False

    @property
    def faults(self) -> Fault:
        return self._debouncer.active

    @property
    def speaking(self) -> bool:
        return self._listen_steps == 0

    @property
    def _all_is_well(self) -> bool:
        """No event can then lead to another mode, so the usual step is spared working them out."""
        return self.mode is Mode.RUNNING and self.enabled and not self._debouncer.bits

    def obey(self, order: Enable | Disable | Reset | Exclude) -> bool:
        """Return whether the order withdrew the permission to connect."""
        match order:
            case Enable():
                self.enabled = True
            case Exclude(cells, out):
                self.excluded = self.excluded | cells if out else self.excluded - cells
            case Reset():
                self._reset_steps = RESET_STEPS
                self._trips_s = []
        # Whoever resets may be standing at the pack, so a reset alone never reconnects it.
        withdrawn = isinstance(order, Disable) or (isinstance(order, Reset) and bool(self.faults & LATCHING))
        if withdrawn:
            self.enabled = False
        return withdrawn

    def judge_inputs(
        self, news: News, pack: PackState | None, link_up: bool, overrun: bool, time_s: float
    ) -> None:
        """The first half of a step: move on what the bus and the operator say."""
        self._was_energised = self.mode in ENERGISED
        seen = self._conditions(news, pack, link_up, overrun, time_s)
        self._debouncer.update(seen, _FROM_INPUTS, self._reset_steps > 0)
        if not self.speaking:
            alone = link_up and Fault.SECOND_CONTROLLER not in self.faults
            self._listen_steps = self._listen_steps - 1 if alone else LISTEN_STEPS
        if self.speaking:
            self.resetting_node = self._reset_steps > RESET_STEPS - RESET_SENT_STEPS
            self._reset_steps = max(0, self._reset_steps - 1)
        if not self._all_is_well:
            self._move(self._events(news, pack), time_s)
        if self.mode not in ENERGISED:
            self._debouncer.update(0, _FROM_PLAN)

    def judge_plan(self, seen: Fault, time_s: float) -> None:
        """The second half, while energised: move on what became of the plan."""
        self._debouncer.update(int(seen), _FROM_PLAN)
        if self._debouncer.bits & _NO_PLAN:
            self._move({Event.TRIPPED}, time_s)
        elif not self._all_is_well:
            self._move({Event.IMPAIRED if self._debouncer.bits & _DEGRADING else Event.NOMINAL}, time_s)

    def _conditions(
        self, news: News, pack: PackState | None, link_up: bool, overrun: bool, time_s: float
    ) -> int:
        node_faults = int(pack.faults) if pack else 0
        connected = pack is not None and pack.mode is NodeMode.CONNECTED
        waited_s = time_s - self._precharge_since_s if self.mode is Mode.PRECHARGE and not connected else 0.0
        stopped = node_faults & _NODE_STOPPING or (self.mode in SERVING and not connected)
        conditions = (
            (Fault.LINK_DOWN, not link_up),
            # While the gateway first listens, data is not overdue, and the node is bound to miss commands.
            (Fault.DATA_STALE, not news.usable and self.speaking),
            (Fault.PACK_STOPPED, stopped and self.speaking),
            (Fault.DATA_IMPLAUSIBLE, news.implausible),
            (Fault.CELL_COUNT, news.wrong_cell_count),
            (Fault.SECOND_CONTROLLER, news.other_controller),
            (Fault.CONNECT_TIMEOUT, waited_s > self._settings.connect_timeout_s),
            (Fault.PACK_LATCHED, node_faults & _NODE_LATCHED),
            (Fault.REPEATED_TRIPS, len(self._trips_s) > self._settings.max_trips),
            (Fault.LOAD_OVERRUN, overrun),
        )
        return sum([fault for fault, seen in conditions if seen])

    def _events(self, news: News, pack: PackState | None) -> set[Event]:
        blocked = bool(self._debouncer.bits & _BLOCKING)
        heard = news.fresh and self.speaking
        # The mode that is read here is that of a set which has just been believed.
        node_mode = pack.mode if pack and heard else None
        events = {
            Event.LATCHED if self._debouncer.bits & _LATCHING else Event.CLEARED: True,
            Event.TRIPPED: blocked,
            Event.DISABLED: not self.enabled,
            Event.HEARD: heard,
            Event.READY: self.enabled and not blocked and node_mode is NodeMode.SAFE,
            Event.CONNECTED: node_mode is NodeMode.CONNECTED,
        }
        return {event for event, true in events.items() if true}

    def _move(self, events: set[Event], time_s: float) -> None:
        before, self.mode = self.mode, advance(self.mode, events)
        if self.mode is before:
            return
        if self.mode is Mode.PRECHARGE:
            self._precharge_since_s = time_s
        elif self.mode is Mode.STANDBY and self._was_energised and Event.TRIPPED in events:
            recent = [trip_s for trip_s in self._trips_s if time_s - trip_s < self._settings.trip_window_s]
            self._trips_s = [*recent, time_s]

    def snapshot(self) -> dict[str, Any]:
        return {
            "mode": self.mode.value,
            "enabled": self.enabled,
            "excluded": sorted(map(int, self.excluded)),
            "faults": self._debouncer.snapshot(),
            "listen_steps": self._listen_steps,
            "reset_steps": self._reset_steps,
            "precharge_since_s": self._precharge_since_s,
            "trips_s": list(self._trips_s),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.mode = Mode(snapshot["mode"])
        self.enabled = snapshot["enabled"]
        self.excluded = frozenset(snapshot["excluded"])
        self._debouncer.restore(snapshot["faults"])
        self._listen_steps = snapshot["listen_steps"]
        self._reset_steps = snapshot["reset_steps"]
        self._precharge_since_s = snapshot["precharge_since_s"]
        self._trips_s = list(snapshot["trips_s"])
