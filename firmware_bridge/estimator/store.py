"""The estimator's state on disk. It is written whole or not at all, and never from the control loop."""

import json
import math
import threading
import zlib
from pathlib import Path
from typing import Self

import numpy as np
import structlog

from firmware_bridge.arrays import Floats
from firmware_bridge.errors import InputError
from firmware_bridge.estimator.string import StringEstimator
from firmware_bridge.files import write_atomically

log = structlog.get_logger()

VERSION = 1
MAX_BYTES = 1 << 20
CLOSE_TIMEOUT_S = 3.0


def load_soc(path: Path, cells: int) -> Floats | None:
    """Return the saved SOC, or None if there is none. A damaged file is reported and gives NaN."""
    try:
        with path.open("rb") as file:
            saved = json.loads(file.read(MAX_BYTES))
        if saved["version"] > VERSION:
            raise InputError(
                f"{path}: written by a newer packrank (version {saved['version']}); upgrade this one"
            )
        if saved["crc32"] != _checksum(saved["soc"]):
            raise ValueError("the checksum is wrong")
        soc = np.array(saved["soc"], dtype=float)
        if soc.shape != (cells,) or (soc < 0).any() or (soc > 1).any():
            raise ValueError(f"it holds no SOC for {cells} cells")
    except FileNotFoundError:
        return None
    except (OSError, ValueError, LookupError, TypeError, RecursionError, OverflowError) as error:
        log.warning("saved SOC is unusable; starting from voltage", file=str(path), cause=str(error))
        return np.full(cells, np.nan)
    return soc


def save_soc(path: Path, soc: Floats) -> None:
    values = [None if math.isnan(value) else value for value in soc.tolist()]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(
        path, json.dumps({"version": VERSION, "soc": values, "crc32": _checksum(values)}).encode()
    )


def _checksum(values: object) -> int:
    return zlib.crc32(json.dumps(values).encode())


class SocSaver:
    """Saves the latest offered SOC from a thread, every `every_s` and on leaving the context."""

    def __init__(self, path: Path, every_s: float) -> None:
        self._path = path
        self._every_s = every_s
        self._offered: Floats | None = None
        self._saved: Floats | None = None
        self._failing = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="soc-saver", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(CLOSE_TIMEOUT_S)

    def offer(self, soc: Floats) -> None:
        self._offered = soc.copy()

    def _run(self) -> None:
        while not self._closing.wait(self._every_s):
            self._save()
        self._save()

    def _save(self) -> None:
        soc = self._offered
        if soc is None or np.isnan(soc).all():
            return
        if self._saved is not None and np.allclose(soc, self._saved, rtol=0, atol=1e-5, equal_nan=True):
            return  # a pack at rest should not wear out an SD card
        try:
            save_soc(self._path, soc)
        except OSError as error:
            if not self._failing:
                log.warning("cannot save SOC", file=str(self._path), cause=error.strerror)
            self._failing = True
        else:
            self._saved, self._failing = soc, False


class StateKeeper(SocSaver):
    """Restores the estimator from `path`, and saves it there whenever `offer` finds that due."""

    def __init__(self, estimator: StringEstimator, path: Path, every_s: float) -> None:
        super().__init__(path, every_s)
        self._estimator = estimator
        if (soc := load_soc(path, len(estimator.soc))) is not None:
            estimator.soc = soc

    def keep(self, now_s: float) -> None:
        self.offer(self._estimator.soc)
