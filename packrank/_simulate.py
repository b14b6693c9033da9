"""`packrank simulate` for a notebook: arrays in, a summary and a table out."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller.config import Config
from controller.gateway.orders import REQUESTS
from controller.mpc.model import CellStates
from controller.scoring import Function
from firmware_bridge.arrays import Floats
from firmware_bridge.config.loader import override, validate
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.sign import Positive
from hil.config import SimConfig
from hil.inputs.cells import SOH, initial_cells
from hil.inputs.demand import SimDemand, load_demand
from hil.settings import load_with
from hil.sim.simulation import Simulation, as_json, as_text
from hil.sim.trace import Rows, Table
from packrank._api import TEMPERATURE_C
from packrank._arguments import file_path, per_cell

File = str | PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Simulated:
    summary: dict[str, Any]
    """What `packrank simulate --json` prints."""
    trace: dict[str, NDArray[Any]]
    """The columns of `--trace`, each with a value for every step. `pandas.DataFrame` takes it."""
    text: str
    """The summary as the command prints it for a person."""

    def __repr__(self) -> str:
        return self.text


def simulate(
    config: Config | File | None = None,
    demand_w: ArrayLike | File | None = None,
    *,
    demand_a: ArrayLike | None = None,
    soc: ArrayLike | None = None,
    soh: ArrayLike | None = None,
    temperature_c: ArrayLike | None = None,
    steps: int | None = None,
    settings: Mapping[str, object] | None = None,
    score: Function | None = None,
    compare: bool = False,
    quick: bool = False,
    preview: bool = True,
    trace: bool = True,
    hold: bool = False,
    positive: Positive | None = None,
    column: str | None = None,
) -> Simulated:
    """Drive a simulated pack through a demand. By default, the study pack through WLTC.

    `demand_w`, or `demand_a` in amperes, has a value for each period, is positive for discharge, and repeats
    to fill `steps`. It may also name a file, which `hold`, `positive` and `column` say how to read. `soc`,
    `soh` and `temperature_c` hold a value for each cell, or one for all. `settings` replaces keys of the
    configuration, as in `{"pack.switch_ohm": 0.001}`. `score` is your own ranking: a function of the
    pack that gives a number for each cell, highest first.
    """
    chosen = _configuration(config, settings or {})
    demand = _demand(chosen, demand_w, demand_a, hold, positive, column)
    if steps is not None and (isinstance(steps, bool) or not isinstance(steps, Integral) or steps < 1):
        raise InputError(f"steps must be a whole number from 1 up, not {steps!r}")
    cells, steps = _cells(chosen, soc, soh, temperature_c), int(steps or len(demand.values))
    table = Table(Rows(chosen, compare, demand.scale))
    with Simulation(chosen, cells, demand, steps, compare, quick, preview, score=score) as simulation:
        for sentence in simulation.warnings():
            warnings.warn(sentence, stacklevel=2)
        for sample, fixed in simulation.samples():
            if trace:
                table.append(sample, fixed)
    summaries = simulation.summaries()
    return Simulated(as_json(*summaries), table.columns(), as_text(*summaries))


def _configuration(config: Config | File | None, settings: Mapping[str, object]) -> SimConfig:
    if not (isinstance(settings, Mapping) and all(isinstance(key, str) for key in settings)):
        raise InputError('settings must map dotted keys to values, as in {"pack.switch_ohm": 0.001}')
    plain = {key: v.tolist() if isinstance(v, np.ndarray | np.generic) else v for key, v in settings.items()}
    if config is None or isinstance(config, str | PathLike):
        return load_with(None if config is None else file_path("config", config), plain, "settings")
    if not isinstance(config, Config):
        raise InputError(
            f"config must name a file or come from packrank.load_config, not be a {type(config).__name__}"
        )
    if not isinstance(config, SimConfig):
        config = validate(config.model_dump(mode="json", by_alias=True), SimConfig, "config")
    for key in plain.keys() & {"cell.file", "plant.cell.file"}:
        raise InputError(
            f"settings: {key} needs the configuration as a file's name, not as one that is loaded"
        )
    return override(config, plain, "settings") if plain else config


def _demand(
    config: SimConfig,
    demand_w: ArrayLike | File | None,
    demand_a: ArrayLike | None,
    hold: bool,
    positive: Positive | None,
    column: str | None,
) -> SimDemand:
    if demand_w is not None and demand_a is not None:
        raise InputError("give either demand_w or demand_a")
    if positive not in (None, *get_args(Positive)):
        raise InputError(f"positive must be {' or '.join(map(repr, get_args(Positive)))}, not {positive!r}")
    if isinstance(demand_w, str | PathLike):
        return load_demand(file_path("demand_w", demand_w), config, positive, hold, column)
    if hold or positive or column:
        raise InputError("hold, positive and column say how to read a file; give its name as demand_w")
    unit: Literal["w", "a"] = "w" if demand_a is None else "a"
    if (given := demand_w if demand_a is None else demand_a) is None:
        return load_demand(None, config)
    return SimDemand(_series(f"demand_{unit}", given, REQUESTS[unit].most), unit, f"demand_{unit}")


def _series(name: str, given: ArrayLike, most: float) -> Floats:
    try:
        values = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error
    if values.ndim > 1 or not values.size:
        raise InputError(f"{name} must be a number, or a flat list of them with one for each period")
    if (wrong := ~(np.abs(values) <= most)).any():
        place = wrong.argmax()
        raise InputError(f"{name}[{place}] is {values[place]:g}; it must be finite, and at most {most:g}")
    return values


def _cells(
    config: SimConfig, soc: ArrayLike | None, soh: ArrayLike | None, temperature_c: ArrayLike | None
) -> CellStates:
    """What is not given is as the command has it."""
    cells = initial_cells(config)
    for name, given, span, unit in (
        ("soc", soc, (0.0, 1.0), "a fraction"),
        ("soh", soh, SOH.bounds, "a fraction"),
        ("temperature_c", temperature_c, TEMPERATURE_C, "in °C"),
    ):
        if given is not None:
            values = per_cell(name, given, config.pack.cells, span, unit)
            if np.isnan(values).any():
                raise InputError(f"{name}[{np.isnan(values).argmax()}] is NaN, but every cell needs a value")
            cells = replace(cells, **{name: values})
    return cells
