"""The estimator's state on disk. It is written whole or not at all, and never from the control loop."""

import json
import math
import queue
import threading
from pathlib import Path
from typing import Self

import numpy as np
import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from firmware_bridge.estimator.saved import NewerFormatError, State, decoded, encoded
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.files import write_atomically

log = structlog.get_logger()

MAX_BYTES = 1 << 22
CLOSE_TIMEOUT_S = 3.0
UNSAVED_SOC = 0.005
"""A change that is saved at once, and so the most that a power cut loses..."""
SOONEST_S = 1.0
"""...unless it came within this time of the last save."""
STILL_SOC = 1e-4
"""A smaller change is not worth an SD card's wear."""


def load_state(path: Path, cells: int) -> State | None:
    """Return what was saved, or None if there is no file. A damaged one is reported, and knows no SOC."""
    try:
        with path.open("rb") as file:
            state = decoded(json.loads(file.read(MAX_BYTES)), cells)
    except FileNotFoundError:
        return None
    except NewerFormatError as error:
        raise InputError(f"{path}: {error}") from error
    except (OSError, ValueError, RecursionError, InputError) as error:
        log.warning("saved SOC is unusable; starting from voltage", file=str(path), cause=str(error))
        return {"soc": np.full(cells, np.nan), "soc_variance": np.zeros(cells)}
    state["soc_variance"] += UNSAVED_SOC**2
    return state


def restore_from(estimator: StringEstimator, path: Path) -> None:
    if (state := load_state(path, len(estimator.soc))) is not None:
        estimator.restore(state)


def load_soc(path: Path, cells: int) -> Floats | None:
    state = load_state(path, cells)
    return None if state is None else state["soc"].clip(0, 1)


def save_state(path: Path, state: State) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, json.dumps(encoded(state)).encode())


class StateKeeper:
    """Restores an estimator from `path`, and saves it there from a thread, as `keep` finds that due."""

    def __init__(self, estimator: StringEstimator, path: Path, every_s: float) -> None:
        self._estimator, self._path, self._every_s = estimator, path, every_s
        restore_from(estimator, path)
        self._saved_soc, self._saved_s = np.full(len(estimator.soc), -1.0), -math.inf
        self._failing = False
        self._sent_replacements = self._saved_replacements = estimator.replacements
        self._waiting: queue.SimpleQueue[tuple[State, int] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="soc-saver", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not (np.isnan(self._estimator.soc).all() and self.saved):
            self._send()
        self._waiting.put(None)
        self._thread.join(CLOSE_TIMEOUT_S)

    @property
    def saved(self) -> bool | None:
        """Whether the file holds every replacement so far. None while that write is on its way."""
        if self._failing:
            return False
        return True if self._saved_replacements == self._estimator.replacements else None

    def keep(self, now_s: float) -> None:
        if self._sent_replacements != self._estimator.replacements:
            self._send()
        if now_s - self._saved_s < SOONEST_S or not self._waiting.empty():
            return
        soc = np.nan_to_num(self._estimator.soc, nan=-1.0)
        change = math.inf if self._failing else np.abs(soc - self._saved_soc).max()
        overdue = now_s - self._saved_s >= self._every_s
        if (change > STILL_SOC and overdue) or (change >= UNSAVED_SOC and not self._failing):
            self._saved_soc, self._saved_s = soc, now_s
            self._send()

    def _send(self) -> None:
        self._sent_replacements = self._estimator.replacements
        self._waiting.put((self._estimator.state(), self._sent_replacements))

    def _run(self) -> None:
        while (waiting := self._waiting.get()) is not None:
            state, replacements = waiting
            try:
                save_state(self._path, state)
            except OSError as error:
                if not self._failing:
                    log.warning("cannot save SOC", file=str(self._path), cause=error.strerror)
                self._failing = True
            else:
                self._saved_replacements, self._failing = replacements, False
