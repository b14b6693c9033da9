"""The [node] section: the pack node's timing and trip levels."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from firmware_bridge.config.section import Fraction, NonNegative, Number, Positive, Section

Wait = Annotated[Number, Field(ge=0, le=3600)]
Interval = Annotated[Number, Field(ge=0.0001, le=3600)]

_HARDWARE_WAITS = ("dead_time_s", "wave_interval_s", "relay_time_s", "arc_time_s")


class Node(Section):
    state_period_s: Interval | None = None
    """Between the node's reports of the pack's state. Default: one period."""
    command_timeout_periods: Annotated[Number, Field(gt=1, le=10)] = 2.6
    """How long a command stays in force. The default survives one lost command and a late next one."""
    measurement_timeout_s: Interval | None = None
    """The oldest that a reading may be. Default: two periods."""
    poll_s: Interval = 0.002
    """Between looks at feedback that the node is waiting for."""

    dead_time_s: Wait = 0.001
    """How long both switches of a cell stay open; 0 if the gate drivers make their own dead time."""
    wave_interval_s: Wait = 0.005
    """Between one-cell steps of the string's voltage; 0 takes them at once, whatever the converter does."""
    switch_timeout_s: Interval = 0.02
    """For a cell's switches to follow."""
    relay_time_s: Wait = 0.06
    """The longest that the contactor or precharge relay takes to move. It is waited out despite feedback."""
    arc_time_s: Wait = 0.04
    """A further wait before bypassing, when the contactor may have opened under load."""
    contactor_timeout_s: Interval = 0.2
    """For the feedback of the contactor or precharge relay to follow."""
    unload_timeout_s: Wait | None = None
    """The longest wait for zero current. Default: 0.75 s, 0.15 periods or a leading load's response."""
    idle_current_a: Positive | None = None
    """Counts as no current. Default: 2 % of the larger current limit."""

    precharge_s: Wait = 0.5
    """The shortest precharge."""
    precharge_timeout_s: Interval = 5.0
    """The longest precharge."""
    precharge_tolerance: Fraction = 0.05
    """How near the link must come to the string's voltage, as a fraction."""

    settling_s: Interval = 2.0
    """The longest that the converter takes to reach a set-point, and the current reading to show it."""
    tracking_tolerance: Fraction = 0.1
    """How far the current may be from its set-point, as a fraction of it."""
    tracking_tolerance_a: Positive | None = None
    """How much further it may be for a second. Default: 5 % of the larger current limit."""
    creep_current_a: Positive | None = None
    """How much further for good; above the sensor's offset. Default: half of `idle_current_a`."""
    creep_soc: Annotated[Number, Field(gt=0, le=1)] = 0.001
    """The charge that may flow beyond that, as a fraction of a cell's capacity."""
    sweep_s: Interval = 5.0
    """The longest that a change takes to show in a cell's voltage reading."""
    frozen_v: Positive = 0.03
    """A change in a cell's voltage that its reading cannot miss; at least three of the BMS's steps."""
    sense_wire_v: Positive = 0.1
    """How far neighbours may read above and below what their SOC allows, before both count as lost."""

    trip_delay_s: Wait | None = None
    """How long a voltage or temperature must stay past its margin. Default: two periods, or 0.75 s."""
    fast_trip_delay_s: Wait | None = None
    """The same for overcurrent and invalid readings. Default: 0.1 s, or one period if shorter."""
    cell_voltage_margin_v: Annotated[NonNegative, Field(le=2)] = 0.1
    """Beyond `limits.cell_voltage_v`."""
    temperature_margin_c: Annotated[NonNegative, Field(le=100)] = 3.0
    """Beyond both temperature windows, and along the current limits by temperature."""
    soc_margin: Fraction = 0.03
    """Along the current limits by SOC."""
    runaway_margin_c: Annotated[NonNegative, Field(le=100)] = 40.0
    """Above the upper temperature limit, where even a bypassed or resting cell trips."""
    current_margin: Fraction = 0.15
    """Beyond every current limit, as a fraction, plus `idle_current_a`."""
    pack_voltage_margin: Fraction = 0.1
    """Beyond `limits.pack_voltage_v`, as a fraction."""

    def for_ideal_hardware(self) -> Self:
        """Without the waits that only real switches and relays need, except those set to other values."""
        fields = type(self).model_fields
        unset = (key for key in _HARDWARE_WAITS if getattr(self, key) == fields[key].default)
        return self.model_copy(update=dict.fromkeys(unset, 0.0))

    @model_validator(mode="after")
    def _precharge_can_finish(self) -> Self:
        if self.precharge_timeout_s <= self.precharge_s:
            raise ValueError("precharge_timeout_s must be longer than precharge_s")
        return self
