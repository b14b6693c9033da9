"""A healthy BMS's errors: noise, offsets, the gain of its current sensor, and the steps that it reads in."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from firmware_bridge.arrays import Floats
from hil.config import Plant
from hil.plant.balance import as_sensed
from hil.plant.operation import Operation

DRAWS = 64
OFFSET_STREAM = 1
"""Offsets have random numbers of their own, so that they do not change a seed's noise."""


def voltage_offsets_v(plant: Plant, cells: int) -> Floats:
    drawn = np.random.default_rng([plant.seed, OFFSET_STREAM]).uniform(-1, 1, cells)
    offsets_v: Floats = np.full(cells, plant.voltage_offset_v) + plant.voltage_offset_error_v * drawn
    return offsets_v


class Sensed(NamedTuple):
    voltage_v: Floats
    temperature_c: Floats
    current_a: float
    pack_voltage_v: float


class Sensors:
    """Arrays of errors hold the current's, the string's, each voltage's, and each temperature's."""

    def __init__(self, plant: Plant, cells: int, rng: np.random.Generator) -> None:
        def each(current: float, string: float, voltage: Floats | float, temperature: float) -> Floats:
            return np.concatenate(([current, string], np.full(cells, voltage), np.full(cells, temperature)))

        self._cells, self._gain = cells, 1 + plant.current_gain_error
        noise_v, offsets_v = plant.voltage_noise_v, voltage_offsets_v(plant, cells)
        self._sigmas = each(plant.current_noise_a, noise_v, noise_v, plant.temperature_noise_c)
        self._errors = self._offsets = each(plant.current_offset_a, 0, offsets_v, plant.temperature_offset_c)
        self._steps = plant.current_resolution_a, plant.voltage_resolution_v, plant.temperature_resolution_c
        self._noisy = bool(self._sigmas.any())
        self._exact = not (self._noisy or self._offsets.any() or any(self._steps) or plant.current_gain_error)
        self._draws = self._drawn(rng)
        self._drawn_us: int | None = None

    def read(self, now: Operation, temperature_c: Floats, now_us: int) -> Sensed:
        """Noise is drawn anew only once time has passed."""
        if self._exact:
            return Sensed(now.cell_voltage_v, temperature_c, now.current_a, now.pack_voltage_v)
        if self._noisy and now_us != self._drawn_us:
            self._errors, self._drawn_us = next(self._draws), now_us
        errors, (step_a, step_v, step_c) = self._errors, self._steps
        current_a = self._gain * now.current_a + errors.item(0)
        return Sensed(
            as_sensed(now.cell_voltage_v, errors, 2, step_v),
            as_sensed(temperature_c, errors, 2 + self._cells, step_c),
            round(current_a / step_a) * step_a if step_a else current_a,
            now.pack_voltage_v + errors.item(1),
        )

    def _drawn(self, rng: np.random.Generator) -> Iterator[Floats]:
        while True:
            yield from self._offsets + self._sigmas * rng.standard_normal((DRAWS, len(self._sigmas)))
