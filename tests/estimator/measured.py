"""`packrank fit` and `packrank estimate` on measured cells. As a module, it prints the manual's figures."""

import io
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firmware_bridge.cell.trace import Trace
from firmware_bridge.config.cell import read_cell_file
from firmware_bridge.inputs.cycler import read_log
from hil.fit.solve import run_along
from tests.cell.running import packrank
from tests.needs import SHARED

CELLS = SHARED / "cells"
SLOW_AH = {"lfp": 2.578, "nca": 2.997}
CHECKS = {
    "lfp/check-dynamic-35c": 9,
    "lfp/check-udds-25c": 31,
    "nca/check-us06-25c": 24,
    "nca/check-us06-0c": 68,
}
"""With the rms voltage error of a baseline model, which is known to the nearest millivolt."""
SETTLING_S = 1200


class Errors(NamedTuple):
    rms: float
    worst: float
    covered: float
    """The share of the time in which the truth is within three sigmas and one point."""


def fitted(folder):
    for name in SLOW_AH:
        packrank("fit", "--output", folder / f"{name}.toml", *sorted((CELLS / name).glob("fit-*.csv")))
    return folder


class Check:
    def __init__(self, name, folder):
        self.name, chemistry = name, name.partition("/")[0]
        self._path, self._folder, self._capacity_ah = CELLS / f"{name}.csv", folder, SLOW_AH[chemistry]
        self._cell = folder / f"{chemistry}.toml"
        *self._columns, given_ah = np.loadtxt(self._path, delimiter=",", skiprows=1).T
        self._soc = 1 - given_ah / self._capacity_ah

    def voltage_error_v(self):
        return run_along(read_cell_file(self._cell).cell, Trace.of(read_log(self._path)), self._soc).rms_v

    def known_start(self):
        return self._estimate(["--soc", 1])

    def wrong_current(self):
        return self._estimate(["--soc", 1], gain=1.01, offset_a=0.005 * self._capacity_ah)

    def wrong_start(self, soc):
        return self._estimate(["--soc", soc, "--soc-sigma", 0.2], first=np.argmax(self._soc <= 0.7))

    def _estimate(self, options, first=0, gain=1.0, offset_a=0.0):
        time_s, current_a, *rest = self._columns
        rows, log = (
            np.column_stack([time_s, gain * current_a + offset_a, *rest])[first:],
            self._folder / "log.csv",
        )
        np.savetxt(log, rows, "%.5f", ",", header="time_s,current_a,voltage_v,temperature_c", comments="")
        printed = packrank("estimate", "--cell", self._cell, *options, log).stdout
        soc, sigma = np.loadtxt(io.StringIO(printed), delimiter=",", skiprows=1, usecols=(1, 2)).T
        error = np.abs(soc - self._soc[first:])
        judged = error[time_s[first:] >= time_s[first] + (SETTLING_S if first else 0)]
        return Errors(np.sqrt(np.mean(judged**2)), judged.max(), np.mean(error <= 3 * sigma + 0.01))


if __name__ == "__main__":
    print("log | voltage, mV | known start, rms / worst | wrong current | 20 points low / high | covered")
    with tempfile.TemporaryDirectory() as temporary:
        for check in (Check(name, folder) for folder in [fitted(Path(temporary))] for name in CHECKS):
            runs = [
                check.known_start(),
                check.wrong_current(),
                check.wrong_start(0.5),
                check.wrong_start(0.9),
            ]
            known, wrong, low, high = (100 * run.rms for run in runs)
            print(
                f"{check.name} | {1e3 * check.voltage_error_v():.1f} | "
                f"{known:.1f} / {100 * runs[0].worst:.1f} | {wrong:.1f} | {low:.1f} / {high:.1f} | "
                f"{min(run.covered for run in runs):.0%}"
            )
