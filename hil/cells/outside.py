"""Finding the class that `plant.cells` names, and holding it to the seam."""

import importlib
import importlib.util
import inspect
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TypeVar

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from hil.cell_config import PYBAMM
from hil.cells.base import Cells
from hil.cells.spme import SpmeCells
from hil.config import SimConfig

T = TypeVar("T")


def outside_cells(config: SimConfig, soc: Floats, soh: Floats) -> Cells:
    name = config.plant.cells
    kind = SpmeCells if name in PYBAMM else users_class(name, Cells, "plant.cells")  # type: ignore[type-abstract]
    return kind(config, soc.copy(), soh.copy())


def checked(values: object, cells: Cells, source: str) -> Floats:
    """A copy of what `source` gave, which must be a finite number for each cell."""
    array = np.array(values, float)
    if array.shape == cells.soh.shape and np.isfinite(array).all():
        return array
    problem = "is not finite" if array.shape == cells.soh.shape else f"has the shape {array.shape}"
    raise InputError(
        f"plant.cells: {type(cells).__name__}.{source} must give a number for each of "
        f"{len(cells.soh)} cells, but {problem}"
    )


def users_class(name: str, base: type[T], key: str) -> type[T]:
    """The class that `name`, which is the value of `key`, gives as FILE.py:CLASS or MODULE:CLASS."""
    source, _, member = name.rpartition(":")
    try:
        module = _run_file(Path(source)) if source.endswith(".py") else importlib.import_module(source)
    except (ImportError, OSError, SyntaxError) as error:
        raise InputError(f"{key}: cannot load {source}: {error}") from error
    found = getattr(module, member, None)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{key}: {source} has no class {member} that derives from packrank.{base.__name__}")
    if inspect.isabstract(found):
        lacking = sorted(vars(found)["__abstractmethods__"])
        raise InputError(f"{key}: {member} lacks {' and '.join(lacking)}")
    return found


@cache
def _run_file(path: Path) -> ModuleType:
    """Under a name of its own, since the file's may be that of another module."""
    spec = importlib.util.spec_from_file_location(f"packrank_cells_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
