"""Energy in and out of the pack, counted across restarts."""

import contextlib
import json
import math
from pathlib import Path
from typing import NamedTuple

import structlog

from controller.monitor.quantities import ENERGY
from firmware_bridge.errors import InputError
from firmware_bridge.files import write_atomically

log = structlog.get_logger()

VERSION = 1
JOULES_PER_KWH = 3.6e6
SERVICE_KEYS = (*ENERGY, "since_s")

Totals = dict[str, float]


class _Account(NamedTuple):
    """Replaced whole, so that a save from another thread never sees half a booking."""

    totals: Totals
    since_s: float | None
    service: Totals | None
    """The service's own count, as last heard."""


class Meter:
    """Only `saved` is published: a counter that stepped back after a power cut would be taken for a reset."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._account = _load(path)
        self.saved = self.counted
        self._failing = False

    @property
    def counted(self) -> Totals:
        return self._account.totals

    @property
    def since_s(self) -> float | None:
        """The Unix time at which the totals began, if that is known."""
        return self._account.since_s

    def follow(self, service: Totals) -> None:
        """Book what the service has counted since it was last heard, however long ago that was."""
        totals, since_s, heard = self._account
        same_count = heard is not None and heard["since_s"] == service["since_s"]
        before = heard if heard and same_count else dict.fromkeys(ENERGY, 0.0)
        booked = {key: totals[key] + max(service[key] - before[key], 0.0) for key in ENERGY}
        since_s = since_s if any(totals.values()) else service["since_s"]
        self._account = _Account(booked, since_s, {key: service[key] for key in SERVICE_KEYS})

    def count(self, power_w: float, duration_s: float) -> None:
        """For a service of an earlier release, which does not count."""
        key = "discharged_kwh" if power_w > 0 else "charged_kwh"
        total = self.counted[key] + abs(power_w) * duration_s / JOULES_PER_KWH
        self._account = self._account._replace(totals=self.counted | {key: total})

    def save(self) -> None:
        """It may block, and may run beside the counting. If the disk refuses, the counters still move on."""
        totals, since_s, service = self._account
        if totals == self.saved and not self._failing:
            return
        try:
            self._path.parent.mkdir(0o750, parents=True, exist_ok=True)
            stored = {"version": VERSION, **totals, "since_s": since_s, "service": service}
            write_atomically(self._path, f"{json.dumps(stored)}\n".encode())
        except OSError as error:
            if not self._failing:
                fix = "set monitor.state_dir"
                log.warning("cannot save the energy", path=str(self._path), cause=error.strerror, fix=fix)
            self._failing = True
        else:
            self._failing = False
        self.saved = totals


def _load(path: Path) -> _Account:
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] > VERSION:
            raise InputError(f"{path}: written in format {stored['version']}, by a newer packrank")
        totals = {key: float(stored[key]) for key in ENERGY}
        service = {key: float(stored["service"][key]) for key in SERVICE_KEYS if stored.get("service")}
        since_s = float(stored.get("since_s") or 0.0)
        if not all(0 <= value < math.inf for value in (*totals.values(), *service.values(), since_s)):
            raise ValueError("a total is negative or no number")
        return _Account(totals, since_s or None, service or None)
    except FileNotFoundError:
        pass
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; see monitor.state_dir") from error
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        aside = path.with_suffix(".damaged")
        log.warning("the saved energy is damaged; counting from zero", kept_as=str(aside), cause=str(error))
        with contextlib.suppress(OSError):
            path.replace(aside)
    return _Account(dict.fromkeys(ENERGY, 0.0), None, None)
