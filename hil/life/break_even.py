"""The switch resistance at which bypassing adds no life.

The capacity tests give a first guess, from the loss in the switches alone. But a lossier switch also warms
its cell and lowers the pack's voltage, so the bypassed pack lives its life again with that guess.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from firmware_bridge.config.loader import override
from hil.life.packs import Case
from hil.life.record import Biography

MOST_TRIES = 3
NEAR_SHARE, NOISE_SHARE = 0.3, 0.002
"""A try is near enough if this share of the lead is left, or this share of the usable energy."""


def break_even_ohm(
    case: Case, ours: Biography, theirs: Biography, lived: Callable[[Case, int], Biography]
) -> float | None:
    """None if no switch would gain. `lived` runs a bypassed pack's life, and is given the try's number."""
    tried = [(case.config.pack.switch_ohm, _lead_wh(ours, theirs))]
    least_slope = _on(_first_end(ours, theirs), ours, "wh_per_ohm")
    if not least_slope:
        return None
    near_wh = max(NEAR_SHARE * abs(tried[0][1]), NOISE_SHARE * theirs.end_wh)
    days = max(math.ceil(theirs.checkups[-1].day), 1)
    while (ohm := _zero(tried, least_slope)) > 0 and abs(tried[-1][1]) > near_wh and len(tried) <= MOST_TRIES:
        lossy = replace(case, config=override(case.config, {"pack.switch_ohm": ohm}), days=days)
        tried.append((ohm, _lead_wh(lived(lossy, len(tried)), theirs)))
    return ohm if ohm > 0 else None


def _zero(tried: list[tuple[float, float]], least_slope: float) -> float:
    """Where the lead is zero: between the nearest tries on either side, or else by the loss alone."""
    ahead, behind = [each for each in tried if each[1] > 0], [each for each in tried if each[1] <= 0]
    if ahead and behind:
        (low_ohm, lead_wh), (high_ohm, lag_wh) = max(ahead), min(behind)
        return low_ohm + (high_ohm - low_ohm) * lead_wh / (lead_wh - lag_wh)
    return tried[-1][0] + tried[-1][1] / least_slope


def _lead_wh(ours: Biography, theirs: Biography) -> float:
    """In usable energy, when the first of the two lives ends."""
    day = _first_end(ours, theirs)
    return _on(day, ours, "usable_wh") - _on(day, theirs, "usable_wh")


def _first_end(*lives: Biography) -> float:
    return min(life.checkups[-1].day for life in lives)


def _on(day: float, life: Biography, figure: str) -> float:
    days, figures = zip(*((each.day, getattr(each.test, figure)) for each in life.checkups), strict=True)
    return float(np.interp(day, days, figures))
