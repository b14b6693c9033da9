"""The demand that repeats for a pack's whole life, and which of its days can stand for the rest.

A year of a household has no two days alike. So the whole of it is put through a reservoir, which is a store
of energy and nothing more. The reservoir picks typical days for the real loop, and then says how the days
that were skipped compare with those.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import structlog

from controller.control.step import Unit
from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from hil.ageing.laws import DAY_S
from hil.config import SimConfig
from hil.inputs.demand import SimDemand

log = structlog.get_logger()

SAMPLE_DAYS = 2
SLOT_S = 600.0
"""The reservoir's step."""
LEAST_SHARE = 0.01
"""Of the energy that a duty moves, at least this much must go each way."""
STARVED_SHARE = 1 / 3
"""A duty that offers less than this of what it asks for is probably a drive without its charge."""


def nominal_v(config: SimConfig) -> float:
    """The whole string's mean open-circuit voltage."""
    soc = np.linspace(0, 1, 101)
    return config.pack.cells * float(np.interp(soc, *np.array(config.cell.ocv_table).T).mean())


def nominal_wh(config: SimConfig) -> float:
    return nominal_v(config) * float(np.mean(config.cell.capacity_ah))


@dataclass(frozen=True, eq=False)
class Duty:
    values: Floats
    """One for each period, positive for discharge."""
    unit: Unit
    period_s: float
    volts: float
    """Turns the values into watts, roughly: 1, unless they are amperes."""

    @property
    def day_steps(self) -> int:
        return max(round(DAY_S / self.period_s), 1)

    @property
    def typical_w(self) -> float:
        """The discharge power at which the average watt-hour is asked for."""
        asked = self.values[self.values > 0]
        return self.volts * float(asked @ asked / asked.sum())

    @property
    def daily_wh(self) -> tuple[float, float]:
        """What is asked for in a mean day, and what is offered."""
        asked, offered = (24 * self.volts * float(way.clip(0).mean()) for way in (self.values, -self.values))
        return asked, offered

    @property
    def day_slots(self) -> int:
        """The reservoir's steps in a day. Each is a whole number of periods."""
        return self.day_steps // math.gcd(max(round(SLOT_S / self.period_s), 1), self.day_steps)

    def day(self, number: int) -> Floats:
        return self.values[(number * self.day_steps + np.arange(self.day_steps)) % len(self.values)]

    def slots_w(self, days: range) -> Floats:
        """The mean power in each of the reservoir's steps."""
        means = [self.day(number).reshape(self.day_slots, -1).mean(axis=1) for number in days]
        power_w: Floats = self.volts * np.concatenate(means)
        return power_w


def checked_duty(demand: SimDemand, config: SimConfig, source: str) -> Duty:
    values, unit = demand.values, demand.unit
    if demand.scale is not None:
        raise InputError(
            f"{source}: a speed trace never plugs the car in; give a whole day's power, with its charging"
        )
    duty = Duty(values, unit, config.control.period_s, 1.0 if unit == "w" else nominal_v(config))
    asked_wh, offered_wh = duty.daily_wh
    if not asked_wh + offered_wh:
        raise InputError(f"{source}: the demand is zero throughout, so the pack would deliver nothing")
    for energy_wh, verb, fate in ((offered_wh, "charges", "empty"), (asked_wh, "discharges", "full")):
        if energy_wh < LEAST_SHARE * (asked_wh + offered_wh):
            raise InputError(
                f"{source}: the demand {'hardly' if energy_wh else 'never'} {verb} the pack, which would "
                f"stay {fate} for life; give a duty with both discharge (positive) and charge (negative)"
            )
    if offered_wh < STARVED_SHARE * asked_wh:
        log.warning(
            f"the demand offers only {offered_wh / asked_wh:.0%} of the energy that it asks for, so the pack "
            "will stand near empty; does it include the charging?"
        )
    return duty


class Reservoir(NamedTuple):
    capacity_wh: float
    """What it gives from full to empty."""
    efficiency: float
    power_w: tuple[float, float]
    slot_s: float

    def levels(self, asked_w: Floats, level: float) -> Floats:
        """How full it is, from 0 to 1, at the start and after each slot."""
        served_w = asked_w.clip(*self.power_w)
        gains = (
            served_w * np.where(served_w < 0, self.efficiency, 1.0) * -self.slot_s / 3600 / self.capacity_wh
        )
        levels = [level]
        for gain in gains.tolist():
            level += gain
            level = 0.0 if level < 0 else 1.0 if level > 1 else level
            levels.append(level)
        return np.array(levels)

    def out_wh(self, levels: Floats) -> float:
        return self.capacity_wh * float(-np.diff(levels).clip(max=0).sum())

    def typical_days(self, asked_w: Floats, levels: Floats, level: float) -> range:
        """The `SAMPLE_DAYS`, counted from the start of `levels`, that are most like the whole of it.

        They are tried from `level`, where the pack now stands. Busy days count for more than idle ones, since
        a sample that moves no energy says nothing of the losses.
        """
        day = round(DAY_S / self.slot_s)
        slots = SAMPLE_DAYS * day
        starts = range(0, len(asked_w) - slots + 1, day)
        tried = np.array([_traits(self.levels(asked_w[at : at + slots], level)) for at in starts])
        days = np.array([_traits(levels[at : at + slots + 1]) for at in starts])
        typical = np.average(days, axis=0, weights=days[:, :2].sum(axis=1) + 1e-12)
        first = int((((tried - typical) / (days.std(axis=0) + 1e-3)) ** 2).sum(axis=1).argmin())
        return range(first, first + SAMPLE_DAYS)


def _traits(levels: Floats) -> list[float]:
    """What was given and taken, how hard, how deep, and how full the reservoir stood."""
    changes = np.diff(levels)
    given, taken = -changes.clip(max=0).sum(), changes.clip(min=0).sum()
    return [given, taken, float(changes @ changes), np.ptp(levels), levels.mean()]
