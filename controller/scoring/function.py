"""What a user's function is given, how it is found, and how its answer is checked."""

import importlib
import sys
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.errors import InputError
from firmware_bridge.findings import Finding

if TYPE_CHECKING:
    from firmware_bridge.protocol import PackState

LONGEST_CAUSE = 300
"""In characters. A cause goes into every step's telemetry and record."""


@dataclass(frozen=True, eq=False)
class Pack:
    """The pack as a user's function sees it. Each array has a value for each cell, and is a copy."""

    soc: Floats
    soh: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc_sigma: Floats
    """0 where SOC is not estimated."""
    engaged: Bools
    current_a: float
    """As measured now. Like the requests, it is positive for discharge."""
    request_w: float | None
    request_a: float | None
    """One of the two requests is None."""
    time_s: float
    """On the controller's own clock, which need not start at 0."""

    @property
    def charging(self) -> bool:
        """A charge is asked for or, with no request, is flowing."""
        return (self.request_w or self.request_a or self.current_a) < 0

    @classmethod
    def of(cls, state: "PackState", request: Sequence[float], unit: str, time_s: float) -> Self:
        sigma = np.zeros(len(state.soc)) if state.soc_sigma is None else state.soc_sigma
        soc, soh, voltage_v, temperature_c, sigma = np.array(
            [state.soc, state.soh, state.voltage_v, state.temperature_c, sigma], float
        )
        request_w, request_a = (float(request[0]), None) if unit == "w" else (None, float(request[0]))
        engaged, current_a = state.engaged.copy(), float(state.current_a)
        return cls(
            soc, soh, voltage_v, temperature_c, sigma, engaged, current_a, request_w, request_a, time_s
        )


Function = Callable[[Pack], ArrayLike]


class Scored(NamedTuple):
    values: Floats | None = None
    """One finite number for each cell. With None, the built-in ranking stands."""
    problem: str | None = None
    """Why there are none, as the end of a sentence that begins "Your score"."""

    @property
    def findings(self) -> tuple[Finding, ...]:
        if self.problem is None:
            return ()
        return (Finding(None, "score", f"Your score {self.problem}. The built-in ranking stands in for it."),)


class Scorer(Protocol):
    def score(self, state: "PackState", request: Sequence[float], unit: str, time_s: float) -> Scored:
        """Never raises."""


class FunctionScorer:
    """Calls a function in this process, and waits for as long as it takes."""

    def __init__(self, function: Function) -> None:
        self._function = function

    def score(self, state: "PackState", request: Sequence[float], unit: str, time_s: float) -> Scored:
        return call(self._function, Pack.of(state, request, unit, time_s))


def call(function: Function, pack: Pack) -> Scored:
    cells = len(pack.soc)
    try:
        answer = function(pack)
    except (Exception, SystemExit) as error:
        return Scored(problem=f"raised {_described(error)}")
    try:
        values = np.asarray(answer).astype(float, casting="same_kind")
    except Exception:  # a user's own type may raise anything
        return Scored(problem=f"gave {type(answer).__name__}, and not a number for each of {cells} cells")
    if values.shape != (cells,):
        given = f"{' × '.join(map(str, values.shape))} numbers" if values.ndim else "a single number"
        return Scored(problem=f"gave {given}, and not one for each of {cells} cells")
    return finite(values)


def finite(values: Floats) -> Scored:
    if (good := np.isfinite(values)).all():
        return Scored(values)
    cell = int(good.argmin())
    return Scored(problem=f"gave {values[cell]} for cell {cell + 1}, which is not a finite number")


def load(name: str) -> Function:
    """Run `FILE.py:NAME` or import `MODULE:NAME`, and return the function."""
    source, _, member = name.rpartition(":")
    try:
        module = _run_file(Path(source)) if source.endswith(".py") else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        unread = isinstance(error, OSError) and error.filename == source and error.strerror
        raise InputError(unread or _described(error)) from error
    function: Function | None = getattr(module, member, None)
    if not callable(function):
        raise InputError(f"there is no function {member} in {Path(source).name}")
    return function


def _run_file(path: Path) -> ModuleType:
    """Under a name of its own, since the file's may be another module's. It may import its neighbours."""
    module = sys.modules["packrank_score"] = ModuleType("packrank_score")
    module.__file__ = str(path)
    sys.path.append(str(path.parent))
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _described(error: BaseException) -> str:
    """The error, and the line of the user's code that it came from."""
    theirs = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename != __file__ and not frame.filename.startswith("<frozen")
    ]
    place = f" ({Path(theirs[0].filename).name}, line {theirs[0].lineno})" if theirs else ""
    try:
        message = " ".join(str(error).split())[:LONGEST_CAUSE].rstrip(".")
    except Exception:
        message = ""
    return f"{type(error).__name__}{': ' * bool(message)}{message}{place}".encode(errors="replace").decode()
