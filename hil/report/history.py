"""What a page shows of a run: bucketed curves, and totals over every single step."""

from array import array
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from firmware_bridge.arrays import Floats, Ints
from hil.report.buckets import Buckets
from hil.report.findings import Findings
from hil.report.steps import Block, Event, Severity
from hil.sim.metrics import RESOLUTION_W

MAX_LANES = 60
OTHERS = Event(Severity.FAULT, "others")
LATE = Event(Severity.FAULT, "deadline missed")
PLAIN_CURVES = (
    *("request_w", "power_w", "current_a", "pack_voltage_v", "voltage_v_{}", "temperature_c_{}", "step_ms"),
    *("available_charge_a", "available_discharge_a", "fixed_pack_voltage_v", "fixed_spread_pp"),
)
BY_CELL = ("soc_pct", "voltage_v_{}", "temperature_c_{}")
"""The curves whose extremes are also kept for each cell."""
SUMMED_POWERS = ("shortfall_w", "cell_loss_w", "switch_loss_w", "fixed_loss_w", "fixed_shortfall_w")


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
        time_s = first["time_s"]
        spacing_s = np.diff(time_s).min() if len(time_s) > 1 else 0.0
        self.buckets = Buckets(float(time_s[0]), period_s or float(max(first["period_s"][0], spacing_s)))
        self.cells = first["on_{}"].shape[1]
        self.moves = np.zeros(self.cells)
        """How often each cell was switched."""
        self.last: dict[str, float] = {}
        """Each curve's highest value at the last step."""
        self.last_by_cell = dict.fromkeys(
            ("soc_{}", "soh_{}", "estimated_soh_{}"), np.full(self.cells, np.nan)
        )
        """Each cell's last known value."""
        self.steps, self.end_s, self.deadline_ms = 0, 0.0, np.nan
        self.latency_ms = array("f")
        self.engines: Counter[str] = Counter()
        self.plans: Counter[str] = Counter()
        self.lanes: dict[Event, Lane] = {}
        self.findings = Findings()
        self._sums: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(2))
        self._engaged = self._soc = np.full((1, self.cells), np.nan)
        self.add(first)

    def total(self, name: str) -> float | None:
        """The sum over the steps that have a value; None if none has."""
        total, steps = self._sums[name]
        return float(total) if steps else None

    def mean(self, name: str) -> float | None:
        total, steps = self._sums[name]
        return float(total / steps) if steps else None

    def highest(self, name: str) -> float:
        return float(np.fmax.reduce(self.buckets.get(name, np.fmax)))

    def lowest(self, name: str) -> float:
        return float(np.fmin.reduce(self.buckets.get(name, np.fmin)))

    def by_cell(self, name: str, extreme: np.ufunc) -> Floats:
        """A row for each bucket, and a column for each cell."""
        return self.buckets.get((name, "cells"), extreme)

    def highest_by_cell(self, name: str) -> Floats:
        return np.asarray(np.fmax.reduce(self.by_cell(name, np.fmax)))

    def lowest_by_cell(self, name: str) -> Floats:
        return np.asarray(np.fmin.reduce(self.by_cell(name, np.fmin)))

    def add(self, block: Block) -> None:
        places, curves = self.buckets.place(block["time_s"]), self._curves(block)
        for name, values in curves.items():
            for extreme in (np.fmin, np.fmax):
                ends = extreme.reduce(values.reshape(len(places), -1), axis=1)
                self.buckets.add(name, extreme, places, ends)
                if name in BY_CELL:
                    self.buckets.add((name, "cells"), extreme, places, values)
            self.last[name] = float(ends[-1])
        for name, before in self.last_by_cell.items():
            values = np.vstack((before, block[name]))[::-1]
            self.last_by_cell[name] = values[np.isnan(values).argmin(axis=0), np.arange(self.cells)]
        self.buckets.add("engaged", np.add, places, np.nan_to_num(block["on_{}"]))
        self.buckets.add("steps", np.add, places, np.ones(len(places)))
        self._add_totals(block, curves, places)
        self._add_events(block, places)
        self.findings.add(block)
        self.steps += len(places)
        self.end_s = float(block["time_s"][-1] + block["period_s"][-1])

    def _curves(self, block: Block) -> dict[str, Floats]:
        soc = block["soc_{}"]
        # An estimate is of the start of its step, and the truth is given for the end.
        error_pp = 100 * (block["estimated_soc_{}"] - np.concatenate((self._soc, soc[:-1])))
        self._soc, soc_pct = soc[-1:], 100 * soc
        return {name: block[name] for name in PLAIN_CURVES} | {
            "soc_pct": soc_pct,
            "soc_std_pp": np.sqrt(_row_mean((soc_pct - _row_mean(soc_pct)[:, None]) ** 2)),
            "soc_range_pp": np.fmax.reduce(soc_pct, axis=1) - np.fmin.reduce(soc_pct, axis=1),
            "estimated_pct": 100 * block["estimated_soc_{}"],
            "soc_error_pp": error_pp,
            "worst_error_pp": np.fmax.reduce(np.abs(error_pp), axis=1),
            "three_sigma_pp": 300 * np.fmax.reduce(block["estimated_sigma_{}"], axis=1),
        }

    def _add_totals(self, block: Block, curves: dict[str, Floats], places: Ints) -> None:
        """With the definitions of `simulate`'s summary, where an active step is one with a request."""
        active, hours, engaged = block["request_w"] != 0, block["period_s"] / 3600, block["on_{}"]
        transitions = np.abs(np.diff(engaged, axis=0, prepend=self._engaged))
        self._engaged = engaged[-1:]
        self.moves += np.nansum(transitions, axis=0)
        status = np.array(block.status)
        energies = {f"{name}h": block[name] * hours for name in SUMMED_POWERS}
        for side in ("", "fixed_"):
            energies[f"{side}out_wh"] = np.maximum(block[f"{side}power_w"], 0) * hours
            energies[f"{side}in_wh"] = np.maximum(-block[f"{side}power_w"], 0) * hours
        for name, values in energies.items():
            self.buckets.add(name, np.add, places, np.nan_to_num(values))
        sums = energies | {
            "soc_std_pp": curves["soc_std_pp"],
            "worst_error_pp": curves["worst_error_pp"],
            "short": block["shortfall_w"] > RESOLUTION_W,
            "over_available": (block["current_a"] > 1.01 * block["available_discharge_a"] + 0.01)
            | (block["current_a"] < 1.01 * block["available_charge_a"] - 0.01),
            "faulty": np.array([any(map(_is_fault, events)) for events in block.events]),
            "broken": np.array([any(e.severity is Severity.BROKEN_LIMIT for e in es) for es in block.events]),
            "certified": status[active & (status != "")] == "optimal",
            "engaged": _row_mean(engaged)[active],
            "transitions": np.nansum(transitions, axis=1)[active & ~np.isnan(transitions[:, 0])],
        }
        for name, values in sums.items():
            self._sums[name] += np.nansum(values), np.count_nonzero(~np.isnan(values))
        self.latency_ms.extend(block["step_ms"][block["step_ms"] >= 0].tolist())
        self.deadline_ms = float(block["deadline_ms"][-1])
        self.engines.update(filter(None, block.engine))
        self.plans.update(filter(None, block.status))

    def _add_events(self, block: Block, places: Ints) -> None:
        rows: defaultdict[Event, list[int]] = defaultdict(list)
        late = (block["step_ms"] > block["deadline_ms"]).tolist()
        for row, events in enumerate(block.events):
            for event in (*events, LATE) if late[row] else events:
                time_s, step = float(block["time_s"][row]), self.steps + row
                known = event if event in self.lanes or len(self.lanes) < MAX_LANES else OTHERS
                lane = self.lanes.setdefault(known, Lane(time_s))
                if lane.last_step != step:
                    lane.episodes += lane.last_step != step - 1
                    lane.steps, lane.last_step, lane.last_s = lane.steps + 1, step, time_s
                    rows[known].append(row)
        for event, held in rows.items():
            self.buckets.add(event, np.add, places[held], np.ones(len(held)))


def _is_fault(event: Event) -> bool:
    return event.severity in (Severity.FAULT, Severity.WARNING)


def _row_mean(values: Floats) -> Floats:
    """Like np.nanmean, but silent about a row of NaN."""
    known = np.count_nonzero(~np.isnan(values), axis=1)
    mean: Floats = np.nansum(values, axis=1) / np.where(known, known, np.nan)
    return mean
