"""The [plant.inverter] table."""

from typing import Annotated, Literal

from pydantic import Field

from firmware_bridge.config.converter import Profile
from firmware_bridge.config.section import Fraction, Number, Positive, Section

Quirk = Literal["silent", "ignores_zero", "ignores_discharge_limit", "holds_last", "victron"]


class Inverter(Section):
    """A stock inverter in place of the rig's converter. It needs `hardware = "rig"` and `load.leads`."""

    profile: Profile | None = None
    """The frames that it understands. Default: `bridge.converter.profile`, or else `pylontech`."""
    late_s: Annotated[Number, Field(ge=0, le=3600)] | None = None
    """From a frame to the start of its response. Default: half of `load.response_s`."""
    timeout_s: Positive | None = None
    """It stops after this long without limits. Default: three of their periods."""
    link_farad: Positive = 0.03
    """The capacitance across its battery terminals."""
    cable_henry: Annotated[Number, Field(ge=1e-7)] = 5e-6
    """The inductance of the loop through its cables and the string."""
    cable_ohm: Positive = 0.004
    """The resistance of the cables, the fuse and the capacitor."""
    ripple: Fraction = 0.01
    """The 100 Hz ripple that is left in the BMS's reading, as a share of the current."""
    house_w: Number = 0.0
    """What the house asks of the battery under `packrank plant`, which takes no demand file."""
    quirks: tuple[Quirk, ...] = ()
    """The ways in which it misbehaves, as real ones do."""
