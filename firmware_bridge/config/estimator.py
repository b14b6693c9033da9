"""The [bridge.estimator] section: where the estimate starts, and how far it trusts what it is told."""

from typing import Annotated

from pydantic import Field

from firmware_bridge.config.section import (
    FilePath,
    Fraction,
    Idle,
    NonNegative,
    Number,
    Positive,
    Section,
    idle_without,
)

Health = Annotated[Number, Field(gt=0, le=1.2)]


class Estimator(Section):
    state_file: FilePath | None = None
    """Where what has been learned is kept between runs. Default: nowhere."""
    save_every_s: Annotated[Number, Field(ge=1)] = 60.0
    """The longest time between saves while the estimate changes."""
    initial_soc: Fraction | tuple[Fraction, ...] | None = None
    """One value or a list, used until there is a state file. Default: from voltage."""
    initial_soc_sigma: Fraction = 0.01
    """The standard deviation of `initial_soc`."""
    soh: Health | tuple[Health, ...] = 1.0
    """Capacity as a share of `cell.capacity_ah`, until it has been learned. One value or a list."""
    soh_sigma: Annotated[Number, Field(ge=0, le=0.5)] = 0.1
    """The standard deviation of `soh`. With 0, capacity is not learned."""
    voltage_error_v: Positive = 0.015
    """How far a rested cell may still read from its description, once the pack has learned its errors."""
    description_error: Annotated[Number, Field(ge=0, le=3)] = 1.0
    """How unlike the cells their description may be: 1 for a preset, and 0.2 for one from `packrank fit`."""
    resistance_error: Fraction = 0.3
    """How wrong `cell.r0_ohm` and `cell.r1_ohm` may be, as a share. With 0, resistance is not learned."""
    current_offset_a: NonNegative | None = None
    """The standard deviation of the current sensor's offset. Default: 0.005 C."""
    time_constant_s: Positive = 10.0
    """How long voltage readings take to make the estimate as sure as they are."""

    def idle_keys(self) -> Idle:
        yield from idle_without("state_file", self.state_file, "save_every_s")
        yield from idle_without("initial_soc", self.initial_soc is not None, "initial_soc_sigma")
