"""Energy in and out of the pack, counted across restarts."""

import contextlib
import json
import math
from pathlib import Path

import structlog

from controller.monitor.quantities import ENERGY
from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically

log = structlog.get_logger()

VERSION = 1
JOULES_PER_KWH = 3.6e6


class Meter:
    """Only `saved` is published: a counter that stepped back after a power cut would be taken for a reset."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.counted = _load(path)
        self.saved = dict(self.counted)
        self._failing = False

    def count(self, power_w: float, duration_s: float) -> None:
        self.counted["discharged_kwh" if power_w > 0 else "charged_kwh"] += (
            abs(power_w) * duration_s / JOULES_PER_KWH
        )

    def save(self) -> None:
        """It may block, and may run beside `count`. If the disk refuses, the counters still move on."""
        totals = dict(self.counted)
        if totals == self.saved and not self._failing:
            return
        try:
            self._path.parent.mkdir(0o750, parents=True, exist_ok=True)
            write_atomically(self._path, f"{json.dumps({'version': VERSION, **totals})}\n".encode())
        except OSError as error:
            if not self._failing:
                fix = "set monitor.state_dir"
                log.warning("cannot save the energy", path=str(self._path), cause=error.strerror, fix=fix)
            self._failing = True
        else:
            self._failing = False
        self.saved = totals


def _load(path: Path) -> dict[str, float]:
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] > VERSION:
            raise InputError(f"{path}: written in format {stored['version']}, by a newer packrank")
        totals = {key: float(stored[key]) for key in ENERGY}
        if not all(0 <= total < math.inf for total in totals.values()):
            raise ValueError("a total is negative or no number")
        return totals
    except FileNotFoundError:
        pass
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; see monitor.state_dir") from error
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        aside = path.with_suffix(".damaged")
        log.warning("the saved energy is damaged; counting from zero", kept_as=str(aside), cause=str(error))
        with contextlib.suppress(OSError):
            path.replace(aside)
    return dict.fromkeys(ENERGY, 0.0)
