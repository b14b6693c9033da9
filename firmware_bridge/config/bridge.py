"""The [bridge] section: the rig's lines, BMS and converter."""

from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from firmware_bridge.config.bms import Bms, Converter, Estimator, Index
from firmware_bridge.config.section import KeyProblem, Number, Positive, Section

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
    line: int | str
    active_low: bool
    bias: Bias


class _Wiring(Section):
    chip: str | None = None
    active_low: bool = False
    bias: Bias = "as_is"


class Line(_Wiring):
    line: Index | str
    """An offset on the chip, or the line's name."""


class Lines(_Wiring):
    lines: tuple[Index | str, ...]


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


CellLines = Annotated[tuple[Lines, ...], BeforeValidator(_as_list)]
"""A line for each cell in order: one table, or a list of them where the lines are on several chips."""


class Gpio(Section):
    chip: str = "/dev/gpiochip0"
    series: CellLines
    bypass: CellLines | None = None
    """Without it, `series` chooses between the two switches and the gate driver keeps the dead time."""
    enable: Line | None = None
    contactor: Line
    precharge: Line | None = None
    heartbeat: Line | None = None
    series_feedback: CellLines | None = None
    bypass_feedback: CellLines | None = None
    contactor_feedback: Line | None = None
    precharge_feedback: Line | None = None
    emergency_stop: Line | None = None
    relay_time_s: Positive = 0.05
    """How long a relay with no feedback line is taken to need."""
    heartbeat_period_s: Annotated[Number, Field(ge=0.04, le=10)] = 0.1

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
    return chip if "/" in chip else f"/dev/{chip}"


class Bridge(Section):
    gpio: Gpio
    bms: Bms
    converter: Converter | None = None
    estimator: Estimator = Estimator()
