"""Ten aged PyBaMM cells, described from a datasheet or by `packrank fit`, through whole cycles.

`python -m tests.outside.trial` prints the figures that the manual gives.
"""

import tempfile
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from firmware_bridge.config.loader import override
from hil.config import load_sim_config
from hil.fixed_string import open_fixed_string
from hil.inputs.cells import at_rest
from hil.sim import open_loop
from packrank.cli import main
from tests.outside.cycler import CHEMISTRIES, capacity_ah, plant_keys, write_logs

CELLS = 10
SOH = np.random.default_rng(0).permutation(np.linspace(0.8, 1.0, CELLS))
DATASHEETS = {"lfp": ["lfp", "--capacity-ah", 2.3], "nmc": ["nmc", "--capacity-ah", 5.0]}
"""The presets, with the nominal capacities of PyBaMM's parameter sets."""
C_RATE = 0.5
PERIOD_S = 10.0
REST_S = 1800
PATIENCE_S = 600
"""A request stands for this long after the current has stopped, to show any chatter."""
LONGEST_S = 48 * 3600


def described(chemistry, folder, fitted=True):
    """The configuration that a user gets from the cycler's logs, or else from the cell's datasheet."""
    folder.mkdir(exist_ok=True)
    cell, init = folder / "cell.toml", ["init", folder / "pack", "--cells", CELLS, "--cell"]
    commands = (
        [["fit", "--output", cell, *write_logs(chemistry, folder)], [*init, cell]]
        if fitted
        else [[*init, *DATASHEETS[chemistry]]]
    )
    for command in commands:
        done = CliRunner().invoke(main, list(map(str, command)))
        assert done.exit_code == 0, done.output
    sensors = {"plant.current_offset_a": 0.005 * capacity_ah(chemistry), "plant.voltage_noise_v": 0.001}
    # init ends charging at 0 °C. To charge there, the window must reach below it; the derating stays.
    settings = {"control.engine": "search", "limits.charge_temperature_c": [-10.0, 45.0]}
    changes = plant_keys(chemistry) | sensors | settings
    return override(load_sim_config(folder / "pack" / "packrank.toml"), changes)


@dataclass
class Leg:
    """One discharge or charge, by the plant's truth."""

    request_w: float
    power_w: list[float] = field(default_factory=list)
    energy_wh: float = 0.0
    lowest_soc: float = 1.0
    lowest_anode_v: float = np.inf
    soh_error: float = 0.0
    """The worst of the believed capacities at its end, as a share of the true one."""
    states: set[str] = field(default_factory=set)
    violations: Counter[str] = field(default_factory=Counter)

    @property
    def restarts(self):
        """How often the power came back after it had stopped."""
        return sum(bool(after and not before) for before, after in pairwise(self.power_w))

    @property
    def tail(self):
        """The power from when it first fell short, as a share of the request."""
        share = np.array(self.power_w) / abs(self.request_w)
        tail = share[np.argmax(share >= min(0.97, share.max())) :]
        return tail[np.argmax(tail < 0.93) :]

    @property
    def rebound(self):
        return (self.tail - np.minimum.accumulate(self.tail)).max()

    @property
    def jump(self):
        """The largest rise in one step."""
        return np.diff(self.tail).max(initial=0.0)


def cycled(config, legs, *, celsius=25.0, period_s=PERIOD_S, known=False, fixed=False, soc=1.0):
    """Discharge and charge in turn at constant power, with rests. SOC is estimated unless `known`."""
    changes = {"pack.ambient_c": celsius, "control.period_s": period_s, "plant.hide_state": not known}
    config = override(config, changes)
    nominal_v = np.interp(0.5, *np.array(config.cell.ocv_table).T)
    request_w = C_RATE * config.plant.capacity_ah * SOH.sum() * nominal_v
    with (open_fixed_string if fixed else open_loop)(config, at_rest(config, soc, SOH), quick=True) as loop:
        return [_leg(loop, request_w * (-1) ** number) for number in range(legs)]


def _leg(loop, request_w):
    config, leg, idle_s = loop.config, Leg(request_w), 0.0
    period_s = config.control.period_s
    while idle_s < PATIENCE_S:
        assert len(leg.power_w) * period_s < LONGEST_S, "it never ends"
        sample = loop.step([request_w])
        done, after = sample.operation, sample.after
        idle_s = 0.0 if done.current_a else idle_s + period_s
        anode_v = loop.pack.cells.anode_v(done.engaged * done.current_a, after.temperature_c)
        leg.power_w.append(abs(done.power_w))
        leg.energy_wh += abs(done.power_w) * period_s / 3600
        leg.lowest_soc = min(leg.lowest_soc, after.soc.min())
        leg.lowest_anode_v = min(leg.lowest_anode_v, anode_v.min())
        leg.violations.update(map(str, sample.violations))
        leg.states.add(sample.step.status.state)
    for _ in range(round((REST_S - PATIENCE_S) / period_s)):
        sample = loop.step([0.0])
    believed_ah = sample.step.pack.soh * config.cell.capacity_ah
    leg.soh_error = np.abs(believed_ah / (SOH * config.plant.capacity_ah) - 1).max()
    return leg


@dataclass
class Comparison:
    """The second discharge, fixed and bypassed with the truth known, beside every leg with it estimated."""

    fixed_wh: float
    known_wh: float
    legs: list[Leg]

    @classmethod
    def run(cls, config, legs, **conditions):
        fixed, known = (cycled(config, 3, known=True, fixed=f, **conditions)[2] for f in (True, False))
        return cls(fixed.energy_wh, known.energy_wh, cycled(config, legs, **conditions))

    @property
    def gain(self):
        return self.legs[2].energy_wh / self.fixed_wh - 1

    @property
    def last_gain(self):
        return self.legs[::2][-1].energy_wh / self.fixed_wh - 1

    @property
    def kept(self):
        return self.gain / (self.known_wh / self.fixed_wh - 1)

    def figures(self):
        legs = self.legs
        return {
            "fixed string": f"{self.fixed_wh:.1f} Wh",
            "gain, true state": f"{self.known_wh / self.fixed_wh - 1:.1%}",
            "gain, estimated": f"{self.gain:.1%}",
            "gain, last discharge": f"{self.last_gain:.1%}",
            "kept": f"{self.kept:.0%}",
            "worst capacity": f"{legs[-1].soh_error:.1%}",
            "lowest SOC": f"{min(leg.lowest_soc for leg in legs):.3f}",
            "lowest anode": f"{1e3 * min(leg.lowest_anode_v for leg in legs):.0f} mV",
            "restarts": sum(leg.restarts for leg in legs),
            "rebound, discharge": f"{max(leg.rebound for leg in legs[::2]):.0%}",
            "jump, discharge": f"{max(leg.jump for leg in legs[::2]):.0%}",
            "rebound, charge": f"{max(leg.rebound for leg in legs[1::2]):.0%}",
            "periods past a limit": dict(sum((leg.violations for leg in legs), Counter())),
        }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        packs = {name: described(name, Path(temporary) / name) for name in CHEMISTRIES}
        sheets = {name: described(name, Path(temporary) / f"{name}-sheet", False) for name in CHEMISTRIES}
    for name, pack in sheets.items():
        print(name, "from a datasheet", Comparison.run(pack, 11).figures(), flush=True)
    for ambient_c in (25.0, 0.0):
        for name, pack in packs.items():
            print(name, f"{ambient_c:g} °C", Comparison.run(pack, 6, celsius=ambient_c).figures(), flush=True)
