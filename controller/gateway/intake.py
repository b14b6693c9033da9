"""From frames to what the gateway may act on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from controller.config import Config
from controller.gateway.plausibility import Plausibility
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

FRESH_PERIODS = 1.5
RIDE_THROUGH_PERIODS = 1.75
"""The next chance to stop is a period later, and the pack needs the rest to be safe within three."""
JUMP_MEMORY_PERIODS, JUMP_MEMORY_S = 5, 10.0
"""A jump that lasts beyond both of these is taken for the truth."""


@dataclass(frozen=True)
class Reading:
    received_s: float
    state: PackState


@dataclass(frozen=True)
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
        """The newest plausible set, with harmless values in place of those that lost cells do not give."""
        self.problem: str | None = None
        self._was_fresh = False
        self._sender = sender
        self._period_s = config.control.period_s
        self._jump_memory_s = max(JUMP_MEMORY_PERIODS * self._period_s, JUMP_MEMORY_S)
        self._model = PackModel.from_config(config)
        self._plausibility = Plausibility(config.limits, self._model)
        self._states = StateAssembler(config.pack.cells)
        self._requests = RequestAssembler()
        self._current_requests = CurrentRequestAssembler()
        self._commands = CommandAssembler()
        self._request_ids = self._requests.can_ids | self._current_requests.can_ids
        self.can_ids = self._states.can_ids | self._request_ids | self._commands.can_ids

    def take(self, frames: Sequence[tuple[float, Frame]], time_s: float) -> News:
        reading, request, other_controller = None, None, False
        state_ids, request_ids = self._states.can_ids, self._request_ids
        for received_s, frame in frames:
            if frame.can_id in state_ids:
                if (state := self._states.feed(frame)) is not None:
                    reading = Reading(received_s, state)
            elif frame.can_id in request_ids:
                heard = self._requests.feed(frame) or self._current_requests.feed(frame)
                if heard is not None and time_s - received_s <= FRESH_PERIODS * self._period_s:
                    request = heard
            elif (command := self._commands.feed(frame)) is not None:
                other_controller |= command.sender != self._sender

        plausible = reading is not None and self._believe(reading)
        if (cells := self._states.other_cell_count) is not None:
            self.problem = f"the pack reports {cells} cells, but {self._model.cells} are configured"
        age = (time_s - self.believed.received_s) / self._period_s if self.believed else np.inf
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
        before = self.believed
        recent = before is not None and reading.received_s - before.received_s <= self._jump_memory_s
        self.newest = reading
        self.problem = self._plausibility.objection(
            reading.state, before.state if before and recent else None
        )
        if self.problem is None:
            self.believed = Reading(reading.received_s, self._plausibility.patched(reading.state))
        return self.problem is None

    def snapshot(self) -> dict[str, Any]:
        return {
            "newest": _reading_to_dict(self.newest),
            "believed": _reading_to_dict(self.believed),
            "problem": self.problem,
            "was_fresh": self._was_fresh,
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
        self._states.restore(snapshot["states"])
        self._requests.restore(snapshot["requests"])
        self._current_requests.restore(
            snapshot.get("current_requests") or CurrentRequestAssembler().snapshot()
        )
        self._commands.restore(snapshot["commands"])


def _reading_to_dict(reading: Reading | None) -> dict[str, Any] | None:
    if reading is None:
        return None
    values = {
        name: np.asarray(value).tolist() for name, value in vars(reading.state).items() if value is not None
    }
    return {"received_s": reading.received_s, **values}


def _reading_from_dict(saved: dict[str, Any] | None) -> Reading | None:
    if saved is None:
        return None
    values: dict[str, Any] = {name: np.array(v) if isinstance(v, list) else v for name, v in saved.items()}
    received_s = values.pop("received_s")
    values.update(mode=NodeMode(values["mode"]), faults=NodeFault(values["faults"]))
    if "current_limit_a" in saved:
        values["current_limit_a"] = tuple(saved["current_limit_a"])
    return Reading(received_s, PackState(**values))
