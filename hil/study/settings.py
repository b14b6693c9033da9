"""What a study is run on, and how thoroughly."""

import hashlib
import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Floats
from firmware_bridge.version import __version__
from hil.config import SimConfig
from hil.reference.backends import SolverName


@dataclass(frozen=True)
class Settings:
    steps: int | None
    """Of each closed loop. None for the whole demand."""
    states: int
    """Compared on each of the two trajectories."""
    draws: int
    sizes: tuple[int, ...]
    horizons: tuple[int, ...]
    spreads: tuple[float, ...]
    """Multiples of the paper's standard deviations of SOC and SOH."""
    online_limit_s: float = 1.0
    reference_limit_s: float = 10.0
    solver: SolverName = "scip"

    @property
    def few_states(self) -> int:
        """For the printed model, and for each point of the heterogeneity sweep."""
        return max(self.states // 5, min(self.states, 3))


PRESETS = {
    "quick": Settings(240, 20, 5, (10, 20, 48), (5, 10, 20), (0.5, 1.0, 4.0), reference_limit_s=2.0),
    "full": Settings(None, 150, 20, (10, 20, 48, 96, 200), (1, 5, 10, 20, 50), (0.5, 1.0, 2.0, 4.0, 8.0)),
}


@dataclass(frozen=True, eq=False)
class Case:
    """One closed loop."""

    config: SimConfig
    cells: CellStates
    demand_w: Floats
    steps: int

    @property
    def active_steps(self) -> list[int]:
        """Those with a request."""
        return list(np.flatnonzero(np.resize(self.demand_w, self.steps)).tolist())


def identity(settings: Settings, nominal: Case) -> dict[str, Any]:
    """All that the results depend on, as it reads back from JSON."""
    sections = {"cell", "pack", "limits", "control", "node", "plant"}
    inputs = {
        "config": nominal.config.model_dump(mode="json", include=sections, exclude_defaults=True),
        "initial": [values.tolist() for values in asdict(nominal.cells).values()],
        "demand": nominal.demand_w.round(9).tolist(),
    }
    described = {
        "packrank": __version__,
        "cells": nominal.config.pack.cells,
        **asdict(settings),
        "steps": nominal.steps,
        **{name: digest(value) for name, value in inputs.items()},
    }
    return dict(json.loads(json.dumps(described)))


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]
