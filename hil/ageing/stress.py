"""What cells have been through, and the damage that a law makes of it.

A term k x^p grows under changing stress as (the sum of k^(1/p) dx)^p, which is Naumann's virtual time. The
sum is called damage here. Damage adds up over time, so a sample day's damage can stand for many days.
"""

from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from hil.ageing.laws import DAY_S, AgeingLaw, Cycles, Storage

ROW_S = 60.0
"""While the current keeps its direction, the log needs no more than a row in this time."""


class History(NamedTuple):
    """Rows of time by columns of cells. `soc` has one more row than the rest, for the start."""

    duration_s: Floats
    """One value for each row."""
    soc: Floats
    temperature_c: Floats
    c_rate: Floats


class StressLog:
    """Gathers a `History` step by step. It keeps every turn of the current, so no cycle is lost."""

    def __init__(self, soc: Floats, capacity_ah: Floats, period_s: float) -> None:
        self._capacity_ah, self._period_s = capacity_ah, period_s
        self._soc, self._temperature_c = [soc], list[Floats]()
        self._rows: list[list[float]] = []
        """Each row's seconds, sum of currents, and sum of their squares."""

    def add(self, current_a: float, soc: Floats, temperature_c: Floats) -> None:
        row = self._rows[-1] if self._rows else None
        if row is None or row[0] >= ROW_S or row[1] * current_a < 0:
            self._rows.append([self._period_s, current_a, current_a * current_a])
            self._soc.append(soc)
            self._temperature_c.append(temperature_c)
            return
        row[:] = row[0] + self._period_s, row[1] + current_a, row[2] + current_a * current_a
        self._soc[-1], self._temperature_c[-1] = soc, temperature_c

    def history(self) -> History:
        duration_s, sum_a, squares = np.array(self._rows).T
        flowing_a = squares / np.maximum(np.abs(sum_a), 1e-12)
        c_rate = flowing_a[:, None] / self._capacity_ah
        return History(duration_s, np.array(self._soc), np.array(self._temperature_c), c_rate)


def exponents(law: AgeingLaw) -> Floats:
    """A column for the four terms: calendar capacity and resistance, then cycle capacity and resistance."""
    return np.array([*law.calendar_exponents, *law.cycle_exponents], float)[:, None]


def damage(law: AgeingLaw, ocv_table: Floats, history: History, soh: Floats) -> Floats:
    """A row for each term, and a column for each cell."""
    powers = 1 / exponents(law)[:, 0]
    soc = ((history.soc[1:] + history.soc[:-1]) / 2).clip(0, 1)
    storage = Storage(soc, np.interp(soc, *ocv_table.T), history.temperature_c)
    days = history.duration_s / DAY_S
    calendar = _rates(law, "calendar", storage)
    counts, cycles, owners = _cycles(ocv_table, history)
    cycling = _rates(law, "cycling", cycles) if len(counts) else np.zeros((2, 0))
    return np.array(
        [days @ rate**power for rate, power in zip(calendar, powers[:2], strict=True)]
        + [
            soh * np.bincount(owners, counts * rate**power, len(soh))
            for rate, power in zip(cycling, powers[2:], strict=True)
        ]
    )


def rainflow(soc: Floats) -> Floats:
    """The lowest and highest SOC of each cycle, were this history to repeat (ASTM E1049, section 5.4.5)."""
    top = int(soc.argmax())
    closed = np.concatenate((soc[top:], soc[: top + 1]))
    moving = closed[np.diff(closed, prepend=np.inf) != 0]
    rising = np.diff(moving) > 0
    turns = np.concatenate((moving[:1], moving[1:-1][rising[1:] != rising[:-1]], moving[1:][-1:]))
    found, open_turns = [], []
    for turn in turns.tolist():
        open_turns.append(turn)
        while len(open_turns) > 2 and abs(turn - open_turns[-2]) >= abs(open_turns[-2] - open_turns[-3]):
            found.append(sorted(open_turns[-3:-1]))
            del open_turns[-3:-1]
    return np.array(found).reshape(-1, 2)


def _cycles(ocv_table: Floats, history: History) -> tuple[Floats, Cycles, np.typing.NDArray[np.intp]]:
    """Every cell's cycles: what share of a full one each is, what it was like, and whose it is."""
    found = [rainflow(column) for column in history.soc.T]
    owners = np.repeat(np.arange(len(found)), [len(each) for each in found])
    low, high = np.concatenate(found).T
    depth = high - low
    moved = np.abs(np.diff(history.soc, axis=0))
    total = np.maximum(moved.sum(axis=0), 1e-300)
    # A history that does not end where it began was closed by a swing that never happened.
    counts = depth * total[owners] / (2 * np.bincount(owners, depth)[owners])
    across = low[:, None] + depth[:, None] * np.linspace(1 / 32, 31 / 32, 16)
    rms_v = np.sqrt((np.interp(across, *ocv_table.T) ** 2).mean(axis=1))
    c_rate, celsius = ((moved * each).sum(axis=0) / total for each in (history.c_rate, history.temperature_c))
    return counts, Cycles(depth.clip(0, 1), (low + high) / 2, rms_v, c_rate[owners], celsius[owners]), owners


def _rates(law: AgeingLaw, method: str, stress: Storage | Cycles) -> Floats:
    """What the law gives, held to its interface, since it may be a user's."""
    name = f"plant.ageing.model: {type(law).__name__}.{method}"
    try:
        given = getattr(law, method)(stress)
    except Exception as error:
        raise InputError(f"{name} raised {type(error).__name__}: {error}") from error
    try:
        if isinstance(given, np.ndarray) and given.shape == stress.soc.shape:
            raise TypeError
        capacity, resistance = given
        rates = np.array([np.broadcast_to(each, stress.soc.shape) for each in (capacity, resistance)], float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must return a pair, for capacity and resistance; each is a number, or an array shaped "
            "like those that it was given"
        ) from None
    if not np.isfinite(rates).all():
        raise InputError(f"{name} returned a number that is not finite")
    if rates.max() >= 1:
        raise InputError(
            f"{name} returned {rates.max():g}; give shares of the new cell's value, such as 0.001"
        )
    return rates.clip(0)
