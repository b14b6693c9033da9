"""Which way a file's current or power flows. Cyclers count charge as positive, or give no sign at all."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np
import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.columns import SOC, Column, Unit, evidence, squeeze
from firmware_bridge.inputs.ocv import MAX_CELL_V, OCV
from firmware_bridge.inputs.table import Table, filled_in

log = structlog.get_logger()

Positive = Literal["discharge", "charge"]
"""What a positive number means in a file."""

AGREEMENT = 0.6
"""Evidence counts if this share of it is left once what points each way has cancelled."""
CLEAR_V = 0.002
"""A smaller change of a cell's voltage may be noise."""
PACK_ROWS = 10
"""Other things move a pack's voltage too, so its evidence needs this many rows."""
REST_SHARE = 0.01
_UNSIGNED = (
    "the current has no sign, yet by the voltage it goes both ways from here on; "
    "export it with a sign or a mode column, or give --positive"
)


def _direction(word: str) -> float:
    for direction, stem in (
        (1.0, "discharg(e|ing)|dchg|dch|dis|d|entladen"),
        (-1.0, "charg(e|ing)|chg|cha|c|laden"),
    ):
        # With how it is controlled, as in CCCV_Chg. "Not charging" is neither.
        if re.fullmatch(f"(c[cvpr]|pulse|rate)*({stem})(c[cvpr])*", squeeze(word)):
            return direction
    return 0.0


def _counter(name: str, word: str) -> Column:
    names = (f"{word}(capacity|cap|energy|ah)", f"(q|capacity|capacitance|cap|ah(cyc)?){word}")
    units = dict.fromkeys(("ah", "mah", "wh", "kwh", "mwh"), Unit(1.0))  # Only its rise matters.
    return evidence(Column(name, "", names, units, (0, 0)))


VOLTAGE = Column(
    "voltage",
    "Voltage (V)",
    (
        "(cell|battery|pack|terminal|measured)?voltage(measured)?|ecell",
        "(batt?(ery)?|pack)?volts?|potential|ewe|spannung|[uv](cell|batt?(ery)?|pack)|(batt?|input)voltage",
        "[uv]|vol|(cell)?(?=m(illi)?v(olts?)?$)",
    ),
    {**OCV.units, "millivolts": Unit(1e-3), "mvolts": Unit(1e-3)},
    (-1.0, 2000.0),
    OCV.infer_unit,
)
_BATTERYS = ".*(bat|pack|bms|shunt).*({}).*?"
_VOLTAGE = replace(
    evidence(VOLTAGE), names=(*VOLTAGE.names, _BATTERYS.format("volt")), infer_unit=OCV.infer_unit
)
_SOC = evidence(replace(SOC, names=(*SOC.names, _BATTERYS.format("soc|stateofcharge"))))
_MODE = Column(
    "mode",
    "",
    ("command|md|step(type|name|mode)", "(battery)?(status|state)", "mode"),
    {},
    (-1, 1),
    words=_direction,
    lenient=True,
)
_DISCHARGED, _CHARGED = _counter("discharged", "(discharge|dchg)"), _counter("charged", "(charge|chg)")
EVIDENCE = (_VOLTAGE, _MODE, _DISCHARGED, _CHARGED, _SOC)
"""The optional columns to read for `discharging`."""

Signs = Floats | float
"""What to multiply a column by, as a whole or row by row."""


def discharging(
    table: Table, time_s: Floats, flow: Floats, positive: Positive | None = None, doubt: str = ""
) -> Floats:
    """`flow`, a column of `table`, made positive for discharge. A change is noted on the log.

    `positive` is the user's word, and stands. Without it, the first evidence that is clear decides. If none
    is, positive is discharge, and `doubt` is given as a warning.
    """
    try:
        signs, source = _signs(table, time_s, flow) if flow.any() else (None, "")
    except InputError:
        if not positive:
            raise
        signs, source = np.zeros(len(flow)), "the voltage"
    if positive:
        stated = 1.0 if positive == "discharge" else -1.0
        if signs is not None and np.any(signs != stated):
            log.warning(f"{source} speaks against --positive {positive}", file=str(table.path))
        signs = stated
    elif signs is None:
        if doubt:
            log.warning(doubt, file=str(table.path))
        return flow
    elif np.ndim(signs):
        log.info(f"the file has no signs; taking them from {source}", file=str(table.path))
    elif signs < 0:
        log.info(f"{source} shows that positive is charge in this file; turning it", file=str(table.path))
    return flow * signs + 0.0


def _signs(table: Table, time_s: Floats, flow: Floats) -> tuple[Signs | None, str]:
    def rise(column: Column) -> Floats:
        values = table.values.get(column, np.zeros(len(flow)))
        return np.nan_to_num(np.diff(values, prepend=values[0]))

    def counted(column: Column) -> Floats:
        # Some count down from zero, and most restart with each step.
        size = np.abs(table.values.get(column, np.zeros(len(flow))))
        return (np.diff(size, prepend=size[0]) > 0).astype(float)

    # One counter alone cannot show that a current with no sign goes both ways, so it comes last.
    by_count = _by_direction(flow, counted(_DISCHARGED) - counted(_CHARGED))
    if (signs := _by_direction(flow, np.nan_to_num(table.values.get(_MODE, 0 * flow)))) is not None:
        return signs, "the mode column"
    if by_count is not None and {_DISCHARGED, _CHARGED} <= table.values.keys():
        return by_count, "the capacity count"
    if sign := _agreement(-flow * rise(_SOC)):
        return sign, "the SOC"
    volts = table.values.get(VOLTAGE, table.values.get(_VOLTAGE))
    if volts is not None and (signs := _by_voltage(table, time_s, flow, filled_in(volts))) is not None:
        return signs, "the voltage"
    return by_count, "the capacity count"


def _agreement(votes: Floats) -> float | None:
    total = float(votes.sum())
    return float(np.sign(total)) if abs(total) > AGREEMENT * np.abs(votes).sum() else None


def _by_direction(flow: Floats, direction: Floats) -> Signs | None:
    """`direction` is 1 in rows known to discharge, −1 in those known to charge, and otherwise 0."""
    discharge, charge = _agreement(flow[direction > 0]), _agreement(flow[direction < 0])
    if discharge and discharge == charge:
        return discharge * _nearest(direction * (flow != 0))
    return _agreement(flow * direction)


def _nearest(direction: Floats) -> Floats:
    """Give each row of no direction that of the nearest which has one."""
    rows = np.flatnonzero(direction)
    return np.where(np.interp(np.arange(len(direction)), rows, direction[rows]) < 0, -1.0, 1.0)


def _by_voltage(table: Table, time_s: Floats, flow: Floats, volts: Floats) -> Signs | None:
    """Voltage falls at once when discharge grows, and slowly as it goes on."""
    one_cell, peak = np.median(volts) <= MAX_CELL_V / 4, np.abs(flow).max()
    one_sided = min(flow.max(), -flow.min()) < REST_SHARE * peak
    if one_cell and one_sided and (signs := _by_pulses(table, flow, volts)) is not None:
        return signs
    edges = np.count_nonzero(np.abs(np.diff(flow)) > 0.1 * peak)
    if edges >= (1 if one_cell else PACK_ROWS) and (sign := _agreement(_quick_votes(flow, volts))):
        return sign
    passed = np.concatenate(([0.0], np.cumsum(flow[:-1] * np.diff(time_s))))
    if np.ptp(volts) > CLEAR_V and np.ptp(passed) > 0:
        trend = -np.corrcoef(passed, volts)[0, 1]
        if abs(trend) > AGREEMENT and (one_cell or len(flow) >= PACK_ROWS):
            return float(np.sign(trend))
    return None


def _quick_votes(flow: Floats, volts: Floats) -> Floats:
    """Above zero where quick changes look like discharge. The voltage may be logged a row off."""

    def quick(values: Floats) -> Floats:
        return values - np.convolve(np.pad(values, 5, "edge"), np.full(11, 1 / 11), "valid")

    rise, fall = quick(flow), np.pad(-quick(volts), 1)
    return max((rise * fall[at : at + len(rise)] for at in (1, 2, 0)), key=lambda votes: abs(votes.sum()))


def _by_pulses(table: Table, flow: Floats, volts: Floats) -> Floats | None:
    """Signs for a cell's log that has none, if its steady stretches between rests go both ways."""
    size = np.abs(flow)
    flowing = size > REST_SHARE * size.max()
    direction = np.zeros(len(flow))
    for start, end in np.flatnonzero(np.diff(flowing, prepend=False, append=False)).reshape(-1, 2).tolist():
        before, after = max(start - 2, 0), min(end + 1, len(flow) - 1)
        unchanged = np.count_nonzero(np.abs(np.diff(size[start:end])) < 0.02 * size[start])
        steady = unchanged >= max(PACK_ROWS, 0.9 * (end - start))
        if not steady or flowing[before:start].any() or flowing[end : after + 1].any():
            continue
        # Each is above zero for a discharge.
        drop = (volts[before] - volts[start + 1]) * (start > 0)
        recovery = (volts[after] - volts[end - 2]) * (end < len(flow))
        fall = volts[before] - volts[end - 2]
        if drop * recovery < 0 and min(abs(drop), abs(recovery)) > 5 * CLEAR_V:
            raise table.error(start, _UNSIGNED)
        if abs(drop + recovery) > CLEAR_V and (drop + recovery) * fall > 0:
            direction[start:end] = np.sign(fall)
    if direction.max() > 0 > direction.min():
        return float(np.sign(flow.sum())) * _nearest(direction)
    return None
