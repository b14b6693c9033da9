"""Telling the node's estimator that a cell has been replaced, until it confirms or the wait is over."""

import math
from enum import StrEnum
from typing import Any, NamedTuple

from controller.config import Config
from firmware_bridge.protocol import Frame, PackState, ReplaceEncoder, Replacement
from firmware_bridge.protocol.learned import sets_to_hear
from firmware_bridge.protocol.replace import TICKETS

WAIT_STEPS, WAIT_S = 8, 15.0
"""The node has the longer of these to answer. It first writes to its disk, which may pause for seconds."""


class Result(StrEnum):
    WAITING = "waiting"
    DONE = "done"
    UNSAVED = "unsaved"
    """The node has forgotten the cell, but its disk has not."""
    UNANSWERED = "unanswered"
    """The order was sent, and may or may not have been carried out."""
    UNHEARD = "unheard"
    """The pack is not heard, so the order was never sent."""
    NO_ESTIMATOR = "no_estimator"
    """The node tells of nothing learned, so the order was never sent."""


class Progress(NamedTuple):
    cell: int
    step: int
    """The step that took the order."""
    result: Result

    def to_dict(self) -> dict[str, Any]:
        return {"cell": self.cell + 1, "step": self.step, "result": self.result.value}


class Replacing:
    """Serves one order at a time, oldest first.

    It sends only to a node that is heard to learn. Any other may share its bus with a device that has the
    replace set's identifiers.
    """

    def __init__(self, config: Config, sender: int) -> None:
        self.progress: tuple[Progress, ...] = ()
        self.ended: int | None = None
        """The cell whose order has ended in this step, in whatever way."""
        self._encoder = ReplaceEncoder(sender)
        self._patience = max(WAIT_STEPS, math.ceil(WAIT_S / config.control.period_s))
        self._sets_to_hear = 2 * sets_to_hear(config.pack.cells)
        self._unlearned_sets = 0
        """How many state sets in a row have come with nothing learned."""
        self._waited, self._sent = 0, False

    def take(self, cell: int, step: int) -> None:
        """An order for a cell whose last one is still waiting shares that one's fate."""
        if any(each.cell == cell and each.result is Result.WAITING for each in self.progress):
            return
        others = (each for each in self.progress if each.cell != cell)
        self.progress = (*others, Progress(cell, step, Result.WAITING))

    def step(self, pack: PackState | None, speaking: bool) -> list[Frame]:
        """`pack` is this step's state set, if a fresh one came."""
        learned, self.ended = pack.learned if pack else None, None
        if pack:
            self._unlearned_sets = 0 if learned else self._unlearned_sets + 1
        if not self.progress or (oldest := self._first_waiting()) is None:
            return []
        order = Replacement(oldest.cell, (self._encoder.sender + oldest.step) % TICKETS)
        if learned and self._sent and learned.replaced == order:
            self._end(oldest, Result.UNSAVED if learned.unsaved else Result.DONE)
        elif self._unlearned_sets > self._sets_to_hear:
            self._end(oldest, Result.UNANSWERED if self._sent else Result.NO_ESTIMATOR)
        elif self._waited >= self._patience:
            self._end(oldest, Result.UNANSWERED if self._sent else Result.UNHEARD)
        elif learned or not pack:
            self._waited += 1
            if learned and speaking:
                self._sent = True
                return self._encoder.encode(order)
        return []

    def _first_waiting(self) -> Progress | None:
        return next((each for each in self.progress if each.result is Result.WAITING), None)

    def _end(self, ended: Progress, result: Result) -> None:
        self.progress = tuple(
            each._replace(result=result) if each is ended else each for each in self.progress
        )
        self.ended, self._waited, self._sent = ended.cell, 0, False

    def snapshot(self) -> list[Any]:
        progress = [[cell, step, result.value] for cell, step, result in self.progress]
        return [progress, self._encoder.counter, self._unlearned_sets, self._waited, self._sent]

    def restore(self, snapshot: list[Any]) -> None:
        progress, self._encoder.counter, self._unlearned_sets, self._waited, self._sent = snapshot
        self.progress = tuple(Progress(cell, step, Result(result)) for cell, step, result in progress)
