"""Single problems from a JSON Lines file."""

import difflib
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.config import Config
from controller.config.control import MAX_HORIZON
from controller.mpc.model import CellStates
from controller.mpc.problem import Problem
from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.text import quoted, read_text

# Wide enough for any pack, and narrow enough to catch a wrong unit.
PLAUSIBLE = {
    "soc": (-0.1, 1.1, "a fraction"),
    "soh": (0.01, 1.5, "a fraction"),
    "rc_current_a": (-1e4, 1e4, "in A"),
    "temperature_c": (-80.0, 200.0, "in °C"),
    "power_w": (-1e8, 1e8, "in W"),
    "spread_bound": (1e-6, 1.0, "a fraction"),
    "engaged": (0.0, 1.0, "0 or 1"),
    "version": (1.0, 1.0, "the format's version"),
}
OPTIONAL = ("engaged", "version")


def read_problems(path: Path, config: Config) -> list[tuple[str, Problem]]:
    """Each problem with its name. The whole file is checked before anything is solved."""
    problems = []
    for line, record in _records(path):
        try:
            problems.append((str(record.get("name") or f"line {line}"), _problem(record, config)))
        except ValueError as error:
            raise InputError(f"{path}:{line}: {error}") from error
    if not problems:
        raise InputError(f"{path}: the file holds no problems")
    return problems


def _records(path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    for line, text in enumerate(read_text(path).split("\n"), start=1):
        if not (text := text.strip().lstrip("\ufeff")):
            continue
        try:
            record = json.loads(text)
        except json.JSONDecodeError as error:
            cause = f"{error.msg} at column {error.colno}; each line must be one whole JSON object"
            raise InputError(f"{path}:{line}: {cause}") from error
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}:{line}: a value is nested too deeply or is too long") from error
        if not isinstance(record, dict):
            raise InputError(f"{path}:{line}: each line must be one JSON object, in braces")
        yield line, record


def _problem(record: dict[str, Any], config: Config) -> Problem:
    # Other keys are the user's own notes, such as `best_known`.
    for key in PLAUSIBLE:
        if key not in record and key not in OPTIONAL:
            near = difflib.get_close_matches(key, [k for k in record if k not in PLAUSIBLE], n=1, cutoff=0.5)
            raise ValueError(f"{key} is missing" + "".join(f"; is {quoted(k)} meant to be it?" for k in near))
    if "version" in record:
        _numbers("version", [record["version"]])

    def per_cell(key: str) -> Floats:
        values = _numbers(key, record[key])
        if len(values) != config.pack.cells:
            raise ValueError(f"{key} has {len(values)} values, but the pack has {config.pack.cells} cells")
        return values

    state = CellStates(per_cell("soc"), per_cell("soh"), per_cell("rc_current_a"), per_cell("temperature_c"))
    power_w = _numbers("power_w", record["power_w"])
    if not 1 <= len(power_w) <= MAX_HORIZON:
        raise ValueError(f"power_w has {len(power_w)} values; it needs one a stage, from 1 to {MAX_HORIZON}")
    (spread_bound,) = _numbers("spread_bound", [record["spread_bound"]]).tolist()
    problem = Problem.from_config(config, state, power_w, spread_bound)
    return replace(problem, was_engaged=per_cell("engaged") > 0.5) if "engaged" in record else problem


def _numbers(key: str, values: object) -> Floats:
    if not isinstance(values, list):
        raise ValueError(f"{key} must be a list of numbers")
    lowest, highest, unit = PLAUSIBLE[key]
    for position, value in enumerate(values, start=1):
        if not isinstance(value, int | float) or not lowest <= value <= highest:
            place = f"value {position} of {key}" if len(values) > 1 else key
            shown = quoted(value) if isinstance(value, str) else json.dumps(value)[:40]
            raise ValueError(
                f"{place} is {shown}; it must be a number from {lowest:g} to {highest:g} ({unit})"
            )
    return np.array(values, dtype=float)
