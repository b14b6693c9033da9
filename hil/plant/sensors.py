"""A healthy BMS's errors: noise, and the gain and offset of its current sensor."""

import numpy as np

from firmware_bridge.node import Measurements
from hil.config import Plant


class Sensors:
    def __init__(self, plant: Plant, cells: int, rng: np.random.Generator) -> None:
        self._plant = plant
        self._rng = rng
        sigmas = [plant.current_noise_a, *[plant.voltage_noise_v] * (1 + cells)]
        self._sigmas = np.array(sigmas + [plant.temperature_noise_c] * cells)
        self._noisy = bool(self._sigmas.any())
        self._noise = np.zeros_like(self._sigmas)
        self._drawn_us: int | None = None

    def read(self, true: Measurements, now_us: int) -> Measurements:
        """Noise is drawn anew only once time has passed."""
        plant, cells = self._plant, len(true.soc)
        if not (self._noisy or plant.current_gain_error or plant.current_offset_a):
            return true
        if self._noisy and now_us != self._drawn_us:
            self._noise, self._drawn_us = self._sigmas * self._rng.standard_normal(2 + 2 * cells), now_us
        noise = self._noise
        return Measurements(
            true.voltage_v + noise[2 : 2 + cells],
            true.soc,
            true.soh,
            true.temperature_c + noise[2 + cells :],
            true.current_a * (1 + plant.current_gain_error) + plant.current_offset_a + float(noise[0]),
            true.pack_voltage_v + float(noise[1]),
            link_voltage_v=true.link_voltage_v,
            faulty=true.faulty,
        )
