"""GPIO lines that end at a simulated pack."""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from firmware_bridge.arrays import Bools
from hil.plant.pack import SimulatedPack


class WiredLines:
    """Implements the bridge's `Lines`, and the gate drivers behind them."""

    def __init__(self, roles: Iterable[str], pack: SimulatedPack) -> None:
        self._roles = frozenset(roles)
        self._pack = pack
        self._series = self._bypass = np.zeros_like(pack.contacts.series_closed)
        self._enabled = "enable" not in self._roles
        self._moves_s: list[float] = []
        self._drive_cells()

    @property
    def next_move_s(self) -> float:
        """When the next feedback line is due to follow an output, in the pack's time."""
        self._moves_s = [move_s for move_s in self._moves_s if move_s > self._pack.elapsed_s]
        return min(self._moves_s, default=math.inf)

    def __contains__(self, role: str) -> bool:
        return role in self._roles

    def write(self, role: str, levels: Sequence[bool]) -> None:
        match role:
            case "contactor":
                self._pack.set_contactor(levels[0])
            case "precharge":
                self._pack.set_precharge(levels[0])
            case "series":
                self._series = np.array(levels)
            case "bypass":
                self._bypass = np.array(levels)
            case "enable":
                self._enabled = levels[0]
        timing = self._pack.timing
        if role in ("contactor", "precharge"):
            self._expect_move(timing.relay_close_s if levels[0] else timing.relay_open_s)
        elif role != "heartbeat":
            self._drive_cells()

    def read(self, role: str) -> list[bool]:
        sensed = getattr(self._pack.feedback(), role.replace("_feedback", "_closed"))
        levels: list[bool] = [sensed] if isinstance(sensed, bool) else sensed.tolist()
        return levels

    def _drive_cells(self) -> None:
        pack, series = self._pack, self._series & self._enabled
        if "bypass" in self._roles:
            self._switch(series, self._bypass & self._enabled)
            return
        # With one line a cell, the gate driver makes the dead time.
        bypass, driven = ~self._series & self._enabled, pack.driven
        self._switch(series & driven.series_closed, bypass & driven.bypass_closed)
        pack.agenda.after(pack.timing.switch_open_s, partial(self._switch, series, bypass))

    def _switch(self, series: Bools, bypass: Bools) -> None:
        self._pack.set_switches(series, bypass)
        self._expect_move(max(self._pack.timing.switch_open_s, self._pack.timing.switch_close_s))

    def _expect_move(self, after_s: float) -> None:
        self._moves_s.append(round(self._pack.elapsed_s + after_s, 6))
