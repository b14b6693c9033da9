"""The [load] section: a drive or charger that sets its own current."""

from typing import Annotated

from pydantic import Field

from firmware_bridge.config.section import Idle, Number, Positive, Range, Section, idle_without


class Load(Section):
    leads: bool = False
    """The load sets the current, and is sent limits to keep. Requests are then ignored."""
    cells: Annotated[int, Field(strict=True, ge=1)] | None = None
    """Keep exactly this many cells in the string, with the others as spares. Default: any number."""
    voltage_v: Range | None = None
    """The window that the string is held in. Default: `limits.pack_voltage_v`."""
    response_s: Annotated[Number, Field(ge=0, le=3600)] = 2.0
    """How long the load may take to follow a lower limit."""
    tolerance_a: Positive | None = None
    """How far past a limit it may be. Default: 2 % of the larger current limit."""

    def idle_keys(self) -> Idle:
        yield from idle_without("load.leads = true", self.leads, "voltage_v", "response_s", "tolerance_a")
