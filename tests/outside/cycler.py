"""Logs of one PyBaMM cell, as a laboratory would take them for `packrank fit`."""

import numpy as np

from firmware_bridge.config.loader import override
from hil.cells.spme import SpmeCells, equations
from hil.config import load_sim_config

CHEMISTRIES = {"nmc": (0.0, (2.5, 4.2)), "lfp": (0.02, (2.0, 3.6))}
"""Hysteresis, and the cut-off voltages of PyBaMM's parameter set."""
NOISE_V = 0.0005


def capacity_ah(chemistry):
    return equations(f"pybamm-{chemistry}", CHEMISTRIES[chemistry][0]).capacity_ah


def plant_keys(chemistry):
    return {
        "plant.cells": f"pybamm-{chemistry}",
        "plant.hysteresis_v": CHEMISTRIES[chemistry][0],
        "plant.capacity_ah": capacity_ah(chemistry),
    }


def write_logs(chemistry, folder):
    """A slow discharge and charge at 25 °C, and pulses from full to empty at 25 and 0 °C."""
    rng = np.random.default_rng(0)
    tests = {
        "slow-discharge": (1.0, 25.0, [(0.0, 600), (1 / 30, 200_000)], 60),
        "slow-charge": (0.0, 25.0, [(0.0, 600), (-1 / 30, 200_000)], 60),
        "pulses-25c": (1.0, 25.0, _pulses(rng, 1.0), 2),
        "pulses-0c": (1.0, 0.0, _pulses(rng, 0.7), 2),
    }
    paths = []
    for name, test in tests.items():
        rows = np.array(list(_cycle(chemistry, *test)))
        rows[:, 2] += rng.normal(0, NOISE_V, len(rows))
        paths.append(folder / f"{name}.csv")
        np.savetxt(
            paths[-1], rows, "%.4f", ",", header="time_s,current_a,voltage_v,temperature_c", comments=""
        )
    return paths


def _pulses(rng, scale):
    """(C-rate, seconds): a steady stretch, a rest, random pulses and a rest, over and over."""
    yield 0.0, 60
    while True:
        yield 0.5 * scale, 400
        yield 0.0, 300
        for _ in range(16):
            yield scale * rng.uniform(-0.5, 1.5), 2 * int(rng.integers(3, 15))
        yield 0.0, 600


def _cycle(chemistry, soc, celsius, steps, every_s):
    """Rows until a cut-off. Each row's current flows until the next."""
    ampere_hours, (lowest_v, highest_v) = capacity_ah(chemistry), CHEMISTRIES[chemistry][1]
    config = override(load_sim_config(), plant_keys(chemistry) | {"cell.capacity_ah": ampere_hours})
    cell, temperature_c, time_s = SpmeCells(config, np.array([soc]), np.ones(1)), np.array([celsius]), 0
    for rate, seconds in steps:
        current_a = np.array([rate * ampere_hours])
        for _ in range(seconds // every_s):
            voltage_v = cell.voltage_v(current_a, temperature_c).item()
            if (rate > 0 and voltage_v < lowest_v) or (rate < 0 and voltage_v > highest_v):
                if rate > 0 or soc == 0:
                    return
                break
            yield time_s, current_a.item(), voltage_v, celsius
            cell.advance(current_a, temperature_c, every_s)
            time_s += every_s
