"""What a page shows of a run: bucketed curves, and totals over every single step."""

from array import array
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from firmware_bridge.arrays import Floats, Ints
from hil.report.buckets import Buckets
from hil.report.steps import Block, Event, Severity

MAX_LANES = 60
OTHERS = Event(Severity.FAULT, "others")
LATE = Event(Severity.FAULT, "deadline missed")


@dataclass
class Lane:
    first_s: float
    last_s: float = 0.0
    steps: int = 0
    episodes: int = 0
    last_step: int = -2


class History:
    """Keeps four bytes a step, for the latency's percentiles; the rest does not grow."""

    def __init__(self, first: Block, period_s: float | None = None) -> None:
        # A trace may have been thinned to every tenth row, say.
        spacing_s = np.diff(first.time_s).min() if len(first.time_s) > 1 else 0.0
        self.buckets = Buckets(float(first.time_s[0]), period_s or float(max(first.period_s[0], spacing_s)))
        self.cells = first.engaged.shape[1]
        self.steps, self.end_s, self.deadline_ms = 0, 0.0, np.nan
        self.latency_ms = array("f")
        self.engines: Counter[str] = Counter()
        self.plans: Counter[str] = Counter()
        self.lanes: dict[Event, Lane] = {}
        self._sums: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(2))
        self._engaged = np.full((1, self.cells), np.nan)
        self.add(first)

    def total(self, name: str) -> float | None:
        """The sum over the steps that have a value; None if none has."""
        total, steps = self._sums[name]
        return float(total) if steps else None

    def mean(self, name: str) -> float | None:
        total, steps = self._sums[name]
        return float(total / steps) if steps else None

    def add(self, block: Block) -> None:
        places = self.buckets.place(block.time_s)
        soc_pct = 100 * block.soc
        soc_std_pp = np.sqrt(_row_mean((soc_pct - _row_mean(soc_pct)[:, None]) ** 2))
        curves = {
            "request_w": block.request_w,
            "power_w": block.power_w,
            "latency_ms": block.latency_ms,
            "soc_pct": soc_pct,
            "soc_std_pp": soc_std_pp,
            "soc_range_pp": np.fmax.reduce(soc_pct, axis=1) - np.fmin.reduce(soc_pct, axis=1),
            "temperature_c": block.temperature_c,
        }
        for name, values in curves.items():
            for extreme in (np.fmin, np.fmax):
                self.buckets.add(
                    name, extreme, places, extreme.reduce(values.reshape(len(places), -1), axis=1)
                )
        self.buckets.add("engaged", np.add, places, np.nan_to_num(block.engaged))
        self.buckets.add("steps", np.add, places, np.ones(len(places)))
        self._add_totals(block, soc_std_pp)
        self._add_events(block, places)
        self.steps += len(places)
        self.end_s = float(block.time_s[-1] + block.period_s[-1])

    def _add_totals(self, block: Block, soc_std_pp: Floats) -> None:
        """With the definitions of `simulate`'s summary, where an active step is one with a request."""
        active, hours = block.request_w != 0, block.period_s / 3600
        transitions = np.abs(np.diff(block.engaged, axis=0, prepend=self._engaged))
        self._engaged = block.engaged[-1:]
        status = np.array(block.status)
        sums = {
            "discharged_wh": np.maximum(block.power_w, 0) * hours,
            "charged_wh": np.maximum(-block.power_w, 0) * hours,
            "shortfall_wh": block.shortfall_w * hours,
            "soc_std_pp": soc_std_pp,
            "certified": status[active & (status != "")] == "optimal",
            "engaged": _row_mean(block.engaged)[active],
            "transitions": np.nansum(transitions, axis=1)[active & ~np.isnan(transitions[:, 0])],
        }
        for name, values in sums.items():
            self._sums[name] += np.nansum(values), np.count_nonzero(~np.isnan(values))
        self.latency_ms.extend(block.latency_ms[block.latency_ms >= 0].tolist())
        self.deadline_ms = float(block.deadline_ms[-1])
        self.engines.update(filter(None, block.engine))
        self.plans.update(filter(None, block.status))

    def _add_events(self, block: Block, places: Ints) -> None:
        rows: defaultdict[Event, list[int]] = defaultdict(list)
        late = (block.latency_ms > block.deadline_ms).tolist()
        for row, events in enumerate(block.events):
            for event in (*events, LATE) if late[row] else events:
                time_s, step = float(block.time_s[row]), self.steps + row
                known = event if event in self.lanes or len(self.lanes) < MAX_LANES else OTHERS
                lane = self.lanes.setdefault(known, Lane(time_s))
                if lane.last_step != step:
                    lane.episodes += lane.last_step != step - 1
                    lane.steps, lane.last_step, lane.last_s = lane.steps + 1, step, time_s
                    rows[known].append(row)
        for event, held in rows.items():
            self.buckets.add(event, np.add, places[held], np.ones(len(held)))


def _row_mean(values: Floats) -> Floats:
    """Like np.nanmean, but silent about a row of NaN."""
    known = np.count_nonzero(~np.isnan(values), axis=1)
    mean: Floats = np.nansum(values, axis=1) / np.where(known, known, np.nan)
    return mean
