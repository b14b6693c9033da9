"""Packs small enough to enumerate."""

import itertools

import numpy as np

from controller.config import load_config
from controller.mpc.model import CellStates
from controller.mpc.problem import Problem
from firmware_bridge.config.loader import override
from hil.config import with_cells
from hil.reference.data import ModelData
from hil.reference.settle import settle

STUDY = load_config()


def problem_of(soc, power_w, soh=1.0, rc_current_a=0.0, **limits):
    changes = {"control.horizon": len(power_w)} | {f"limits.{key}": value for key, value in limits.items()}
    config = override(with_cells(STUDY, len(soc)), changes)
    state = CellStates(*(np.zeros(len(soc)) + each for each in (soc, soh, rc_current_a, 25.0)))
    return Problem.from_config(config, state, np.array(power_w, dtype=float), 0.06)


def random_problem(seed, cells=4, stages=2):
    """The lowest pack voltage lies where the choice of cells decides how many are needed."""
    rng = np.random.default_rng(seed)
    return problem_of(
        soc=rng.uniform(0.55, 0.60, cells),
        power_w=rng.choice([-1, 1, 1], stages) * rng.uniform(2, 25, stages),
        soh=rng.uniform(0.85, 1.0, cells),
        rc_current_a=rng.uniform(-1, 3, cells),
        pack_voltage_v=[rng.uniform(6.35, 6.55), 3.6 * cells],
    )


def every_schedule(problem):
    """Each switch pattern that keeps the constraints, run on the exact model."""
    patterns = np.array(list(itertools.product([False, True], repeat=problem.model.cells)))
    patterns = patterns[patterns.sum(axis=1) >= ModelData(problem).count_floor.min()]
    for engaged in itertools.product(patterns, repeat=problem.stages):
        if exact := settle(problem, np.array(engaged), np.zeros(problem.stages)):
            yield exact.schedule
