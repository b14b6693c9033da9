"""Faults of one sensor, in a BMS that goes on reporting as if all were well."""

import math
import random
from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import Field

from firmware_bridge.arrays import Floats
from firmware_bridge.config.section import Number, Positive
from firmware_bridge.node import Measurements
from hil.config import SimConfig
from hil.faults.bench import Bench
from hil.faults.kinds.base import CellFault, Effect, Keys
from hil.faults.kinds.readings import misreading
from hil.plant.timing import largest_current_a

Sensor = Literal["voltage", "temperature", "current", "pack_voltage", "link_voltage"]
SENSORS: tuple[Sensor, ...] = get_args(Sensor)
FIELDS = {
    "voltage": "voltage_v",
    "temperature": "temperature_c",
    "current": "current_a",
    "pack_voltage": "pack_voltage_v",
    "link_voltage": "link_voltage_v",
}

Falsify = Callable[[Floats], Floats]


def _gross_error(sensor: Sensor, config: SimConfig) -> float:
    """Far more than a healthy sensor's, yet not absurd."""
    if sensor == "current":
        return 0.2 * largest_current_a(config)
    return {"voltage": 0.2, "temperature": 10.0}.get(sensor, 0.2 * config.limits.pack_voltage_v[0])


class SensorFault(CellFault):
    """`cells` is for the sensors that each cell has."""

    counts = "false readings taken"
    may_latch = True
    blurs_commands = True
    since_version = 2
    sensor: Sensor | Literal["all"]

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        return SENSORS if self.sensor == "all" else (self.sensor,)

    @property
    def may_break_load(self) -> bool:
        return "current" in self.sensors

    @property
    def defeats(self) -> frozenset[str]:
        return frozenset(self.sensors)

    @abstractmethod
    def falsify(self, sensor: Sensor, bench: Bench) -> Falsify:
        """From true values to readings. It is made as the fault begins."""

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        chosen = self.chosen(bench)
        falsifiers = {FIELDS[sensor]: self.falsify(sensor, bench) for sensor in self.sensors}

        def misread(measured: Measurements) -> Measurements:
            readings: dict[str, Any] = {}
            for field, falsify in falsifiers.items():
                true = np.asarray(getattr(measured, field))
                readings[field] = np.where(chosen, falsify(true), true) if true.ndim else float(falsify(true))
            return replace(measured, **readings)

        return misreading(bench, effect, misread)

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"sensor": rng.choice(SENSORS)}


class SensorFrozen(SensorFault):
    def falsify(self, sensor: Sensor, bench: Bench) -> Falsify:
        last = np.array(getattr(bench.pack.present_readings(), FIELDS[sensor]))
        return lambda _: last


class SensorOffset(SensorFault):
    reads: Literal["high", "low"] = "high"
    by: Positive | None = None
    """In volts, amperes or kelvin."""

    def falsify(self, sensor: Sensor, bench: Bench) -> Falsify:
        offset = (self.by or _gross_error(sensor, bench.config)) * (1 if self.reads == "high" else -1)
        return lambda true: true + offset

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return super().draw(rng) | {"reads": rng.choice(("high", "low"))}


class SensorReversed(SensorFault):
    def falsify(self, sensor: Sensor, bench: Bench) -> Falsify:
        return np.negative


class SensorDead(SensorFault):
    reads: Literal["nothing", "zero"] = "nothing"

    def falsify(self, sensor: Sensor, bench: Bench) -> Falsify:
        return lambda true: np.full_like(true, math.nan if self.reads == "nothing" else 0.0)

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return super().draw(rng) | {"reads": rng.choice(("nothing", "zero"))}


class SensorNoisy(SensorFault):
    by: Positive | None = None
    """The standard deviation."""

    def falsify(self, sensor: Sensor, bench: Bench) -> Falsify:
        sigma = self.by or _gross_error(sensor, bench.config) / 2
        rng = np.random.default_rng(bench.rng.getrandbits(32))
        return lambda true: true + sigma * rng.standard_normal(true.shape)


class SenseWireLoose(CellFault):
    """The wire between each listed cell and the next floats, so one reads high and the other as far low."""

    counts = "false readings taken"
    may_latch = True
    since_version = 2
    by_v: Annotated[Number, Field(ge=-10, le=10)] = 0.3

    @property
    def defeats(self) -> frozenset[str]:
        return frozenset({"voltage"})

    def inject(self, bench: Bench, effect: Effect) -> AbstractContextManager[None]:
        error_v = np.zeros(bench.config.pack.cells)
        for cell in self.cells or (1,):
            lower = min(cell, len(error_v) - 1) - 1  # the last cell shares its wire with the one before
            error_v[lower : lower + 2] += self.by_v, -self.by_v
        return misreading(bench, effect, lambda was: replace(was, voltage_v=was.voltage_v + error_v))

    @classmethod
    def draw(cls, rng: random.Random) -> Keys:
        return {"by_v": rng.choice((-0.3, 0.3, 1.0))}
