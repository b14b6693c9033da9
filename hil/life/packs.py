"""The three packs that are compared, and the test of how much energy each can still give."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Floats
from hil.config import SimConfig
from hil.fixed_string import open_fixed_string
from hil.life.duty import Duty, nominal_wh
from hil.sim import Loop, open_loop
from hil.sim.metrics import fault_names

Kind = Literal["bypass", "fixed", "balanced"]

SLOWEST_TEST_H, CHARGE_H = 8.0, 3.0
FINISHED_SHARE, FINISHED_STEPS = 0.02, 10
"""A test's charge or discharge is over when the pack has served less than this share for so many steps."""
GRID = np.linspace(-0.5, 1.5, 2001)


@dataclass(frozen=True, eq=False)
class Case:
    """One draw of the cells, and what is asked of them."""

    config: SimConfig
    cells: CellStates
    duty: Duty
    days: int
    end_share: float
    """Life ends when the usable energy is this share of what the fixed string gave at first."""
    balancer_a: float
    every_step: bool = False


def open_pack(
    kind: Kind, config: SimConfig, cells: CellStates, learned: dict[str, Any] | None = None
) -> AbstractContextManager[Loop]:
    if kind == "bypass":
        return open_loop(config, cells, quick=True, learned=learned)
    return open_fixed_string(config, cells, quick=True)


class Contents:
    """What the cells hold by their open-circuit voltage, between the limits of SOC."""

    def __init__(self, kind: Kind, config: SimConfig) -> None:
        self._together, self._limits = kind != "bypass", config.limits.soc
        self._wh_per_ah = np.interp(GRID, *np.array(config.cell.ocv_table).T).cumsum() * (GRID[1] - GRID[0])

    def stored_wh(self, soc: Floats, capacity_ah: Floats) -> float:
        return float(capacity_ah @ np.interp(soc, GRID, self._wh_per_ah))

    def room_wh(self, soc: Floats, capacity_ah: Floats) -> tuple[float, float]:
        """What the pack could give, and that plus what it could take. One cell can stop a fixed string."""
        ends_wh = []
        for way, limit in zip((-1, 1), self._limits, strict=True):
            room_ah = way * (limit - soc) * capacity_ah
            moved_ah = room_ah.min() if self._together else room_ah
            ends_wh.append(self.stored_wh(soc + way * moved_ah / capacity_ah, capacity_ah))
        return self.stored_wh(soc, capacity_ah) - ends_wh[0], max(ends_wh[1] - ends_wh[0], 1e-9)


class CapacityTest(NamedTuple):
    usable_wh: float
    span_wh: float
    """What a perfect controller would have had from lossless cells."""
    empty: float
    """The share of that span which was left at the end of the discharge."""
    full: float
    """The share that was held at the end of the charge."""
    wh_per_ohm: float
    """What the discharge would lose to each further ohm in every cell's switch."""
    troubled_steps: float = 0.0
    """Those that broke a limit or had a fault. Their energy is counted, so the user must be told."""


def discharge_power_w(case: Case) -> float:
    return max(case.duty.typical_w, nominal_wh(case.config) / SLOWEST_TEST_H)


def capacity_test(case: Case, loop: Loop, contents: Contents) -> CapacityTest:
    """Charge until the pack takes no more, then discharge at the duty's power until it gives no more."""
    discharge_w = discharge_power_w(case)
    *_, charging = _exhaust(loop, -max(discharge_w, nominal_wh(case.config) / CHARGE_H))
    full_wh, span_wh = contents.room_wh(loop.pack.state.soc, loop.pack.capacity_ah)
    usable_wh, amps_squared_h, discharging = _exhaust(loop, discharge_w)
    left_wh = contents.room_wh(loop.pack.state.soc, loop.pack.capacity_ah)[0]
    wh_per_ohm = case.config.pack.cells * amps_squared_h
    return CapacityTest(
        usable_wh, span_wh, left_wh / span_wh, full_wh / span_wh, wh_per_ohm, charging + discharging
    )


def _exhaust(loop: Loop, power_w: float) -> tuple[float, float, int]:
    """The energy that was served, the integral of the current's square, and the steps with trouble."""
    control = loop.config.control
    request, hours = (power_w,) * control.horizon, control.period_s / 3600
    served_w = squares = 0.0
    idle = troubled = 0
    # At the least share, even the largest pack is done in this many steps.
    for _ in range(round(2 * nominal_wh(loop.config) / abs(FINISHED_SHARE * power_w) / hours)):
        sample = loop.step(request)
        operation = sample.operation
        troubled += bool(sample.violations or fault_names(sample))
        served_w += operation.power_w
        squares += operation.current_a**2
        idle = idle + 1 if operation.power_w / power_w < FINISHED_SHARE else 0
        if idle >= FINISHED_STEPS:
            break
    return served_w * hours, squares * hours, troubled
