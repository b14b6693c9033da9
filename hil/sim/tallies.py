"""What a run did to each cell."""

import math
from array import array
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from controller.config import Config
from firmware_bridge.arrays import Floats
from hil.config import SimConfig
from hil.sim.loop import Sample

OCV_POINTS = 2001


@dataclass(frozen=True)
class BusiestSwitch:
    """Each time that a cell joins or leaves the string, both of its switches operate once."""

    cell: int
    """Counted from 1."""
    operations: int
    per_day: float


class CellTallies:
    """It keeps twelve bytes a step, for the percentiles."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._estimated = isinstance(config, SimConfig) and config.plant.hide_state
        self.soc_std_pp, self.soc_error_pp, self.capacity_error_pp = array("f"), array("f"), array("f")
        self.first: Sample | None = None
        self.last: Sample | None = None
        self._operations = np.zeros(config.pack.cells, int)

    def add(self, samples: list[Sample]) -> None:
        joined = [self.last, *samples] if self.last else samples
        self.first, self.last = self.first or samples[0], samples[-1]
        self.soc_std_pp.extend((100 * np.std([sample.after.soc for sample in samples], axis=1)).tolist())
        self._operations += np.diff([sample.operation.engaged for sample in joined], axis=0).sum(axis=0)
        estimates = [
            (sample.step.pack.soc, sample.step.pack.soh, before.after.soc, sample.true_soh)
            for before, sample in pairwise(joined if self._estimated else ())
            if sample.step and sample.step.pack
        ]
        if estimates:
            values = np.array(estimates)
            errors_pp = 100 * np.fmax.reduce(np.abs(values[:, :2] - values[:, 2:]), axis=2, initial=0.0)
            self.soc_error_pp.extend(errors_pp[:, 0].tolist())
            self.capacity_error_pp.extend(errors_pp[:, 1].tolist())

    def busiest_switch(self) -> BusiestSwitch | None:
        cell, days = (
            int(self._operations.argmax()),
            len(self.soc_std_pp) * self._config.control.period_s / 86400,
        )
        operations = int(self._operations[cell])
        return BusiestSwitch(cell + 1, operations, operations / days) if operations else None

    def round_trip(self, out_wh: float, in_wh: float) -> float | None:
        """Energy out over energy in, allowing for what the cells have gained or lost since the first step.

        With one efficiency e each way, e × in − out / e is that gain. None unless it is less than either.
        """
        if not (self.first and self.last):
            return None
        first_wh = self.first.operation.power_w * self._config.control.period_s / 3600
        out_wh, in_wh = out_wh - max(first_wh, 0.0), in_wh + min(first_wh, 0.0)
        gained_wh = self._gained_wh(self.first.after.soc, self.last)
        if min(out_wh, in_wh) <= abs(gained_wh):
            return None
        return ((gained_wh + math.sqrt(gained_wh**2 + 4 * in_wh * out_wh)) / (2 * in_wh)) ** 2

    def _gained_wh(self, first_soc: Floats, last: Sample) -> float:
        config = self._config
        cell = (config.plant.cell if isinstance(config, SimConfig) else None) or config.cell
        capacity_ah = config.cell.per_cell(config.pack.cells)["capacity_ah"] * last.true_soh
        mean_v = np.interp(np.linspace(first_soc, last.after.soc, OCV_POINTS), *np.array(cell.ocv_table).T)
        return float(capacity_ah * (last.after.soc - first_soc) @ mean_v.mean(axis=0))
