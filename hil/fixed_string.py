"""The same cells as an ordinary pack, and what bypassing gained over it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from controller.mpc.model import CellStates
from firmware_bridge.config.loader import override
from hil.config import SimConfig
from hil.sim import Loop, open_loop
from hil.sim.metrics import Energy
from hil.sim.text import points, watt_hours

SAME = 5e-4
"""Two energies this close, as a share, are called the same."""


class Outcome(NamedTuple):
    energy: Energy
    shortfall_wh: float
    final_spread_pp: float


def without_switches(config: SimConfig) -> SimConfig:
    """The fixed string gets the benefit of every doubt, so that a gain is not overstated.

    It has no switches to heat, its SOC is known exactly, and its converter takes any voltage that it has.
    """
    low_v, high_v = (config.pack.cells * limit for limit in config.limits.cell_voltage_v)
    changes = {
        "pack.switch_ohm": 0.0,
        "limits.pack_voltage_v": [0.9 * low_v, 1.1 * high_v],
        "load.voltage_v": None,
        "control.margins.pack_voltage_v": 0.0,
        "control.ranking.min_dwell_s": 0.0,
        "control.ranking.score": None,
        "control.spread.bound": [1.0, 1.0],
        "control.engine": "search",
        "plant.hide_state": False,
        "load.cells": None,
    }
    return override(config, changes, "the fixed string")


@contextmanager
def open_fixed_string(config: SimConfig, cells: CellStates, *, quick: bool = False) -> Iterator[Loop]:
    from hil.study.policies import FixedString

    config = without_switches(config)
    with open_loop(config, cells, policy=FixedString(config), quick=quick) as loop:
        yield loop


def gain(ours: Outcome, fixed: Outcome) -> str:
    """The answer to "what did bypassing gain?", in two sentences."""
    given, taken = (ours.energy.out_wh, fixed.energy.out_wh), (ours.energy.in_wh, fixed.energy.in_wh)
    if _differ(*given):
        answer = _compared("delivered", *given)
    elif _differ(*taken):
        answer = _compared("took in", *taken)
    elif fixed.shortfall_wh > SAME * (given[1] + taken[1]):
        answer = "Bypassing gained no energy on this run: a fixed string fell short by as much."
    else:
        answer = "Bypassing gained no energy on this run: a fixed string served the whole demand too."
    return (
        f"{answer} The cells ended {points(ours.final_spread_pp)} apart against "
        f"{points(fixed.final_spread_pp)}, and {watt_hours(ours.energy.loss_wh)} went as heat against "
        f"{watt_hours(fixed.energy.loss_wh)}."
    )


def _differ(ours_wh: float, fixed_wh: float) -> bool:
    return abs(ours_wh - fixed_wh) > max(SAME * fixed_wh, 1e-3)


def _compared(verb: str, ours_wh: float, fixed_wh: float) -> str:
    share = f"{100 * abs(ours_wh / fixed_wh - 1):,.1f} % " if fixed_wh > 1e-3 else ""
    return (
        f"Bypassing {verb} {share}{'more' if ours_wh > fixed_wh else 'less'} energy than a fixed string: "
        f"{watt_hours(ours_wh)} against {watt_hours(fixed_wh)}."
    )
