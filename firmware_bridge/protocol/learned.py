"""The learned set: what a node's estimator knows of the cells, under the state set's sender and counter.

It changes slowly, so each set tells of only a few cells, and a round of sets covers the pack. What was heard
of a cell stands until the next round, for as long as its sender runs.
"""

import math
from typing import Any

import numpy as np

from firmware_bridge.config.pack import MAX_CELLS
from firmware_bridge.estimator.flaws import KINDS, Flaw
from firmware_bridge.protocol.layout import Series, Words, message
from firmware_bridge.protocol.messages import Frame, Learned, PackState, Replacement
from firmware_bridge.protocol.sets import Assembler, Encoder
from firmware_bridge.protocol.shape import Shape

ITEMS_PER_SET = 9
"""A set takes no further cell once it has this many items."""
FEWEST_SETS_BETWEEN_ROUNDS = 16

_ITEM = message("LearnedItem")
_SHAPE = Shape("Learned", range(1, _ITEM["Index"].mask + 2), {"LearnedItem": 1})
_FIELDS = ("Cell", "Resistance", "SohSigma", "WantedEnd", "Flaw", "Digits", "Exponent")
_ITEMS = Series(_ITEM, *_FIELDS)
_REPLACED, _TICKET, _UNSAVED = (_SHAPE.trailer[name] for name in ("Replaced", "Ticket", "Unsaved"))
_NO_CELL = _ITEM["Cell"].mask
_CODES = {kind: code for code, kind in enumerate(KINDS, 1)}
_KINDS = {code: kind for kind, code in _CODES.items()}
_NO_FLAW = (0, 0, 0)
_LEAST_EXPONENT = int(_ITEM["Exponent"].span[0])
_WIDEST_SIGMA = _ITEM["SohSigma"].span[1]


def sets_between_rounds(cells: int) -> int:
    """News starts a round at once. Otherwise only one state set in three has a learned set, at the most."""
    return max(FEWEST_SETS_BETWEEN_ROUNDS, 3 * math.ceil((cells + 1) / ITEMS_PER_SET))


def sets_to_hear(cells: int) -> int:
    """The most state sets that pass before a newcomer has heard of every cell, if few have flaws."""
    return sets_between_rounds(cells) + math.ceil((cells + 1) / ITEMS_PER_SET)


class LearnedEncoder(Encoder[PackState]):
    def __init__(self) -> None:
        super().__init__(_SHAPE, 0)
        self._news: object = None
        self._next = 0
        """The cell whose turn it is. The whole pack has the turn after the last cell."""
        self._turns_left = self._sets_since_round = 0

    def encode(self, value: PackState) -> list[Frame]:
        """No frames between rounds."""
        learned = value.learned
        if learned is None:
            return []
        cells = len(learned.resistance)
        # A gateway that has just started makes the node change its mode, and so hears a round at once.
        kinds = [flaw[:2] for flaw in learned.flaws]
        news = (value.mode, kinds, learned.wanted_end.tobytes(), learned.replaced, learned.unsaved)
        self._sets_since_round += 1
        if news != self._news or self._sets_since_round >= sets_between_rounds(cells):
            self._news, self._turns_left, self._sets_since_round = news, cells + 1, 0
        items: list[tuple[float, ...]] = []
        while self._turns_left and len(items) < ITEMS_PER_SET:
            items += _items(learned, self._next if self._next < cells else None)
            self._next, self._turns_left = (self._next + 1) % (cells + 1), self._turns_left - 1
        if not items:
            return []
        cell, ticket = learned.replaced or (_NO_CELL, 0)
        trailer = _REPLACED.put(cell) | _TICKET.put(ticket) | _UNSAVED.put(learned.unsaved)
        return self._seal(len(items), [*_ITEMS.put(np.ravel(items)), trailer])


def _items(learned: Learned, cell: int | None) -> list[tuple[float, ...]]:
    known: tuple[float, ...] = (_NO_CELL, math.nan, math.nan, 0)
    if cell is not None:
        known = (cell, learned.resistance[cell], learned.soh_sigma[cell], learned.wanted_end[cell])
    flaws = [(_CODES[flaw.kind], *_digits(flaw.figure)) for flaw in learned.flaws if flaw.cell == cell]
    return [(*known, *flaw) for flaw in flaws or [_NO_FLAW]]


def _digits(figure: float) -> tuple[float, int]:
    """Three significant digits, and the power of ten that they count in."""
    if not figure or not math.isfinite(figure):
        return 0, 0
    exponent = max(math.floor(math.log10(abs(figure))) - 2, _LEAST_EXPONENT)
    return figure / 10.0**exponent, exponent


class LearnedAssembler(Assembler[None]):
    """Yields nothing by itself: it keeps what it hears for the state sets."""

    def __init__(self) -> None:
        super().__init__(_SHAPE)
        self._begin(None)

    def _begin(self, sender: int | None) -> None:
        self._sender = sender
        self._table = np.full((3, MAX_CELLS), np.nan)
        """Rows of resistance, SOH sigma and wanted end. NaN for a cell that has not been heard of."""
        self._flaws: list[Flaw] = []
        self._trailer = 0
        self._whole: Learned | None = None

    def beside(self, sender: int, cells: int) -> Learned | None:
        """For the state set with this sender and size: the same object, until another set is heard."""
        if sender != self._sender:
            return None
        if self._whole is None or len(self._whole.resistance) != cells:
            resistance, soh_sigma, wanted_end = self._table[:, :cells].copy()
            if math.isnan(resistance.sum()):
                return None
            flaws = tuple(flaw for flaw in self._flaws if flaw.cell is None or flaw.cell < cells)
            cell, ticket, unsaved = (signal.get(self._trailer) for signal in (_REPLACED, _TICKET, _UNSAVED))
            replaced = None if cell == _NO_CELL else Replacement(cell, ticket)
            self._whole = Learned(resistance, soh_sigma, wanted_end, flaws, replaced, bool(unsaved))
        return self._whole

    def snapshot(self) -> list[Any]:
        heard = np.flatnonzero(~np.isnan(self._table[0]))
        table = self._table[:, : heard.max(initial=-1) + 1].tolist()
        return [super().snapshot(), self._sender, table, list(map(list, self._flaws)), self._trailer]

    def restore(self, snapshot: list[Any]) -> None:
        sets, sender, table, flaws, trailer = snapshot
        super().restore(sets)
        self._begin(sender)
        self._table[:, : len(table[0])] = table
        self._flaws, self._trailer = [Flaw(*flaw) for flaw in flaws], trailer

    def _decode(self, words: Words, count: int) -> None:
        if self.origin[0] != self._sender:
            self._begin(self.origin[0])
        items = _ITEMS.get(words[1:-1], count * len(_FIELDS)).reshape(count, -1).tolist()
        told: set[int | None] = set()
        flaws = []
        for number, resistance, soh_sigma, wanted_end, code, digits, exponent in items:
            cell = None if number == _NO_CELL else int(number)
            told.add(cell)
            if number < MAX_CELLS:
                self._table[:, cell] = (
                    resistance if resistance > 0 else 1.0,
                    _WIDEST_SIGMA if math.isnan(soh_sigma) else soh_sigma,
                    wanted_end if wanted_end <= 1 else 0.0,
                )
            if kind := _KINDS.get(int(code)):
                flaws.append(Flaw(cell, kind, float(f"{digits}e{exponent:.0f}")))
        flaws += [flaw for flaw in self._flaws if flaw.cell not in told]
        self._flaws = sorted(flaws, key=lambda flaw: (_CODES[flaw.kind], flaw.cell or 0))
        self._trailer, self._whole = words[-1], None


def learned_to_dict(learned: Learned) -> dict[str, Any]:
    """Exact values, in types that msgpack keeps."""
    return {
        "cells": [row.tolist() for row in (learned.resistance, learned.soh_sigma, learned.wanted_end)],
        "flaws": list(map(list, learned.flaws)),
        "replaced": learned.replaced and list(learned.replaced),
        "unsaved": learned.unsaved,
    }


def learned_from_dict(stored: dict[str, Any]) -> Learned:
    resistance, soh_sigma, wanted_end = np.array(stored["cells"], float)
    flaws = tuple(Flaw(*flaw) for flaw in stored["flaws"])
    replaced = stored["replaced"] and Replacement(*stored["replaced"])
    return Learned(resistance, soh_sigma, wanted_end, flaws, replaced, stored["unsaved"])
