"""The [bridge] section: the rig's lines, BMS and converter."""

import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from firmware_bridge.config.bms import Bms, Index, as_list
from firmware_bridge.config.converter import Converter
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.config.section import Idle, KeyProblem, Number, Positive, Section, idle_without

Bias = Literal["as_is", "pull_up", "pull_down", "disabled"]

CELL_ROLES = ("series", "bypass", "series_feedback", "bypass_feedback")
OUTPUT_ROLES = ("series", "bypass", "enable", "contactor", "precharge", "heartbeat")
INPUT_ROLES = (
    "series_feedback",
    "bypass_feedback",
    "contactor_feedback",
    "precharge_feedback",
    "emergency_stop",
)


class Pin(NamedTuple):
    chip: str
    """A path, or a label."""
    line: int | str
    active_low: bool
    bias: Bias


class _Wiring(Section):
    chip: str | None = None
    """The chip's label, name or path. Default: `bridge.gpio.chip`."""
    active_low: bool = False
    """The line is low when active."""
    bias: Bias = "as_is"
    """The chip's own pull resistor."""


class Line(_Wiring):
    line: Index | str
    """An offset on the chip, or the line's name."""


class Lines(_Wiring):
    lines: tuple[Index | str, ...]
    """An offset or name for each cell, in order."""


CellLines = Annotated[tuple[Lines, ...], BeforeValidator(as_list)]
"""A line for each cell in order: one table, or a list of them where the lines are on several chips."""


class Gpio(Section):
    chip: str = "/dev/gpiochip0"
    """For lines that name none. Prefer a label from `gpiodetect`, as numbers change between kernels."""
    series: CellLines
    """Outputs: the cell is in the string."""
    bypass: CellLines | None = None
    """Outputs: the bypass switch is closed. Without them, an inactive `series` line means bypass."""
    enable: Line | None = None
    """Output: the gate drivers may conduct. With one line a cell, the only way to open every switch."""
    contactor: Line
    """Output: the contactor's coil."""
    precharge: Line | None = None
    """Output: the precharge relay's coil."""
    heartbeat: Line | None = None
    """Output: toggles for as long as the node runs without error."""
    series_feedback: CellLines | None = None
    """Inputs: the series switch is closed."""
    bypass_feedback: CellLines | None = None
    """Inputs: the bypass switch is closed."""
    contactor_feedback: Line | None = None
    """Input: the contactor is closed."""
    precharge_feedback: Line | None = None
    """Input: the precharge relay is closed."""
    emergency_stop: Line | None = None
    """Input: stop. Wire it so that a broken wire reads active."""
    relay_time_s: Positive = 0.05
    """How long a relay with no feedback line is taken to need."""
    heartbeat_period_s: Annotated[Number, Field(ge=0.04, le=10)] = 0.1
    """A whole cycle of the heartbeat line."""

    def idle_keys(self) -> Idle:
        yield from idle_without("a heartbeat line", self.heartbeat, "heartbeat_period_s")

    def pins(self) -> dict[str, list[Pin]]:
        """The lines of each role that is wired."""
        pins = {}
        for role in OUTPUT_ROLES + INPUT_ROLES:
            wiring = getattr(self, role)
            if wiring is not None:
                pins[role] = [
                    Pin(_device(group.chip or self.chip), line, group.active_low, group.bias)
                    for group in (wiring if role in CELL_ROLES else [wiring])
                    for line in (group.lines if role in CELL_ROLES else [group.line])
                ]
        return pins

    @model_validator(mode="after")
    def _one_job_per_line(self) -> Self:
        jobs: dict[tuple[str, int | str], str] = {}
        for role, pins in self.pins().items():
            for chip, line, *_ in pins:
                if (chip, line) in jobs:
                    raise KeyProblem(role, f"line {line!r} of {chip!r} is already used by {jobs[chip, line]}")
                jobs[chip, line] = role
        if self.precharge_feedback and not self.precharge:
            raise KeyProblem("precharge_feedback", "there is no precharge line")
        return self


def _device(chip: str) -> str:
    return f"/dev/{chip}" if re.fullmatch(r"gpiochip\d+", chip) else chip


class Bridge(Section):
    gpio: Gpio
    """The lines to the switches and relays."""
    bms: Bms
    """Where the measurements are in the BMS's frames."""
    converter: Converter | None = None
    """How the converter is told its current, or its limits."""
    estimator: Estimator = Estimator()
    """The estimate of each cell's SOC and capacity."""
