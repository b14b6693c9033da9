"""The controller for a notebook or another simulator: readings in, a decision out, and no bus."""

import json
import sys
import warnings
import weakref
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import structlog
from numpy.typing import ArrayLike

from controller.config import STUDY_PACK, Config
from controller.control import step
from controller.engines.supervisor import open_solver
from controller.gateway.findings import findings_in
from controller.gateway.plausibility import SOC, SOH, Plausibility
from controller.mpc.model import PackModel
from controller.scoring import Function, Scored, scorer_for
from controller.scoring.function import finite
from firmware_bridge.arrays import Bools, Floats
from firmware_bridge.config import load
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.config.loader import read_toml, validate
from firmware_bridge.errors import InputError
from firmware_bridge.estimator.store import MAX_BYTES
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.files import write_atomically
from firmware_bridge.findings import Finding
from firmware_bridge.learning import Learning
from firmware_bridge.protocol.messages import NodeFault, NodeMode, PackState
from packrank._arguments import each_cell, file_path, indices, number, per_cell, preview

__all__ = ["Config", "Controller", "Decision", "load_config"]

WORKER_TIMEOUT_S = 60.0
"""The caller keeps the time, so a busy machine must not change a decision."""
VOLTAGE_V = (-3.0, 10.0)
TEMPERATURE_C = (-100.0, 200.0)

if not structlog.is_configured():  # its default is standard output, which is the caller's
    structlog.configure(logger_factory=lambda *_: structlog.PrintLogger(sys.stderr))


def load_config(path: str | PathLike[str] = STUDY_PACK) -> Config:
    """Read a configuration file; by default, the study pack's.

    The sections that only `simulate` uses are kept too, unless they cannot be read.
    """
    file = Path(path).expanduser()
    table, text = read_toml(file)
    config = load(file, Config)
    if table.keys() & {"plant", "vehicle"}:
        try:
            from hil.config import SimConfig

            return validate(table, SimConfig, str(file), text=text, folder=file.absolute().parent)
        except (InputError, ImportError) as error:
            warnings.warn(f"{error}; [plant] and [vehicle] are left out", stacklevel=2)
    return config


@dataclass(frozen=True, eq=False)
class Decision:
    """What to do for the next period. Current and power are positive for discharge."""

    engaged: Bools
    """For each cell, whether it is in the string."""
    current_a: float
    status: str
    """`optimal`, `feasible`, `relaxed`, or `safe`, which means: disconnect the pack."""
    power_w: float
    """What that current should give."""
    limited_by: str
    """The limit that keeps the request from being met, or `none`."""
    available_discharge_w: float
    available_charge_w: float
    current_limit_a: tuple[float, float]
    """For charge (negative) and discharge. A load that leads must keep within them."""
    soc: Floats
    """What the decision rests on, given or estimated, like `soh`."""
    soh: Floats
    soc_sigma: Floats | None
    """The standard deviation of each estimated SOC. None if `soc` was given."""
    findings: tuple[Finding, ...] = ()
    """What the owner should know. Each has `cell` (an index, or None for the pack), `kind` and `text`."""
    soh_sigma: Floats | None = None
    """The standard deviation of each estimated SOH. None if `soc` or `soh` was given."""
    resistance_ohm: Floats | None = None
    """Each cell's series resistance as learned, at 25 °C. None if `soc` was given."""
    limiting_cell: int | None = None
    """The index of the cell behind `limited_by`, if it is one cell's limit."""


class Controller:
    """Call `step` once a period. As a context manager, or with `close`, it ends its worker processes.

    `initial_soc` and `initial_soh`, one value or one for each cell, start the estimator. Without them it goes
    by `[bridge.estimator]`, or else by the first voltages and new cells.
    """

    def __init__(
        self, config: Config, *, initial_soc: ArrayLike | None = None, initial_soh: ArrayLike | None = None
    ) -> None:
        if not isinstance(config, Config):
            raise InputError(f"config must come from packrank.load_config, not be a {type(config).__name__}")
        self.config = config
        cells = config.pack.cells
        settings = (config.bridge.estimator if config.bridge else Estimator()).model_dump()
        for name, key, given in (
            ("initial_soc", "initial_soc", initial_soc),
            ("initial_soh", "soh", initial_soh),
        ):
            if given is not None:
                settings[key] = per_cell(name, given, cells, (0, 1), "a fraction").tolist()
        self._estimator = StringEstimator(config.cell, cells, validate(settings, Estimator, "Controller"))
        self._learning = Learning(self._estimator)
        self._described_ohm = config.cell.per_cell(cells)["r0_ohm"]
        self._scorer = scorer_for(config)
        resources = ExitStack()
        self._release = weakref.finalize(self, resources.close)
        solver = resources.enter_context(open_solver(config, WORKER_TIMEOUT_S))
        self._controller = step.Controller(config, solver)
        self._plausibility = Plausibility(config.limits, PackModel.from_config(config))
        self._memory = self._controller.start()
        self._engaged = np.zeros(cells, bool)
        self._elapsed_s = self._time_s = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._release()
        self._scorer = None  # whose worker ends with it

    def replace(self, cell: int) -> None:
        """Forget what was learned of the cell with this index, as another has been put in its place."""
        (index,) = indices("replace", [cell], self.config.pack.cells)
        self._estimator.replace(index)
        self._memory = self._controller.forget(self._memory, index)

    def save(self, path: str | PathLike[str] | None = None) -> dict[str, Any]:
        """Return what has been learned of the cells, as versioned JSON data, and write it to `path` if given.

        The file is that of `estimator.state_file`, and is written whole or not at all.
        """
        saved = self._estimator.saved()
        if path is not None:
            try:
                write_atomically(file_path("path", path), json.dumps(saved).encode())
            except OSError as error:
                raise InputError(f"{path}: cannot save: {error.strerror}") from error
        return saved

    def restore(self, saved: Mapping[str, Any] | str | PathLike[str]) -> None:
        """Go on from what `save` returned or wrote. If that raises `InputError`, nothing has changed."""
        if isinstance(saved, Mapping):
            self._estimator.load(dict(saved))
            return
        path = file_path("saved", saved)
        try:
            with path.open("rb") as file:
                self._estimator.load(json.loads(file.read(MAX_BYTES)))
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from error
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: this is not a file that Controller.save wrote: {error}") from error

    def step(
        self,
        *,
        voltage_v: ArrayLike,
        temperature_c: ArrayLike,
        current_a: float,
        request_w: ArrayLike | None = None,
        request_a: ArrayLike | None = None,
        soc: ArrayLike | None = None,
        soh: ArrayLike | None = None,
        exclude: Iterable[int] = (),
        score: ArrayLike | Function | None = None,
    ) -> Decision:
        """Decide, one period after the last call, from readings taken now under the last decision.

        Before the first call the pack is at rest. `voltage_v`, `temperature_c`, `soc` and `soh` hold a value
        for each cell, or one for all; a cell with a NaN is left out, like those whose indices are in
        `exclude`. `soc` and `soh` are estimated unless given. The request, in watts or in amperes, is one
        value or a list of one for each period from now. A call that raises `InputError` changes nothing.

        `score` is your own ranking: a number for each cell, highest first, or a function of the pack that
        returns them. If it raises or is not finite, the built-in ranking stands, and `findings` says so.
        """
        if not self._release.alive:
            raise InputError("this Controller has been closed")
        if request_w is None and request_a is None and self.config.load.leads:
            request = [0.0]
        elif request_a is None and request_w is not None:
            request = preview("request_w", request_w)
        elif request_w is None and request_a is not None:
            request = preview("request_a", request_a)
        else:
            raise InputError("give either request_w or request_a")
        cells = self.config.pack.cells
        excluded = indices("exclude", exclude, cells)
        given = None if score is None or callable(score) else finite(each_cell("score", score, cells))
        state = self._estimate(
            per_cell("voltage_v", voltage_v, cells, VOLTAGE_V, "in volts"),
            per_cell("temperature_c", temperature_c, cells, TEMPERATURE_C, "in °C"),
            number("current_a", current_a),
            None if soc is None else per_cell("soc", soc, cells, SOC, "a fraction"),
            None if soh is None else per_cell("soh", soh, cells, SOH, "a fraction"),
        )
        believed, _ = self._plausibility.patched(state)
        self._memory = self._controller.observe(self._memory, believed, self._elapsed_s, excluded)
        unit: step.Unit = "w" if request_a is None else "a"
        self._time_s += self._elapsed_s
        scorer = scorer_for(self.config, score) if callable(score) else self._scorer
        scored = given or (scorer.score(believed, request, unit, self._time_s) if scorer else Scored())
        made = self._controller.decide(self._memory, believed, request, excluded, unit, scored.values)
        self._memory = self._controller.after(self._memory, made)
        self._engaged, self._elapsed_s = made.engaged.copy(), self.config.control.period_s
        learned = state.learned
        return Decision(
            engaged=made.engaged.copy(),
            current_a=made.current_a,
            status=made.plan.status.value,
            power_w=made.power_w,
            limited_by=made.limited_by,
            limiting_cell=made.limiting_cell,
            available_discharge_w=made.available_discharge_w,
            available_charge_w=made.available_charge_w,
            current_limit_a=made.limits.current_a,
            soc=state.soc.copy(),
            soh=state.soh.copy(),
            soc_sigma=None if state.soc_sigma is None else state.soc_sigma.copy(),
            findings=findings_in(state, believed, self.config.limits) + scored.findings,
            soh_sigma=learned.soh_sigma.copy() if learned and soh is None else None,
            resistance_ohm=learned.resistance * self._described_ohm if learned else None,
        )

    def _estimate(
        self,
        voltage_v: Floats,
        temperature_c: Floats,
        current_a: float,
        soc: Floats | None,
        soh: Floats | None,
    ) -> PackState:
        """The estimator runs even while `soc` is given, so that it can take over at any step."""
        estimator, engaged = self._estimator, self._engaged
        if soh is not None:
            estimator.set_soh(soh)
        estimator.step(self._elapsed_s, voltage_v, temperature_c, current_a, engaged)
        sigma = np.array(estimator.soc_sigma) if soc is None else None
        soc = np.array(estimator.soc) if soc is None else soc
        soh = np.array(estimator.soh) if soh is None else soh
        string_ohm = self.config.pack.cells * self.config.pack.switch_ohm
        return PackState(
            voltage_v=voltage_v,
            soc=soc,
            soh=soh,
            temperature_c=temperature_c,
            engaged=engaged,
            lost=np.isnan(voltage_v + temperature_c + soc + soh),
            current_a=current_a,
            pack_voltage_v=float(np.nansum(voltage_v[engaged])) - string_ohm * current_a,
            contactor_closed=True,
            mode=NodeMode.CONNECTED,
            faults=NodeFault(0),
            soc_sigma=sigma,
            learned=None if sigma is None else self._learning.learned(),
        )
