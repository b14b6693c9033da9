"""How long the simulated hardware takes."""

from typing import NamedTuple, Self

from hil.config import SimConfig

FARAD_OHM = 0.001
"""The default capacitance, times a cell's voltage over the larger current limit: 5 mF for 3.6 V and 18 A."""
STEP_SHARE = 0.4
"""The default inductance holds the surge from one cell's step to this share of the larger current limit."""


class Timing(NamedTuple):
    """The keys of [plant] with the same names. The defaults are those of lagging hardware."""

    relay_close_s: float = 0.02
    relay_open_s: float = 0.03
    arc_s: float = 0.01
    switch_close_s: float = 50e-6
    switch_open_s: float = 200e-6
    converter_delay_s: float = 0.05
    converter_ramp_s: float = 0.03
    link_farad: float = 0.0
    link_henry: float = 0.0
    bms_period_s: float = 0.1
    bms_sweep_s: float = 0.5
    bms_delay_s: float = 0.06

    @classmethod
    def from_config(cls, config: SimConfig) -> Self:
        plant = config.plant
        ohm = config.limits.cell_voltage_v[1] / largest_current_a(config)
        ideal = cls._make(0.0 for _ in cls._fields)
        tick_s = min(max(config.control.period_s / 60, 0.1), 1.0)
        lagging = cls(link_farad=FARAD_OHM / ohm, bms_period_s=tick_s, bms_sweep_s=min(5 * tick_s, 4.0))
        preset = ideal if plant.hardware == "ideal" else lagging
        timing = preset._replace(**{key: v for key in cls._fields if (v := getattr(plant, key)) is not None})
        if plant.link_henry is not None:
            return timing
        return timing._replace(link_henry=timing.link_farad * (ohm / STEP_SHARE) ** 2)

    @property
    def sweep_ticks(self) -> int:
        return max(1, round(self.bms_sweep_s / self.bms_period_s))

    @property
    def converter_s(self) -> float:
        """From a set-point to that current."""
        return self.converter_delay_s + self.converter_ramp_s


def largest_current_a(config: SimConfig) -> float:
    return max(-config.limits.current_a[0], config.limits.current_a[1])
