"""A healthy BMS's errors: noise, offsets, the gain of its current sensor, and the steps that it reads in."""

from collections.abc import Iterator

import numpy as np

from controller.mpc.model import CellStates
from firmware_bridge.arrays import Floats
from firmware_bridge.node import Measurements
from hil.config import Plant
from hil.plant.operation import Operation

DRAWS = 64
OFFSET_STREAM = 1
"""Offsets have random numbers of their own, so that they do not change a seed's noise."""


def voltage_offsets_v(plant: Plant, cells: int) -> Floats:
    drawn = np.random.default_rng([plant.seed, OFFSET_STREAM]).uniform(-1, 1, cells)
    offsets_v: Floats = np.full(cells, plant.voltage_offset_v) + plant.voltage_offset_error_v * drawn
    return offsets_v


class Sensors:
    """Each array has the current, the string's voltage, each cell's voltage, and each cell's temperature."""

    def __init__(self, plant: Plant, cells: int, rng: np.random.Generator) -> None:
        def each(current: float, string: float, voltage: Floats | float, temperature: float) -> Floats:
            return np.concatenate(([current, string], np.full(cells, voltage), np.full(cells, temperature)))

        self._cells, self._gain = cells, 1 + plant.current_gain_error
        noise_v, offsets_v = plant.voltage_noise_v, voltage_offsets_v(plant, cells)
        self._sigmas = each(plant.current_noise_a, noise_v, noise_v, plant.temperature_noise_c)
        self._errors = self._offsets = each(plant.current_offset_a, 0, offsets_v, plant.temperature_offset_c)
        steps = each(
            plant.current_resolution_a, 0, plant.voltage_resolution_v, plant.temperature_resolution_c
        )
        self._stepped = np.flatnonzero(steps)
        self._steps = steps[self._stepped]
        self._noisy = bool(self._sigmas.any())
        self._exact = not (self._noisy or self._offsets.any() or steps.any() or plant.current_gain_error)
        self._draws = self._drawn(rng)
        self._drawn_us: int | None = None

    def read(self, now: Operation, state: CellStates, now_us: int) -> Measurements:
        """Noise is drawn anew only once time has passed."""
        cell_v, temperature_c = now.cell_voltage_v, state.temperature_c
        if self._exact:
            return Measurements(
                cell_v, state.soc, state.soh, temperature_c, now.current_a, now.pack_voltage_v
            )
        if self._noisy and now_us != self._drawn_us:
            self._errors, self._drawn_us = next(self._draws), now_us
        read = np.concatenate(((self._gain * now.current_a, now.pack_voltage_v), cell_v, temperature_c))
        read += self._errors
        if len(self._steps):
            read[self._stepped] = np.rint(read[self._stepped] / self._steps) * self._steps
        last = 2 + self._cells
        return Measurements(read[2:last], state.soc, state.soh, read[last:], read.item(0), read.item(1))

    def _drawn(self, rng: np.random.Generator) -> Iterator[Floats]:
        while True:
            yield from self._offsets + self._sigmas * rng.standard_normal((DRAWS, len(self._sigmas)))
