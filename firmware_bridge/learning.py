"""The estimator as the gateway meets it: what it has learned, and the orders to forget a cell."""

from typing import Protocol

import structlog

from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.protocol import Frame, Learned, ReplaceAssembler, Replacement

log = structlog.get_logger()


class Keeper(Protocol):
    """Whatever keeps the estimator's state on a disk."""

    @property
    def saved(self) -> bool | None:
        """Whether the disk holds every replacement so far. None while that write is on its way."""


class Learning:
    def __init__(self, estimator: StringEstimator, keeper: Keeper | None = None) -> None:
        self.keeper = keeper
        self._estimator = estimator
        self._orders = ReplaceAssembler()
        self.can_ids = self._orders.can_ids
        self._carried_out: Replacement | None = None
        self._confirmed: Replacement | None = None

    def feed(self, frame: Frame, _now_s: float = 0.0) -> None:
        """Take any frame from the gateway's bus."""
        if frame.can_id not in self.can_ids or (order := self._orders.feed(frame)) is None:
            return
        if order != self._carried_out and order.cell < len(self._estimator.soc):
            self._estimator.replace(order.cell)
            self._carried_out = order
            log.info("forgot what was learned of a replaced cell", cell=order.cell + 1)

    def learned(self) -> Learned:
        """A replacement is confirmed only once the disk has taken or refused it."""
        estimator, saved = self._estimator, self.keeper.saved if self.keeper else True
        if saved is not None:
            self._confirmed = self._carried_out
        return Learned(
            estimator.resistance.copy(),
            estimator.soh_sigma.copy(),
            estimator.wanted_end.copy(),
            estimator.flaws(),
            self._confirmed,
            unsaved=saved is False,
        )
