"""Requests from a file that another program, or a person, keeps writing."""

import re
import stat
import threading
from pathlib import Path
from typing import Self

import numpy as np
import structlog

from controller.config import Config
from controller.gateway.orders import MAX_POWER_W, REQUESTS, Request, Source
from firmware_bridge.errors import InputError
from firmware_bridge.inputs.series import Demand, read_requests
from firmware_bridge.inputs.text import read_text

log = structlog.get_logger()

MAX_BYTES = 1 << 20
MAX_PERIODS = 200_000
LOOKS_A_PERIOD = 5
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def read_profile(path: Path, period_s: float, hold_periods: int) -> Demand:
    """A lone number of watts for `hold_periods`, or a table of power or current over time."""
    text = read_text(path).strip()
    if not text:
        return _nothing()
    if _NUMBER.fullmatch(text):
        if abs(float(text)) > MAX_POWER_W:
            raise InputError(f"{path}: the power is beyond the limit of {MAX_POWER_W:g} W")
        return Demand(np.full(hold_periods, float(text)), "w")
    return read_requests(path, period_s, MAX_PERIODS)


def _nothing() -> Demand:
    return Demand(np.zeros(0), "w")


class PowerFile:
    """Plays the file from its start each time it changes. A thread does the reading.

    What the file holds when the service starts is not played: it may have been written long ago.
    """

    def __init__(self, path: Path, config: Config) -> None:
        self._path = path
        self._period_s = config.control.period_s
        self._horizon = config.control.horizon
        self._hold_periods = config.service.power_timeout_periods
        self._seen = self._handled = self._signature()
        self._latest = _nothing()
        self._taken = self._playing = self._latest
        self._since_s = 0.0
        self._closing = threading.Event()

    def __enter__(self) -> Self:
        log.info("power will follow the file once it is written or touched", path=str(self._path))
        threading.Thread(target=self._run, name="power-file", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()

    def order(self, time_s: float) -> Request | None:
        """The request and preview at `time_s`, or None once the profile has run out."""
        index = round((time_s - self._since_s) / self._period_s)
        if (latest := self._latest) is not self._taken:
            self._taken = latest
            if len(latest.values):
                self._playing, self._since_s, index = latest, time_s, 0
            else:  # emptied, removed or unreadable, which may only be a writer halfway through
                self._playing = self._playing._replace(
                    values=self._playing.values[: index + self._hold_periods - 1]
                )
        window, kind = self._playing.values[index : index + self._horizon], REQUESTS[self._playing.unit]
        return kind(tuple(window.tolist()), self._period_s, Source.FILE) if len(window) else None

    def look(self) -> None:
        """Read the file if it has changed. A large one must first hold still, as it is written in pieces."""
        before, self._seen = self._seen, self._signature()
        seen = self._seen
        if seen == self._handled or (seen is not None and seen[0] > 64 and seen != before):
            return
        self._handled = seen
        try:
            if seen is not None and seen[0] > MAX_BYTES:
                raise InputError(f"{self._path}: a power file is limited to {MAX_BYTES >> 20} MB")
            self._latest = (
                read_profile(self._path, self._period_s, self._hold_periods) if seen else _nothing()
            )
        except InputError as error:
            log.warning("ignoring the power file", cause=str(error))
            self._latest = _nothing()

    def _signature(self) -> tuple[int, int, int] | None:
        # Times are only compared for equality, so the wall clock may jump.
        try:
            status = self._path.stat()
        except OSError:
            return None
        return (status.st_size, status.st_ino, status.st_mtime_ns) if stat.S_ISREG(status.st_mode) else None

    def _run(self) -> None:
        while not self._closing.wait(self._period_s / LOOKS_A_PERIOD):
            self.look()
