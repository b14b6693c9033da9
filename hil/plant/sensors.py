"""A healthy BMS's errors: noise, and the gain and offset of its current sensor."""

from dataclasses import replace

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
        gain = 1 + plant.current_gain_error
        return replace(
            true,
            voltage_v=true.voltage_v + noise[2 : 2 + cells],
            temperature_c=true.temperature_c + noise[2 + cells :],
            current_a=gain * true.current_a + plant.current_offset_a + float(noise[0]),
            pack_voltage_v=true.pack_voltage_v + float(noise[1]),
        )
