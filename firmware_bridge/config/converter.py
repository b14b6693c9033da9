"""The [bridge.converter] table."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from firmware_bridge.config.bms import Condition, Direction, as_list
from firmware_bridge.config.bus import Bus
from firmware_bridge.config.section import (
    FilePath,
    Idle,
    KeyProblem,
    NonNegative,
    Number,
    Positive,
    Section,
    idle_without,
)

PROFILES = Path(__file__).parents[1] / "bms" / "profiles"
Profile = Literal["pylontech", "sma"]


class Outgoing(Section):
    """A signal that carries one of the summary's values."""

    signal: str
    """`Signal` or `Message.Signal`."""
    unit: str | None = None
    """Default: the DBC's."""
    positive: Direction = "discharge"
    """For current and power: what a positive value does to the battery."""
    unknown: Annotated[int, Field(strict=True)] | None = None
    """The raw value that means "not known". Default: J1939's, or else the frame is left out meanwhile."""
    on: Number = 1.0
    """For an alarm or a warning: the value while it is raised."""
    off: Number = 0.0
    """And the value while it is not."""


def _as_tables(value: Any) -> Any:
    return [{"signal": each} if isinstance(each, str) else each for each in as_list(value)]


Mapped = dict[str, Annotated[tuple[Outgoing, ...], BeforeValidator(_as_tables)]]
"""For each value's name: a signal, a table, or a list of them."""


class ConverterLimits(Section):
    """Signals that tell a leading load what it may do."""

    charge_a: str | None = None
    """The signal for the charge current limit."""
    discharge_a: str | None = None
    """The signal for the discharge current limit."""
    lowest_v: str | None = None
    """The signal for the bottom of the voltage range."""
    highest_v: str | None = None
    """The signal for the top of the voltage range."""
    negative: Direction | None = None
    """The current limit that is sent as a negative number. Default: neither."""
    may_charge: str | None = None
    """A signal that is 1 while the charge limit is above zero."""
    may_discharge: str | None = None
    """A signal that is 1 while the discharge limit is above zero."""
    zero_a: Annotated[NonNegative, Field(le=1)] = 0.0
    """What is sent for a current limit of zero. Give 0.1 to an inverter that takes zero for no limit."""
    rise_after_s: Annotated[NonNegative, Field(le=3600)] = 0.0
    """A limit falls at once, but rises only when more has been allowed for this long, and then halfway."""
    follow_string: bool = False
    """`highest_v` is a charge voltage that follows the string, and not just the top of the window."""

    @model_validator(mode="after")
    def _limits_a_current(self) -> Self:
        if self.charge_a is None and self.discharge_a is None:
            raise ValueError("give charge_a, discharge_a or both")
        return self


class ConverterStatus(Condition):
    startup_s: Positive | None = None
    """For a converter that needs the DC link to run: judge it only this long after connecting."""


class Converter(Section):
    profile: Profile | None = None
    """A stock inverter's protocol, which fills in the other keys. Use `sma` for Victron too."""
    dbc: FilePath | Annotated[tuple[FilePath, ...], Field(min_length=1)]
    """The converter's DBC, or a list of them. A profile brings its own, and these are added to it."""
    signal: str | None = None
    """The current set-point's `Signal` or `Message.Signal`. Needed unless the load leads."""
    positive: Direction | None = None
    """What a positive set-point does to the battery."""
    unit: str | None = None
    """A or mA, for the set-point and the current limits. Default: the DBC's."""
    limits: ConverterLimits | None = None
    """Where the limits go, when the load leads."""
    summary: Mapped = Field(default_factory=dict)
    """Where the values of the pack's summary go, as in `usable_soc = "State.Soc"`."""
    alarms: Mapped = Field(default_factory=dict)
    """Where each of the summary's alarms goes, or `any`. Several may share a signal."""
    warnings: Mapped = Field(default_factory=dict)
    """The same for its warnings."""
    texts: dict[str, str] = Field(default_factory=dict)
    """ASCII text for signals of whole bytes, such as a maker's name. It is padded with spaces."""
    enable: str | None = None
    """A signal that is 1 while the contactor is closed."""
    counter: str | None = None
    """A signal that counts its frames."""
    constants: dict[str, Number | str] = Field(default_factory=dict)
    """A number or value name for every other signal of these messages, except their multiplexers."""
    period_s: Annotated[Number, Field(ge=0.01)] = 0.1
    """The frames go out this often, and at once on a change."""
    gap_s: Annotated[NonNegative, Field(le=10)] = 0.0
    """The least time from one set of frames to the next. A stop does not wait for it."""
    wake_s: NonNegative = 0.0
    """For a converter that is dark until the pack connects: how long its bus may then stay down."""
    pad: bool = False
    """Fill short frames with zeros to eight bytes, as Sol-Ark asks."""
    status: ConverterStatus | None = None
    """Signals from the converter. The pack stops while they are missing or report a fault."""
    bus: Bus | None = None
    """The converter's own bus, with the keys of [bus]. Default: that bus."""

    def idle_keys(self) -> Idle:
        yield from idle_without("signal", self.signal, "positive")

    @property
    def summarises(self) -> bool:
        """Whether anything that is sent depends on the state of the cells."""
        return bool(
            self.summary or self.alarms or self.warnings or (self.limits and self.limits.follow_string)
        )

    @property
    def presents(self) -> bool:
        """Whether it is told more than the orders as they come."""
        return self.summarises or bool(self.limits and self.limits.rise_after_s)

    @model_validator(mode="before")
    @classmethod
    def _start_from_profile(cls, table: Any) -> Any:
        if not isinstance(table, dict) or table.get("profile") is None:
            return table
        name = str(table["profile"]).strip().lower()
        if name not in get_args(Profile):
            hint = "; Victron speaks sma" if name == "victron" else ""
            raise KeyProblem("profile", f"packrank has {' and '.join(get_args(Profile))}{hint}")
        merged = tomllib.loads((PROFILES / f"{name}.toml").read_text(encoding="utf-8"))
        for key, value in table.items():
            both = isinstance(value, dict) and isinstance(merged.get(key), dict)
            merged[key] = merged[key] | value if both else value
        added = [path for path in as_list(table.get("dbc", [])) if Path(str(path)).parent != PROFILES]
        return merged | {"profile": name, "dbc": [PROFILES / f"{name}.dbc", *added]}

    @model_validator(mode="after")
    def _has_something_to_send(self) -> Self:
        if self.signal is None and self.limits is None:
            raise KeyProblem("signal", "is needed, or limits or a profile for a load that leads")
        if self.gap_s > self.period_s:
            raise KeyProblem("period_s", f"must be at least gap_s, which is {self.gap_s:g}")
        if self.signal is not None and self.positive is None:
            raise KeyProblem("positive", 'is needed: "discharge" or "charge"')
        return self
