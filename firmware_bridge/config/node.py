"""The [node] section: the pack node's timing and trip levels. None stands for a share of the period."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from firmware_bridge.config.section import Fraction, NonNegative, Number, Positive, Section

Wait = Annotated[Number, Field(ge=0, le=3600)]
Interval = Annotated[Number, Field(ge=0.0001, le=3600)]


class Node(Section):
    state_period_s: Interval | None = None
    command_timeout_periods: Annotated[Number, Field(gt=1, le=10)] = 2.6
    """Long enough for one lost command and a late next one; short enough to be safe by three periods."""
    measurement_timeout_s: Interval | None = None
    poll_s: Interval = 0.002

    dead_time_s: Wait = 0.001
    switch_timeout_s: Interval = 0.02
    contactor_timeout_s: Interval = 0.2
    unload_timeout_s: Wait | None = None
    idle_current_a: Positive | None = None

    precharge_s: Wait = 0.5
    precharge_timeout_s: Interval = 5.0
    precharge_tolerance: Fraction = 0.05

    trip_delay_s: Wait | None = None
    fast_trip_delay_s: Wait | None = None
    cell_voltage_margin_v: Annotated[NonNegative, Field(le=2)] = 0.1
    temperature_margin_c: Annotated[NonNegative, Field(le=100)] = 3.0
    runaway_margin_c: Annotated[NonNegative, Field(le=100)] = 40.0
    current_margin: Fraction = 0.15
    pack_voltage_margin: Fraction = 0.1

    @model_validator(mode="after")
    def _precharge_can_finish(self) -> Self:
        if self.precharge_timeout_s <= self.precharge_s:
            raise ValueError("precharge_timeout_s must be longer than precharge_s")
        return self
