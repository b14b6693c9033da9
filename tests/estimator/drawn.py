"""Packs of cells that are not the described ones, cycled by a rule far cheaper than the controller."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from controller.cli.init import DATA, TEMPLATE
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.config.loader import override
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.inputs.ocv import read_ocv
from hil.cells.builtin import BuiltInCells
from hil.cells.spme import SpmeCells
from hil.config import load_sim_config
from tests.cell.presets import LFP, NCA, NMC

PRESETS = {"lfp": LFP, "nmc": NMC}
LIMITS_V = {"lfp": (2.5, 3.6), "nmc": (2.5, 4.2)}
FLOOR = 0.05
STEP_SOC = 0.011
PRADA = [(0, 2.0), (0.01, 2.265), (0.02, 2.46), (0.03, 2.603), (0.04, 2.708), (0.05, 2.785), (0.06, 2.843)]
PRADA += [
    (0.08, 2.922),
    (0.1, 2.978),
    (0.12, 3.031),
    (0.15, 3.108),
    (0.2, 3.168),
    (0.25, 3.186),
    (0.3, 3.206),
]
PRADA += [(0.4, 3.252), (0.5, 3.266), (0.6, 3.269), (0.7, 3.274), (0.8, 3.31), (0.9, 3.314), (0.95, 3.316)]
PRADA += [(0.97, 3.327), (0.98, 3.35), (0.99, 3.415), (0.995, 3.484), (1, 3.6)]
"""The OCV of PyBaMM's Prada2013, read off its model at rest."""
OTHER_MAKERS = {"lfp": [read_ocv(DATA / "lfp-ocv.csv"), PRADA], "nmc": [NCA.ocv_table]}


@cache
def _template():
    return load_sim_config(TEMPLATE)


def unlike(chemistry, *, ocv=None, shift_v=0.0, slow=1.0, resistance=1.0):
    """The preset with another OCV, and with factors on its slow polarisation and its resistance."""
    cell = PRESETS[chemistry]
    changes = {
        "ocv_table": tuple((soc, volts + shift_v) for soc, volts in ocv or cell.ocv_table),
        "r0_ohm": cell.r0_ohm * resistance,
        "r1_ohm": cell.r1_ohm * resistance,
        "c1_farad": cell.c1_farad / resistance,
        "r2_ohm": cell.r2_ohm * slow,
        "c2_farad": cell.c2_farad / slow,
        "r2_bend_v": cell.r2_bend_v * slow,
        "diffusion_lag_s": cell.diffusion_lag_s * slow,
    }
    return cell.model_copy(update=changes)


def drawn_make(chemistry, rng):
    makers = OTHER_MAKERS[chemistry]
    ocv = makers[rng.integers(len(makers))] if rng.random() < 0.4 else None
    slow, resistance = np.exp(rng.uniform(np.log([0.2, 0.5]), np.log(2)))
    shift_v = 0.0 if ocv else rng.uniform(-0.04, 0.04)
    return {"ocv": ocv, "shift_v": shift_v, "slow": slow, "resistance": resistance}


@dataclass
class Record:
    elapsed_s: float = 0.0
    outside_s: float = 0.0
    """The time in which some cell's true SOC was further off than three sigmas and one point."""
    lowest_soc: float = 1.0
    energy_wh: list[float] = field(default_factory=list)
    """Of each discharge."""
    soh_error: list[float] = field(default_factory=list)
    """The worst, after each cycle."""
    flaws: set[tuple[int | None, str]] = field(default_factory=set)


class Pack:
    """`make` is a cell, or the name of one of PyBaMM's. The estimator knows only the chemistry's preset."""

    def __init__(self, chemistry, make, rng, *, cells=8, soh=None, soc=0.5, c_rate=0.2, known=False):
        self.described, self.limits_v, self.c_rate = PRESETS[chemistry], LIMITS_V[chemistry], c_rate
        self.soh = rng.uniform(0.7, 1.0, cells) if soh is None else np.array(soh, float)
        self._rng, self._known, self.record, cells = rng, known, Record(), len(self.soh)
        soc, self.temperature_c = np.full(cells, soc), np.full(cells, 25.0)
        if isinstance(make, str):
            keys = {"plant.cells": make, "plant.hysteresis_v": 0.012 if chemistry == "lfp" else 0.0}
            config = override(_template(), keys).model_copy(update={"cell": self.described})
            self.cells = SpmeCells(config, soc, self.soh)
        else:
            config = _template().model_copy(update={"cell": make})
            self.cells = BuiltInCells(config, soc, self.soh, np.zeros(cells), 1 / self.soh)
        self.bias_v, self.joint_ohm, self.leak_per_day = (
            rng.uniform(-0.003, 0.003, cells),
            *np.zeros((2, cells)),
        )
        self.leak_per_day += rng.uniform(0, 0.03 / 30, cells)
        self._gain = 1 + rng.uniform(-0.005, 0.005)
        self._offset_a = rng.uniform(-0.005, 0.005) * self.described.capacity_ah
        self.estimator = StringEstimator(self.described, cells, Estimator())
        self._engaged = np.ones(cells, bool)
        self._step(0.0, ~self._engaged, 10.0)

    def cycles(self, count, rest_hours=2):
        for _ in range(count):
            self.run(-self.c_rate, 1.0)
            self.rest(rest_hours * 3600)
            self.record.energy_wh.append(self.run(self.c_rate, FLOOR))
            self.rest(rest_hours * 3600)
            self.record.soh_error.append(np.abs(self.estimator.soh - self.soh).max())
        return self.record

    def winter(self, days):
        """Each day takes the cells from a true 35 % to 70 % and back, except any that is wanted at an end."""
        for _ in range(days):
            for c_rate, to_soc in ((-0.07, 0.7), (0.07, 0.35)):
                self.run(c_rate, to_soc)
                self.rest(7 * 3600, 1800.0)

    def age(self, cell, soh):
        self.soh[cell] = soh
        self.cells.age(self.cells.soc, self.soh, 1 / np.maximum(self.soh, 0.7))

    def replace(self, cell):
        self.joint_ohm[cell] = self.bias_v[cell] = self.leak_per_day[cell] = 0.0
        self.cells.soc[cell] = 0.4
        self.age(cell, 1.0)
        self.estimator.replace(cell)
        self.rest(600)

    def rest(self, seconds, period_s=600.0):
        """The cells stay in the string, so the current sensor's offset is never read directly."""
        for _ in range(round(seconds / period_s)):
            self._step(0.0, self._engaged, period_s)

    def run(self, c_rate, to_soc):
        """Keep the cells with the most charge to go in the string, until too few are left. Return the Wh."""
        way, cells, energy_wh = np.sign(c_rate), len(self.soh), 0.0
        current_a, done = c_rate * self.described.capacity_ah, np.zeros(cells, bool)
        limit_v = self.limits_v[0] + 0.03 if way > 0 else self.limits_v[1] - 0.01
        while True:
            soc, soh, sigma = self._believed()
            end = 1.0 if way < 0 else FLOOR + np.clip(sigma, 0.005, 0.01)
            left = way * (soc - end) * soh
            if to_soc not in (FLOOR, 1.0):
                wanted = self.estimator.wanted_end
                left = np.where(
                    wanted == 0, np.minimum(left, way * (self.cells.soc - to_soc)), left * (way != wanted)
                )
            done |= left <= 1e-3
            if done.sum() > 0.3 * cells:
                return energy_wh
            score = np.where(
                done, -np.inf, left + 0.01 * self._engaged - 0.5 * way * self.estimator.wanted_end
            )
            self._engaged = ~done & (score >= np.sort(score)[cells // 4])
            while (
                past := self._engaged & (way * (self._voltage_v(current_a * self._engaged) - limit_v) < 0)
            ).any():
                if abs(current_a) < 0.05 * self.described.capacity_ah:
                    done |= past
                    self._engaged &= ~past
                else:
                    current_a *= 0.7
            # Near an end the steps are short, as the real controller's current would be small.
            hours = (
                max(left[self._engaged].min(initial=1.0), 0.002) * self.described.capacity_ah / abs(current_a)
            )
            near = abs(self._voltage_v(current_a * self._engaged) - limit_v).min() < (
                0.5 if way > 0 else 0.15
            )
            dt_s = min(STEP_SOC * 3600 / abs(c_rate) / (4 if near else 1), 3600 * hours)
            energy_wh += current_a * self._step(current_a, self._engaged, dt_s) @ self._engaged * dt_s / 3600

    def _believed(self):
        known = self.estimator
        return (self.cells.soc, self.soh, 0.0) if self._known else (known.soc, known.soh, known.soc_sigma)

    def _voltage_v(self, cell_a):
        return self.cells.voltage_v(cell_a, self.temperature_c) - self.joint_ohm * cell_a

    def _step(self, current_a, engaged, dt_s):
        cell_a, record, known = current_a * engaged, self.record, self.estimator
        leak_a = self.leak_per_day * self.soh * self.described.capacity_ah / 24
        self.cells.advance(cell_a + leak_a, self.temperature_c, dt_s)
        voltage_v = self._voltage_v(cell_a)
        if not self._known:
            read_v = (voltage_v + self.bias_v + self._rng.normal(0, 0.001, len(cell_a))).round(3)
            known.step(dt_s, read_v, self.temperature_c, self._gain * current_a + self._offset_a, engaged)
            error = np.abs(known.soc - self.cells.soc)
            record.elapsed_s += dt_s
            record.outside_s += dt_s * bool((error > 3 * known.soc_sigma + 0.01).any())
            record.flaws.update(flaw[:2] for flaw in known.flaws())
        record.lowest_soc = min(record.lowest_soc, self.cells.soc.min())
        return voltage_v
