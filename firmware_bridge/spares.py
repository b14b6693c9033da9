"""How many spares a string of `load.cells` needs, if the charge of every cell is to be usable."""

import contextlib
import math
import os
from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.config import PackConfig
from firmware_bridge.errors import InputError
from firmware_bridge.estimator.store import restore_from
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.summary import string_ah

USED_SOH = (0.80, 0.95)
"""The spread that is usual in second-hand cells, for a pack whose own is not known."""
ENOUGH = 0.99
"""The share of the cells' charge that counts as all of it."""


class Spares(NamedTuple):
    enough: bool
    text: str


def usable_share(cell_ah: Floats, count: int) -> float:
    return count * string_ah(cell_ah, count) / float(cell_ah.sum())


def spares_needed(cell_ah: Floats, count: int) -> int:
    """In a pack of more or fewer cells than these, with the same spread."""
    spares = 0
    while usable_share(np.quantile(cell_ah, np.linspace(0, 1, count + spares)), count) < ENOUGH:
        spares += 1
    return spares


def known_soh(config: PackConfig) -> Floats:
    """What the bridge has learned, or else was told. It says for itself why it refuses a file or a list."""
    cells, settings = config.pack.cells, config.bridge.estimator if config.bridge else None
    if settings is None or np.size(settings.soh) not in (1, cells):
        return np.ones(cells)
    if settings.state_file and os.access(settings.state_file, os.R_OK):
        with contextlib.suppress(InputError, ValueError):
            estimator = StringEstimator(config.cell, cells, settings)
            restore_from(estimator, settings.state_file)
            return estimator.soh
    return np.full(cells, settings.soh)


def judge_spares(config: PackConfig, soh: Floats | None = None) -> Spares | None:
    """None unless the count is held. `soh` is by default what is known."""
    if (count := config.load.cells) is None:
        return None
    cells = config.pack.cells
    cell_ah = config.cell.per_cell(cells)["capacity_ah"] * (known_soh(config) if soh is None else soh)
    spread = f"cells of {cell_ah.min():.4g} to {cell_ah.max():.4g} Ah"
    if not np.ptp(cell_ah):
        cell_ah = np.linspace(*USED_SOH, cells)
        spread = "the cells' spread is not known yet; used cells with {:.0%} to {:.0%} left".format(*USED_SOH)
    needed, share = spares_needed(cell_ah, count), usable_share(cell_ah, count)
    text = f"{spread} need {needed} spare{'s' * (needed != 1)} beside the {count} in the string, "
    text += f"and with {cells - count} the string can use {math.floor(100 * share + 1e-6)}% of their charge"
    return Spares(cells - count >= needed, text)
