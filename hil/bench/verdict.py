"""Whether the period holds, from the slowest step, the tick's jitter and the bus."""

import math

from controller.config import Config
from controller.service.checks import FRAME_BITS
from firmware_bridge.config.root import MIN_PERIOD_S
from hil.bench.result import BusLoad, Outcome, Verdict

ASSUMED_BITRATE = 500_000
ROOMY_DEADLINE_SHARE = 0.5
"""A run of seconds does not meet the worst step of a year, so half of the deadline is kept in hand."""
ROOMY_BUS_LOAD = 0.7


def bus_load(config: Config, frames_per_period: int, command_frames: int) -> BusLoad:
    """Worked out from the frames counted, since the benchmark never opens the real bus."""
    bitrate = config.bus.bitrate or ASSUMED_BITRATE
    frame_s = FRAME_BITS / bitrate
    return BusLoad(
        frames_per_period=frames_per_period,
        bitrate=bitrate,
        bitrate_assumed=config.bus.bitrate is None,
        load=frames_per_period * frame_s / config.control.period_s,
        command_ms=1e3 * command_frames * frame_s,
    )


def judge(config: Config, step_ms: float, jitter_ms: float, bus: BusLoad) -> Verdict:
    worst_ms = jitter_ms + step_ms + bus.command_ms
    share = worst_ms / (1e3 * config.control.deadline_s)
    # Above 1, the period would have to grow by this factor to leave room.
    strain = max(share / ROOMY_DEADLINE_SHARE, bus.load / ROOMY_BUS_LOAD)
    outcome: Outcome = "missed" if max(share, bus.load) > 1 else "tight" if strain > 1 else "met"
    shortest_s = max(math.ceil(100 * strain * config.control.period_s) / 100, MIN_PERIOD_S)
    return Verdict(outcome=outcome, worst_ms=worst_ms, shortest_period_s=shortest_s)
