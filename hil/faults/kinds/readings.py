"""Faults of the BMS and of the cells that it measures."""

import math
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from controller.mpc.model import CellStates
from firmware_bridge.config.pack import Limits
from firmware_bridge.config.section import Fraction, Number
from firmware_bridge.node import Measurements
from hil.config import Hardware
from hil.faults.bench import Bench
from hil.faults.hooks import among
from hil.faults.kinds.base import CellFault, Effect, Fault, Keys
from hil.plant import Defects

Misread = Callable[[Measurements], Measurements]

ABSURD: dict[str, dict[str, float]] = {
    "zeros": dict.fromkeys(("voltage_v", "soc", "soh", "temperature_c", "current_a", "pack_voltage_v"), 0.0),
    "full_scale": {"voltage_v": 65.535, "temperature_c": 215.0, "current_a": 3276.7, "soc": 2.55},
    "missing": dict.fromkeys(("voltage_v", "soc", "temperature_c", "current_a", "pack_voltage_v"), math.nan),
    "soc_missing": {"soc": math.nan},
    "soc_zero": {"soc": 0.0},
    "soc_full": {"soc": 1.0},
    "soc_full_scale": {"soc": 2.55},
    "soh_zero": {"soh": 0.0},
}
"""What a BMS sends before it has measured."""


def misreading(bench: Bench, effect: Effect, misread: Misread) -> AbstractContextManager[None]:
    def defect(defects: Defects) -> Defects:
        def read(measured: Measurements) -> Measurements:
            effect.add()
            return misread(defects.misread(measured) if defects.misread else measured)

        return replace(defects, misread=read)

    return bench.pack.with_defect(defect)


class BmsSilent(Fault):
    """Its last readings, the current among them, stay on show."""

    counts = "old readings taken"

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        pack = bench.pack
        with (
            pack.with_defect(lambda defects: replace(defects, bms_silent=True)),
            among(pack.bms_failures_s, bench.now_s),
            among(pack.watchers, lambda: effect.add(pack.plant.pack.measure().age_s > 0)),
        ):
            yield


class BmsAbsurd(CellFault):
    """`cells` is for the readings that each cell has."""

    counts = "absurd readings taken"
    readings: Literal[
        "zeros", "full_scale", "missing", "soc_missing", "soc_zero", "soc_full", "soc_full_scale", "soh_zero"
    ] = "zeros"

    @property
    def may_break_load(self) -> bool:
        return self.readings in ("zeros", "full_scale")

    @property
    def hardware(self) -> Hardware | None:
        """A rig's BMS reports neither SOC nor SOH."""
        return "lagging" if self.readings.startswith(("soc", "soh")) else None

    def may_latch_among(self, faults: Iterable[Fault]) -> bool:
        """An absurd current that comes back cannot be told from a dead short."""
        alike = (
            fault for fault in faults if isinstance(fault, BmsAbsurd) and fault.readings == self.readings
        )
        return self.readings == "full_scale" and any(fault.at_period < self.at_period for fault in alike)

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        chosen = self.chosen(bench)

        def misread(measured: Measurements) -> Measurements:
            absurd: dict[str, Any] = {
                key: np.where(chosen, value, true) if np.ndim(true := getattr(measured, key)) else value
                for key, value in ABSURD[self.readings].items()
            }
            return replace(measured, **absurd)

        # The gateway may go on with the cells that are left.
        failures_s = [] if self.cells else bench.pack.bms_failures_s
        with misreading(bench, effect, misread), among(failures_s, bench.now_s):
            yield

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        # An SOC of zero is absurd only to a gateway that remembers another, which a restarted one does not.
        return {"readings": rng.choice(("zeros", "full_scale", "missing", "soc_missing")), "cells": []}


class CellVoltage(CellFault):
    """The cells read above the upper limit, or, with a negative `beyond_v`, below the lower one."""

    counts = "readings past the limit"
    may_latch = True
    beyond_v: Annotated[Number, Field(ge=-10, le=10)]

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        chosen = self.chosen(bench)
        reading_v = bench.config.limits.cell_voltage_v[self.beyond_v >= 0] + self.beyond_v

        def misread(measured: Measurements) -> Measurements:
            voltage_v = np.where(chosen, reading_v, measured.voltage_v)
            engaged = bench.pack.plant.pack.contacts.series_closed
            added_v = float((voltage_v - measured.voltage_v) @ engaged)
            return replace(measured, voltage_v=voltage_v, pack_voltage_v=measured.pack_voltage_v + added_v)

        return misreading(bench, effect, misread)

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"beyond_v": rng.choice((-0.5, -0.05, 0.05, 0.3))}


class CellHot(CellFault):
    """The cells are heated at once to above the upper limit, and brought to ambient at the end."""

    counts = "node steps with a cell too hot"
    may_latch = True
    may_overdrive = True
    beyond_c: Annotated[Number, Field(gt=0, le=500)]

    @property
    def relies_on(self) -> frozenset[str]:
        return frozenset({"temperature"})

    def temperature_c(self, limits: Limits) -> float:
        return limits.temperature_c[1] + self.beyond_c

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        pack, chosen, (low_c, high_c) = bench.pack, self.chosen(bench), bench.config.limits.charge_window_c

        def at(temperature_c: float) -> Callable[[CellStates], CellStates]:
            return lambda was: replace(was, temperature_c=np.where(chosen, temperature_c, was.temperature_c))

        def look() -> None:
            temperature_c = pack.plant.pack.state.temperature_c
            effect.add(int(temperature_c.min() < low_c or temperature_c.max() > high_c))

        pack.disturb(at(self.temperature_c(bench.config.limits)))
        with among(pack.watchers, look):
            yield
        pack.disturb(at(bench.config.pack.ambient_c))

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"beyond_c": rng.choice((1.0, 10.0, 50.0))}


class CellCold(CellHot):
    """They are cooled to below the lower limit, or below the window for charging."""

    counts = "node steps with a cell too cold"
    since_version = 2
    beyond_c: Annotated[Number, Field(gt=0, le=50)]
    limit: Literal["temperature_c", "charge_temperature_c"] = "temperature_c"

    def temperature_c(self, limits: Limits) -> float:
        span = limits.temperature_c if self.limit == "temperature_c" else limits.charge_window_c
        return span[0] - self.beyond_c

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"beyond_c": rng.choice((1.0, 10.0))}


class CellFaulty(CellFault):
    """The BMS asks for the cells to be left out."""

    counts = "node steps with a cell flagged"

    @contextmanager
    def inject(self, bench: Bench, effect: Effect) -> Iterator[None]:
        pack, cells = bench.pack, frozenset(np.flatnonzero(self.chosen(bench)).tolist())
        with (
            pack.with_defect(lambda defects: replace(defects, faulty_cells=defects.faulty_cells | cells)),
            among(pack.watchers, lambda: effect.add(pack.plant.pack.measure().faulty is not None)),
        ):
            yield


class BmsAlarm(Fault):
    """The BMS asks for the pack to be disconnected."""

    counts = "alarms sent"
    may_latch = True
    since_version = 2

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        return misreading(bench, effect, lambda measured: replace(measured, alarm=True))


class BmsLimit(Fault):
    """The BMS allows only a `share` of each current limit."""

    counts = "limits sent"
    may_latch = True
    blurs_commands = True
    since_version = 2
    share: Fraction = 0.0

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        charge_a, discharge_a = bench.config.limits.current_a

        def limited(share: float) -> Misread:
            limit_a = share * charge_a, share * discharge_a
            return lambda measured: replace(measured, current_limit_a=limit_a)

        # Afterwards it allows plenty. It must still say so: a limit that stops coming counts as zero.
        bench.pack.with_lasting_defect(lambda defects: replace(defects, misread=limited(2.0)))
        return misreading(bench, effect, limited(self.share))

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"share": rng.choice((0.0, 0.1))}
