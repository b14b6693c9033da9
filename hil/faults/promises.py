"""What the product promises, as figures. None is read from the code under test."""

import math
from dataclasses import dataclass
from typing import Self

from firmware_bridge.config.pack import Limits
from hil.config import SimConfig
from hil.plant.timing import Timing, largest_current_a
from hil.rig.description import inverter

SAFE_PERIODS = 3
RECOVERY_PERIODS = 12
STOPPING_S = 1.0
"""On hardware that takes time: from a zero set-point to open relays and bypassed cells."""
FOLLOWING_S = 0.1
"""For paced waves, and for the node to notice that the converter has followed."""
SOC_MARGIN = 0.01
"""Beyond empty and full."""


@dataclass(frozen=True)
class Promises:
    """Times in seconds."""

    lost_s: float
    """From the last command or true data to a zero set-point."""
    blind_s: float
    """How much longer it may take where the data fail at a BMS that is slow for the period."""
    safe_s: float
    """From the last command or true data, or from a latch, to the safe state."""
    trip_s: float
    """The longest that the pack stays past a trip margin when a fault has put it there."""
    switching_s: float
    """The longest that a change of pattern pauses."""
    replug_s: float
    """For a set-point to reach a converter that has been plugged in again."""
    recovery_periods: int
    """From a fault's end to power."""
    late_periods: int
    """By how many whole periods the power may lag its request."""

    @classmethod
    def from_config(cls, config: SimConfig) -> Self:
        node, plant, period_s = config.node, config.plant, config.control.period_s
        timing = Timing.from_config(config)
        converter_s, on_rig = timing.converter_s, plant.hardware == "rig"
        lags = plant.hardware != "ideal" or converter_s > 0
        current_age_s = on_rig * (timing.bms_period_s + timing.bms_delay_s)
        # The bridge rides through lost frames for two sweeps.
        sensing_s = on_rig * (2 * timing.bms_sweep_s + 4 * timing.bms_period_s + timing.bms_delay_s)
        lost_s = SAFE_PERIODS * period_s
        stopping_s = lags * max(STOPPING_S, (node.unload_timeout_s or 0) + node.contactor_timeout_s)
        if on_rig and inverter(config) and node.unload_timeout_s is None:
            stopping_s += config.load.response_s  # it has no enable wire, so the node waits for it
        following_s = lags * (converter_s + 2 * current_age_s + FOLLOWING_S)
        following_s += lags * node.wave_interval_s * config.pack.cells
        restart_s = node.precharge_s + 1.0 + stopping_s + sensing_s  # the link waits 1 s between two tries
        return cls(
            lost_s=lost_s,
            blind_s=max(sensing_s + period_s - lost_s, 0.0),
            safe_s=lost_s + stopping_s,
            trip_s=lost_s + sensing_s + stopping_s + 3 * node.settling_s,
            switching_s=node.switch_timeout_s + node.dead_time_s + 2 * node.poll_s + following_s,
            replug_s=timing.bms_period_s + FOLLOWING_S,
            recovery_periods=RECOVERY_PERIODS + math.ceil(restart_s / period_s),
            late_periods=int(following_s / period_s) if lags else 0,
        )


def trip_limits(config: SimConfig) -> Limits:
    """The limits with their trip margins. SOC has none, so it is held to what a cell can take."""
    limits, node = config.limits, config.node
    idle_a = node.idle_current_a or 0.02 * largest_current_a(config)

    def wider(span: tuple[float, float], below: float, above: float | None = None) -> tuple[float, float]:
        return span[0] - below, span[1] + (below if above is None else above)

    return limits.model_copy(
        update={
            "cell_voltage_v": wider(limits.cell_voltage_v, node.cell_voltage_margin_v),
            "pack_voltage_v": wider(
                limits.pack_voltage_v, *(node.pack_voltage_margin * v for v in limits.pack_voltage_v)
            ),
            "current_a": wider(
                limits.current_a, *(node.current_margin * abs(a) + idle_a for a in limits.current_a)
            ),
            "soc": wider((0.0, 1.0), SOC_MARGIN),
            "temperature_c": wider(limits.temperature_c, node.temperature_margin_c),
            "charge_temperature_c": wider(limits.charge_window_c, node.temperature_margin_c),
            **{key: () for key in type(limits).model_fields if "_a_by_" in key},
        }
    )
