# cython: language_level=3, annotation_typing=False
"""From frames to what the gateway may act on."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.config import Config
from controller.gateway.plausibility import Load, Plausibility
from controller.mpc.model import CellStates, PackModel
from firmware_bridge.arrays import Bools
from firmware_bridge.protocol import (
    CommandAssembler,
    CurrentRequest,
    CurrentRequestAssembler,
    Frame,
    NodeFault,
    NodeMode,
    PackState,
    PowerRequest,
    RequestAssembler,
    StateAssembler,
)
from firmware_bridge.protocol.learned import learned_from_dict, learned_to_dict

FRESH_PERIODS = 1.5
RIDE_THROUGH_PERIODS = 1.75
"""The next chance to stop is a period later, and the pack needs the rest to be safe within three."""
JUMP_MEMORY_PERIODS, JUMP_MEMORY_S = 5, 10.0
"""A jump that lasts beyond both of these is taken for the truth."""
BMS_LAG_PERIODS, BMS_LAG_S = 3, 3.0
"""A BMS's readings may be as old as either of these, or as the node lets them be."""


@dataclass(slots=True)
class Reading:
    received_s: float
    state: PackState


@dataclass(slots=True)
class News:
    """What one step's frames brought."""

    fresh: bool
    """A whole, new, plausible and recent state set came."""
    usable: bool
    """That, or one came at the step before and is still recent enough to ride through on."""
    implausible: bool
    wrong_cell_count: bool
    request: PowerRequest | CurrentRequest | None
    other_controller: bool


class Intake:
    def __init__(self, config: Config, sender: int) -> None:
        self.newest: Reading | None = None
        self.believed: Reading | None = None
        """The newest plausible set. A cell with an absurd reading is lost in it, with a harmless value."""
        self.problem: str | None = None
        """What was wrong with the newest set, even if it cost only some cells."""
        self._was_fresh = False
        self._sender = sender
        self._period_s = config.control.period_s
        self._jump_memory_s = max(JUMP_MEMORY_PERIODS * self._period_s, JUMP_MEMORY_S)
        timeout_s = (config.node.measurement_timeout_s or 0.0) + self._period_s
        self._bms_lag_s = max(BMS_LAG_PERIODS * self._period_s, BMS_LAG_S, timeout_s)
        self._loads: deque[Load] = deque()
        self._model = PackModel.from_config(config)
        self._plausibility = Plausibility(config.limits, self._model)
        self._states = StateAssembler(config.pack.cells)
        self._requests = RequestAssembler()
        self._current_requests = CurrentRequestAssembler()
        self._commands = CommandAssembler()
        self._requests_by_id: dict[int, RequestAssembler | CurrentRequestAssembler] = {
            can_id: kind for kind in (self._requests, self._current_requests) for can_id in kind.can_ids
        }
        self.can_ids = self._states.can_ids.union(self._requests_by_id, self._commands.can_ids)

    def take(
        self, frames: Sequence[tuple[float, Frame]], time_s: float, state: PackState | None = None
    ) -> News:
        newest, others = ((time_s, state), []) if state else self._states.sift(frames)
        reading, request, other_controller = Reading(*newest) if newest else None, None, False
        for received_s, frame in others:
            if frame.can_id in self._requests_by_id:
                heard = self._requests_by_id[frame.can_id].feed(frame)
                if heard is not None and time_s - received_s <= FRESH_PERIODS * self._period_s:
                    request = heard
            elif (command := self._commands.feed(frame)) is not None:
                other_controller |= command.sender != self._sender

        plausible = reading is not None and self._believe(reading)
        if (cells := self._states.other_cell_count) is not None:
            self.problem = f"the pack reports {cells} cells, but {self._model.cells} are configured"
        age = (time_s - self.believed.received_s) / self._period_s if self.believed else math.inf
        fresh = plausible and age <= FRESH_PERIODS
        usable = fresh or (self._was_fresh and age <= RIDE_THROUGH_PERIODS)
        self._was_fresh = fresh
        implausible = reading is not None and not plausible
        return News(fresh, usable, implausible, cells is not None, request, other_controller)

    def reckon(self, engaged: Bools, current_a: float) -> PackState:
        """The believed state after one more period under the last command, for riding through a lost set.

        Planning on the old state could take a cell a whole step past its SOC or temperature limit.
        """
        assert self.believed is not None
        state = self.believed.state
        cells = CellStates(state.soc, state.soh, np.where(engaged, current_a, 0.0), state.temperature_c)
        cells = self._model.advance(cells, engaged, current_a, self._period_s)
        return replace(state, soc=cells.soc, temperature_c=cells.temperature_c, engaged=engaged)

    def _believe(self, reading: Reading) -> bool:
        now_s, state, loads = reading.received_s, reading.state, self._loads
        before = None
        if self.believed and now_s - self.believed.received_s <= self._jump_memory_s:
            before = self.believed.state
        while loads and now_s - loads[0].received_s > self._bms_lag_s:
            loads.popleft()
        self.newest = reading
        believed, self.problem = self._plausibility.judge(state, before, loads)
        if believed is None:
            return False
        self.believed = reading if believed is state else Reading(now_s, believed)
        loads.append(Load(now_s, state.engaged.tobytes(), state.current_a))
        return True

    def snapshot(self) -> dict[str, Any]:
        return {
            "newest": _reading_to_dict(self.newest),
            "believed": _reading_to_dict(self.believed),
            "problem": self.problem,
            "was_fresh": self._was_fresh,
            "loads": [list(load) for load in self._loads],
            "states": self._states.snapshot(),
            "requests": self._requests.snapshot(),
            "current_requests": self._current_requests.snapshot(),
            "commands": self._commands.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.newest = _reading_from_dict(snapshot["newest"])
        self.believed = _reading_from_dict(snapshot["believed"])
        self.problem = snapshot["problem"]
        self._was_fresh = snapshot["was_fresh"]
        self._loads = deque(Load(*load) for load in snapshot.get("loads", ()))
        if "loads" not in snapshot and self.believed:  # the first release looked back one set
            state = self.believed.state
            self._loads.append(Load(self.believed.received_s, state.engaged.tobytes(), state.current_a))
        self._states.restore(snapshot["states"])
        self._requests.restore(snapshot["requests"])
        self._current_requests.restore(
            snapshot.get("current_requests") or CurrentRequestAssembler().snapshot()
        )
        self._commands.restore(snapshot["commands"])


def _reading_to_dict(reading: Reading | None) -> dict[str, Any] | None:
    if reading is None:
        return None
    fields = vars(reading.state) | {"learned": None}
    values = {name: np.asarray(value).tolist() for name, value in fields.items() if value is not None}
    if reading.state.learned:
        values["learned"] = learned_to_dict(reading.state.learned)
    return {"received_s": reading.received_s, **values}


def _reading_from_dict(saved: dict[str, Any] | None) -> Reading | None:
    if saved is None:
        return None
    values: dict[str, Any] = {name: np.array(v) if isinstance(v, list) else v for name, v in saved.items()}
    received_s = values.pop("received_s")
    values.update(mode=NodeMode(values["mode"]), faults=NodeFault(values["faults"]))
    if "current_limit_a" in saved:
        values["current_limit_a"] = tuple(saved["current_limit_a"])
    if "learned" in saved:
        values["learned"] = learned_from_dict(saved["learned"])
    return Reading(received_s, PackState(**values))
